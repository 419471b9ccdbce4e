// Command grpcshm measures one generated service over grpcshm and over gRPC on a
// Unix socket. The method is in docs/benchmarks.md.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"strings"
	"time"

	"google.golang.org/grpc"

	"example.com/rpcool/bench/internal/child"
	"example.com/rpcool/bench/internal/figure"
	"example.com/rpcool/bench/internal/harness"
)

type options struct {
	rounds int
	turn   time.Duration
	only   string
}

func main() {
	child.Play(playRole)
	var o options
	flag.IntVar(&o.rounds, "rounds", 7, "how many turns each contender gets at each workload")
	flag.DurationVar(&o.turn, "turn", 200*time.Millisecond, "how long a turn is timed")
	flag.StringVar(&o.only, "only", "", "run the workloads whose names contain this")
	harness.Main("grpcshm", &o, run)
}

// report is the figures so far.
type report struct {
	rows     string
	verdicts []figure.Verdict
}

func run(ctx context.Context, o options, out io.Writer) error {
	if o.rounds < 1 || o.turn <= 0 {
		return errors.New("-rounds and -turn must be positive")
	}
	var all report
	for _, laden := range []bool{false, true} {
		if err := all.measure(ctx, o, laden); err != nil {
			return err
		}
	}
	if all.verdicts == nil {
		return fmt.Errorf("-only %q matches no workload", o.only)
	}
	_, err := fmt.Fprintf(out, "%s\n\n| Workload | grpcshm, µs | gRPC, µs |\n|---|--:|--:|\n%s%s",
		figure.ThisHost().Describe(), all.rows, figure.Table(all.verdicts))
	return err
}

func (all *report) measure(ctx context.Context, o options, laden bool) (err error) {
	r, err := startRig(ctx, laden)
	defer func() { err = errors.Join(err, r.undo.UndoTo(0)) }()
	if err != nil {
		return err
	}
	for _, w := range workloads {
		if w.laden != laden || !strings.Contains(w.name, o.only) {
			continue
		}
		var micros [2][]float64
		for range o.rounds {
			for i, conn := range []grpc.ClientConnInterface{r.ours, r.theirs} {
				us, err := w.measure(ctx, conn, o.turn)
				if err != nil {
					return fmt.Errorf("%s: %w", w.name, err)
				}
				micros[i] = append(micros[i], us)
			}
		}
		all.rows += figure.Row(w.name, figure.Digits(figure.Median(micros[0])), figure.Digits(figure.Median(micros[1])))
		all.verdicts = append(all.verdicts, w.target.Judge("gRPC / grpcshm: "+w.name, "×", figure.Ratios(micros[1], micros[0])...))
	}
	return nil
}
