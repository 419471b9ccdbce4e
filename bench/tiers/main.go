// Command tiers measures pools that are larger than their fast tier, and those that fit.
// The method is in docs/benchmarks.md.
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
	"example.com/rpcool/pm"
)

type options struct {
	disk            string
	poolMiB, rounds int
	turn, settle    time.Duration
}

func main() {
	var o options
	flag.StringVar(&o.disk, "disk", os.TempDir(), "where the slow tier goes")
	flag.IntVar(&o.poolMiB, "pool", 512, "the pool's data, in MiB")
	flag.IntVar(&o.rounds, "rounds", 9, "how many turns each contender gets")
	flag.DurationVar(&o.turn, "turn", 300*time.Millisecond, "how long a turn is")
	flag.DurationVar(&o.settle, "settle", 4*time.Second, "how long a pool that does not fit is used before it is timed")
	harness.Main("tiers", &o, run)
}

type bench struct {
	options
	harness.Cleanups
	rows     string
	verdicts []figure.Verdict
}

func run(ctx context.Context, o options, out io.Writer) (err error) {
	if o.poolMiB < 32 || o.rounds < 1 || o.turn <= 0 {
		return errors.New("-pool must be at least 32, and -rounds and -turn positive")
	}
	b, size := &bench{options: o}, uint64(o.poolMiB)<<20
	defer func() { err = errors.Join(err, b.UndoTo(0)) }()
	for _, c := range []struct {
		durability pm.Durability
		larger     figure.Target
	}{{pm.ForcedCacheFlush, figure.AtLeast(2)}, {pm.DiskSync, figure.Target{}}} {
		err := b.compare(ctx, c.durability, figure.AtLeast(0.95), 0, setup{"all fits", size * 6 / 5}, setup{"one tier", 0})
		if err == nil {
			err = b.compare(ctx, c.durability, c.larger, o.settle, setup{"an eighth fits", size / 8}, setup{"all slow", 2 << 20})
		}
		if err != nil {
			return err
		}
	}
	_, err = fmt.Fprintf(out, "%s\n\n| Durability | Writes | Tiers | Operations a second |\n|---|--:|---|--:|\n%s%s",
		figure.ThisHost().Describe(), b.rows, figure.Table(b.verdicts))
	return err
}

// setup is a daemon with a fast tier of some size, or with one tier.
type setup struct {
	name      string
	fastBytes uint64
}

func (b *bench) compare(ctx context.Context, d pm.Durability, target figure.Target, settle time.Duration, subject, baseline setup) (err error) {
	defer func() { err = errors.Join(err, b.UndoTo(0)) }()
	var sides [2]*side
	for i, s := range []setup{subject, baseline} {
		if sides[i], err = b.newSide(ctx, d, s.fastBytes); err != nil {
			return err
		}
	}
	for _, writes := range []int{50, 5} {
		var rates [2][]float64
		for round := -1; round < b.rounds; round++ {
			for i := range sides {
				i, length := (i+round+1)%2, b.turn
				if round < 0 {
					length += settle
				}
				rate, err := sides[i].play(ctx, writes, length)
				if err != nil {
					return err
				} else if round >= 0 {
					rates[i] = append(rates[i], rate)
				}
			}
		}
		for i, s := range []setup{subject, baseline} {
			b.rows += figure.Row(d.String(), fmt.Sprint(writes, "%"), s.name, figure.Digits(figure.Median(rates[i])))
		}
		name := fmt.Sprintf("%v, %d%% writes: %s ÷ %s", d, writes, subject.name, baseline.name)
		b.verdicts = append(b.verdicts, target.Judge(name, "×", figure.Ratios(rates[0], rates[1])...))
	}
	if settle > 0 {
		name := fmt.Sprintf("%v, %s: the fast tier's peak", d, subject.name)
		b.verdicts = append(b.verdicts, figure.AtMost(100).Judge(name, "%", 100*float64(sides[0].peak)/float64(subject.fastBytes)))
	}
	return errors.Join(sides[0].check(ctx), sides[1].check(ctx))
}
