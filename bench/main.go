// Command bench measures RPCool against its peers and its targets. The method
// is in docs/benchmarks.md.
//
// A contender is one way to do one case, with a server and clients. Each of
// those is a worker: a process that runs this program and obeys the driver. A
// round gives every contender one turn. A comparison is the ratio of two
// contenders' turns in the same round.
package main

import (
	"context"
	"errors"
	"flag"
	"io"
	"os"
	"time"

	"example.com/rpcool/bench/internal/child"
	"example.com/rpcool/bench/internal/figure"
	"example.com/rpcool/bench/internal/harness"
	"example.com/rpcool/rpcool"
)

type options struct {
	only       string
	profileDir string
	jsonPath   string
	plotPath   string
	rounds     int
	turn       time.Duration
	idleConns  int
}

func main() {
	child.Play(playRole)
	var o options
	flag.StringVar(&o.only, "only", "", "run the contenders whose case/name matches `REGEXP`, and their baselines")
	flag.StringVar(&o.profileDir, "cpuprofile", "", "write a CPU profile of each process into `DIR`")
	flag.StringVar(&o.jsonPath, "json", "results.json", "write the results to `FILE`")
	flag.StringVar(&o.plotPath, "plot", "", "draw copy against seal as SVG in `FILE`")
	flag.IntVar(&o.rounds, "rounds", 11, "how many turns each contender gets")
	flag.DurationVar(&o.turn, "turn", 100*time.Millisecond, "the measured part of a turn")
	flag.IntVar(&o.idleConns, "idle", 1000, "how many idle connections to hold")
	harness.Main("bench", &o, run)
}

func run(ctx context.Context, o options, out io.Writer) error {
	if o.rounds < 1 || o.idleConns < 1 || o.turn < time.Millisecond || o.turn > 10*time.Second {
		return errors.New("-rounds and -idle must be at least 1, and -turn from 1ms to 10s")
	}
	chosen, err := choose(o.only)
	if err != nil {
		return err
	}
	if err := harness.MakeProfileDir(o.profileDir); err != nil {
		return err
	}
	r, err := drive(ctx, o, chosen)
	if err != nil {
		return err
	}
	_, err = io.WriteString(out, r.markdown())
	if o.plotPath != "" {
		svg := plot(curve(r.Results, rpcool.Isolated), curve(r.Results, rpcool.Sealed))
		err = errors.Join(err, os.WriteFile(o.plotPath, []byte(svg), 0o644))
	}
	return errors.Join(err, figure.Save(o.jsonPath, r))
}
