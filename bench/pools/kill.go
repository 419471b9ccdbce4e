package main

import (
	"context"
	"errors"
	"strconv"
	"time"

	"example.com/rpcool/bench/internal/child"
	"example.com/rpcool/bench/internal/figure"
	"example.com/rpcool/pm"
)

// settleTime is how long the surviving writer waits before the kill, which is enough for it to park.
const settleTime = 20 * time.Millisecond

func killSuite(row string, disk bool) suite {
	return suite{rows: []string{row}, disk: disk, run: func(b *bench, ctx context.Context) error { return b.kill(ctx, row, disk) }}
}

func (b *bench) kill(ctx context.Context, row string, disk bool) error {
	m := b.tmpfs
	if disk {
		m = b.disk
	}
	g, err := b.newGoSide(ctx, m)
	if err != nil {
		return err
	}
	name := b.lastPoolName()
	results, err := b.race(ctx, race{row: row, ops: 1, contenders: []contender{{"pm", func(int) (turn, error) {
		committed := g.root.Word
		victim, err := child.StartRole(ctx, "victim", m.socket, name, strconv.FormatBool(disk))
		if err != nil {
			return turn{}, err
		}
		return g.outlive(ctx, victim, committed)
	}}}})
	if err != nil {
		return err
	}
	var millis []float64
	for _, ns := range results[0].RoundsNs {
		millis = append(millis, ns/1e6)
	}
	b.report.judge(figure.AtMost(10), row+": from the kill to the next commit", "ms", millis...)
	return nil
}

// outlive waits for the lock that the victim holds, and times the kill to its own commit.
func (g *goSide) outlive(ctx context.Context, victim *child.Process, committed uint64) (turn, error) {
	ctx, cancel := context.WithTimeout(ctx, child.Limit)
	defer cancel()
	killed := make(chan time.Time, 1)
	timer := time.AfterFunc(settleTime, func() {
		killed <- time.Now()
		victim.Kill()
	})
	err := g.pool.Update(ctx, func(tx *pm.Tx) error {
		if len(killed) == 0 {
			return errors.New("a transaction began while the victim's was open")
		}
		if g.root.Word != committed || g.root.Head != nil {
			return errors.New("the victim's transaction was not rolled back")
		}
		pm.Set(tx, &g.root.Word, committed+1)
		return nil
	})
	done := time.Now()
	timer.Stop()
	victim.Kill()
	_ = victim.Stop() // reports the kill
	if err != nil {
		return turn{}, err
	}
	return turn{elapsed: done.Sub(<-killed)}, nil
}

// runVictim stays in a transaction that has written and allocated.
func runVictim(socket, name string, disk bool) error {
	ctx, m := context.Background(), medium{socket: socket, durability: pm.ForcedCacheFlush}
	if disk {
		m.durability = pm.DiskSync
	}
	pool, r, err := open[root](ctx, m, name)
	if err != nil {
		return err
	}
	return pool.Update(ctx, func(tx *pm.Tx) error {
		pm.Set(tx, &r.Word, ^r.Word)
		if err := r.listAppend(tx, 1, 1); err != nil {
			return err
		}
		child.Ready()
		child.AwaitStop()
		return errors.New("the victim was not killed")
	})
}
