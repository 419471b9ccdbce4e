// Command cluster measures how package orchestrator scales with heaps and with
// hosts. The method is in docs/benchmarks.md.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"time"

	"example.com/rpcool/bench/internal/figure"
	"example.com/rpcool/bench/internal/harness"
	"example.com/rpcool/orchestrator"
)

const (
	fewHeaps  = 10
	mostHeaps = 10_000 // with mostHosts, what the window has room for in every row
	mostHosts = 64
)

type options struct {
	hosts  int
	heaps  int
	rounds int
	period time.Duration
}

func main() {
	var o options
	flag.IntVar(&o.hosts, "hosts", 32, "how many daemons to simulate")
	flag.IntVar(&o.heaps, "heaps", mostHeaps, "how many heaps the larger cluster has")
	flag.IntVar(&o.rounds, "rounds", 21, "how many turns each cluster gets")
	flag.DurationVar(&o.period, "period", 14*time.Second, "how long to count etcd's traffic for each row")
	harness.Main("cluster", &o, run)
}

type bench struct {
	options
	etcd     *orchestrator.Embedded
	clusters int // made so far
	verdicts []figure.Verdict
}

func run(ctx context.Context, o options, out io.Writer) (err error) {
	if o.hosts < 4 || o.hosts > mostHosts || o.heaps < fewHeaps || o.heaps > mostHeaps || o.rounds < 1 || o.period <= 0 {
		return fmt.Errorf("-hosts must be from 4 to %d, -heaps from %d to %d, and -rounds and -period positive", mostHosts, fewHeaps, mostHeaps)
	}
	dir, err := os.MkdirTemp("", "rpcool-cluster")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	b := &bench{options: o}
	if b.etcd, err = orchestrator.Embed(ctx, dir); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, b.etcd.Close()) }()

	costs, err := b.costs(ctx)
	if err != nil {
		return err
	}
	traffic, err := b.traffic(ctx)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(out, "%s\n\n%s\n%s%s", figure.ThisHost().Describe(), costs, traffic, figure.Table(b.verdicts))
	return err
}
