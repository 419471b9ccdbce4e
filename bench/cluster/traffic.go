package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"example.com/rpcool/bench/internal/figure"
)

// load is what etcd has served.
type load struct{ requests, bytes float64 }

func (l load) since(before load) load {
	return load{l.requests - before.requests, l.bytes - before.bytes}
}

// served reads etcd's own counters. A request is a gRPC message from a client,
// keep-alives included. Bytes are those of messages both ways.
func (b *bench) served(ctx context.Context) (l load, err error) {
	socket := strings.TrimPrefix(b.etcd.Client().Endpoints()[0], "unix://")
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", socket)
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://etcd/metrics", nil)
	if err != nil {
		return l, err
	}
	resp, err := (&http.Transport{DialContext: dial, DisableKeepAlives: true}).RoundTrip(req)
	if err != nil {
		return l, err
	}
	defer func() { err = errors.Join(err, resp.Body.Close()) }()
	lines := bufio.NewScanner(resp.Body)
	for lines.Scan() {
		line, sum := lines.Text(), &l.bytes
		if strings.HasPrefix(line, "grpc_server_msg_received_total") {
			sum = &l.requests
		} else if !strings.HasPrefix(line, "etcd_network_client_grpc_") {
			continue
		}
		n, err := strconv.ParseFloat(line[strings.LastIndexByte(line, ' ')+1:], 64)
		if err != nil {
			return l, err
		}
		*sum += n
	}
	if lines.Err() == nil && (l.requests == 0 || l.bytes == 0) {
		return l, errors.New("etcd's metrics do not count its requests and bytes")
	}
	return l, lines.Err()
}

// draining lets etcd's watchers catch up. It serves those that are behind every 100 ms.
const draining = 300 * time.Millisecond

// count returns what etcd serves during f, and just after.
func (b *bench) count(ctx context.Context, f func() error) (load, error) {
	time.Sleep(draining)
	before, err := b.served(ctx)
	if err != nil {
		return load{}, err
	}
	if err := f(); err != nil {
		return load{}, err
	}
	time.Sleep(draining)
	after, err := b.served(ctx)
	return after.since(before), err
}

// traffic returns a table of etcd's load with few and many hosts and heaps.
func (b *bench) traffic(ctx context.Context) (string, error) {
	table := figure.Row("Hosts", "Heaps", "Requests to fill", "KiB to fill", "Requests a second", "Bytes a second") + "|--:|--:|--:|--:|--:|--:|\n"
	var steady []load
	for _, hosts := range []int{b.hosts / 4, b.hosts} {
		for _, heaps := range []int{fewHeaps, b.heaps} {
			var filling, running load
			err := b.with(ctx, hosts, func(c *fleet) (err error) {
				if filling, err = b.count(ctx, func() error { return c.fill(ctx, heaps, hosts) }); err != nil {
					return err
				}
				running, err = b.count(ctx, func() error { return c.live(ctx, b.period) })
				return err
			})
			if err != nil {
				return "", fmt.Errorf("%d hosts with %d heaps: %w", hosts, heaps, err)
			}
			steady = append(steady, running)
			table += figure.Row(strconv.Itoa(hosts), strconv.Itoa(heaps), figure.Digits(filling.requests), figure.Digits(filling.bytes/1024),
				figure.Digits(running.requests/(b.period+draining).Seconds()), figure.Digits(running.bytes/(b.period+draining).Seconds()))
		}
	}
	if fewHosts, fewHeaps, many := steady[1], steady[2], steady[3]; min(fewHosts.requests, fewHeaps.requests) > 0 {
		b.verdicts = append(b.verdicts,
			figure.AtMost(1.5).Judge("etcd's requests with many heaps / few", "×", many.requests/fewHeaps.requests),
			figure.AtMost(1.5).Judge("etcd's bytes with many heaps / few", "×", many.bytes/fewHeaps.bytes),
			figure.Target{}.Judge("etcd's requests with all hosts / a quarter", "×", many.requests/fewHosts.requests))
	}
	return table, nil
}

// live replaces as many heaps as there are ten times a second, for period.
func (c *fleet) live(ctx context.Context, period time.Duration) error {
	tick, end := time.Tick(100*time.Millisecond), time.After(period)
	for {
		if err := c.churn(ctx, len(c.heaps)); err != nil {
			return err
		}
		select {
		case <-tick:
		case <-end:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
