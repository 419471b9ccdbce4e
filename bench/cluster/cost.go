package main

import (
	"context"
	"fmt"
	"time"

	"example.com/rpcool/bench/internal/figure"
)

const (
	churnsInATurn = 20_000

	// hugeBytes is more than a host keeps spare, so its grant goes to etcd.
	hugeBytes = 192 << 30
	// settling lets a host return extents, and the others hear of it.
	settling = 30 * time.Millisecond
)

type costRow struct {
	name           string
	mixed, oneHost bool
	turn           func(*fleet, context.Context) (nanoseconds float64, err error)
}

var costRows = []costRow{
	{name: "1 GiB, all hosts", turn: (*fleet).timeChurn},
	{name: "1 GiB, one host", oneHost: true, turn: (*fleet).timeChurn},
	{name: "fragmented, all hosts", mixed: true, turn: (*fleet).timeChurn},
	{name: "fragmented, one host", mixed: true, oneHost: true, turn: (*fleet).timeChurn},
	{name: "through etcd", turn: (*fleet).timeTaking},
}

func (c *fleet) timeChurn(ctx context.Context) (float64, error) {
	began := time.Now()
	err := c.churn(ctx, churnsInATurn)
	return float64(time.Since(began)) / churnsInATurn, err
}

func (c *fleet) timeTaking(ctx context.Context) (float64, error) {
	time.Sleep(settling)
	h, began := c.hosts[0], time.Now()
	base, err := h.Grant(ctx, hugeBytes)
	took := time.Since(began)
	if err == nil {
		h.Release(base)
	}
	return float64(took), err
}

// costs returns a table of what a grant costs among few heaps and among many.
func (b *bench) costs(ctx context.Context) (string, error) {
	table := figure.Row("Grant", fmt.Sprintf("ns with %d heaps", fewHeaps), fmt.Sprintf("ns with %d", b.heaps)) + "|---|--:|--:|\n"
	for _, row := range costRows {
		var times [2][]float64
		err := b.with(ctx, b.hosts, func(few *fleet) error {
			return b.with(ctx, b.hosts, func(many *fleet) (err error) {
				times, err = b.compare(ctx, row, [2]*fleet{few, many})
				return err
			})
		})
		if err != nil {
			return "", fmt.Errorf("%s: %w", row.name, err)
		}
		table += figure.Row(row.name, figure.Digits(figure.Median(times[0])), figure.Digits(figure.Median(times[1])))
		b.verdicts = append(b.verdicts, figure.AtMost(2).Judge("Grant among many heaps / few: "+row.name, "×", figure.Ratios(times[1], times[0])...))
	}
	return table, nil
}

// compare fills the clusters with few heaps and with many, and gives them turns.
func (b *bench) compare(ctx context.Context, row costRow, clusters [2]*fleet) (times [2][]float64, err error) {
	holders := b.hosts
	if row.oneHost {
		holders = 1
	}
	for i, heaps := range []int{fewHeaps, b.heaps} {
		clusters[i].mixed = row.mixed
		if err := clusters[i].fill(ctx, heaps, holders); err != nil {
			return times, err
		}
	}
	for range b.rounds {
		for i, c := range clusters {
			t, err := row.turn(c, ctx)
			if err != nil {
				return times, err
			}
			times[i] = append(times[i], t)
		}
	}
	return times, nil
}
