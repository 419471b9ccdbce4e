// Command containers measures a call between containers, and how soon a death is
// noticed. The method is in docs/benchmarks.md.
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
)

type options struct {
	rounds, kills int
	turn, lease   time.Duration
}

func main() {
	if os.Getenv(workerEnv) != "" {
		work()
		return
	}
	var o options
	flag.IntVar(&o.rounds, "rounds", 51, "how many turns each pair gets")
	flag.IntVar(&o.kills, "kills", 11, "how many servers, and how many hosts, to kill")
	flag.DurationVar(&o.turn, "turn", 100*time.Millisecond, "length of a turn")
	flag.DurationVar(&o.lease, "lease", 2*time.Second, "the hosts' lease")
	harness.Main("containers", &o, run)
}

func run(ctx context.Context, o options, out io.Writer) (err error) {
	if o.rounds < 1 || o.kills < 1 || o.turn <= 0 || o.lease <= 0 {
		return errors.New("-rounds, -kills, -turn and -lease must be positive")
	}
	r := &rig{options: o}
	defer func() { err = errors.Join(err, r.undo.UndoTo(0)) }()
	if err := r.build(ctx); err != nil {
		return err
	}
	var verdicts []figure.Verdict
	for _, measure := range []func(context.Context) ([]figure.Verdict, error){r.calls, r.serverDeaths, r.hostDeaths} {
		built := len(r.undo)
		v, err := measure(ctx)
		if err = errors.Join(err, r.undo.UndoTo(built)); err != nil {
			return err
		}
		verdicts = append(verdicts, v...)
	}
	_, err = fmt.Fprintf(out, "%s\n%s", figure.ThisHost().Describe(), figure.Table(verdicts))
	return err
}
