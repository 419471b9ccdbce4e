// Command relocation measures export, the rewriting of pointers, and the merging of
// imported copies. The method is in docs/benchmarks.md.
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
	"example.com/rpcool/bench/internal/localdaemon"
	"example.com/rpcool/daemon"
	"example.com/rpcool/pm"
)

type options struct {
	dir, profile                       string
	rounds, pointers, nodes, variables int
	readings                           int
}

func main() {
	var o options
	flag.StringVar(&o.dir, "dir", os.TempDir(), "where the daemon's data and the copies go")
	flag.StringVar(&o.profile, "cpuprofile", "", "a `directory` for a profile of each contender's last round")
	flag.IntVar(&o.rounds, "rounds", 5, "how many turns each contender gets")
	flag.IntVar(&o.pointers, "pointers", 2_000_000, "how many to rewrite; the larger pool has four times as many")
	flag.IntVar(&o.nodes, "nodes", 200, "how many copies to merge")
	flag.IntVar(&o.variables, "variables", 1600, "how many each copy has")
	flag.IntVar(&o.readings, "readings", 50, "how many each variable has")
	harness.Main("relocation", &o, run)
}

type bench struct {
	options
	harness.Cleanups
	socket   pm.Option
	rows     string
	verdicts []figure.Verdict
}

func run(ctx context.Context, o options, out io.Writer) (err error) {
	if min(o.rounds, o.pointers, o.nodes, o.variables, o.readings) < 1 {
		return errors.New("every number must be positive")
	}
	b := &bench{options: o}
	defer func() { err = errors.Join(err, b.UndoTo(0)) }()
	if b.dir, err = b.TempDir(o.dir, "rpcool-relocation"); err != nil {
		return err
	}
	d, err := daemon.Start(ctx, localdaemon.Config(b.dir))
	if err != nil {
		return err
	}
	b.Later(d.Close)
	b.socket = pm.WithSocket(localdaemon.Socket(b.dir))
	if err := errors.Join(harness.MakeProfileDir(o.profile), b.copies(ctx), b.sensors(ctx)); err != nil {
		return err
	}
	_, err = fmt.Fprintf(out, "%s\n\n| Work | ms |\n|---|--:|\n%s%s", figure.ThisHost().Describe(), b.rows, figure.Table(b.verdicts))
	return err
}

// contender is work to time, and what readies and undoes a round of it.
type contender struct {
	name                string
	before, work, after func() error
	ms                  []float64
}

// race gives the contenders their turns.
func (b *bench) race(contenders ...*contender) error {
	for range b.rounds {
		for _, c := range contenders {
			if c.before != nil {
				if err := c.before(); err != nil {
					return err
				}
			}
			err := harness.Profiled(harness.ProfilePath(b.profile, c.name), func() error {
				defer func(began time.Time) { c.ms = append(c.ms, time.Since(began).Seconds()*1000) }(time.Now())
				return c.work()
			})
			if err = errors.Join(err, c.after()); err != nil {
				return fmt.Errorf("%s: %w", c.name, err)
			}
		}
	}
	for _, c := range contenders {
		b.rows += figure.Row(c.name, figure.Digits(figure.Median(c.ms)))
	}
	return nil
}

func (b *bench) judge(t figure.Target, name string, over, under *contender) {
	b.verdicts = append(b.verdicts, t.Judge(name, "×", figure.Ratios(over.ms, under.ms)...))
}
