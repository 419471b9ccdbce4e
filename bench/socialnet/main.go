// Command socialnet measures examples/socialnet over RPCool and over gRPC. The
// method is in docs/benchmarks.md.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"example.com/rpcool/bench/internal/figure"
	"example.com/rpcool/bench/internal/harness"
	"example.com/rpcool/examples/socialnet/social"
)

const (
	// profileEnv gives the services -cpuprofile.
	profileEnv  = "SOCIALNET_PROFILES"
	mostCallers = 4096
)

type options struct {
	callers string
	rounds  int
	turn    time.Duration
}

func main() {
	if serve, name := social.Child(); serve != nil {
		harness.Exit("socialnet", profiled(name, serve))
	}
	var o options
	flag.StringVar(&o.callers, "callers", "1,16,64,256,1024", "the numbers of concurrent callers among which to find each peak")
	flag.IntVar(&o.rounds, "rounds", 7, "how many turns each side gets under each load")
	flag.DurationVar(&o.turn, "turn", time.Second, "the length of a turn")
	profiles := flag.String("cpuprofile", "", "write a CPU profile of each process into `DIR`")
	harness.Main("socialnet", &o, func(ctx context.Context, o options, out io.Writer) error {
		if err := os.Setenv(profileEnv, *profiles); err != nil {
			return err
		}
		return profiled("driver", func() error { return run(ctx, o, out) })
	})
}

func profiled(name string, f func() error) error {
	dir := os.Getenv(profileEnv)
	if dir == "" {
		return f()
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	return harness.Profiled(filepath.Join(dir, name+".pprof"), f)
}

func run(ctx context.Context, o options, out io.Writer) (err error) {
	if o.rounds < 1 || o.turn <= 0 || o.turn > time.Minute {
		return errors.New("-rounds must be positive, and -turn positive and at most a minute")
	}
	var callers []int
	for field := range strings.SplitSeq(o.callers, ",") {
		n, err := strconv.Atoi(strings.TrimSpace(field))
		if err != nil || n < 1 || n > mostCallers {
			return fmt.Errorf("-callers must be numbers from 1 to %d, with commas between", mostCallers)
		}
		callers = append(callers, n)
	}
	b := &bench{options: o, samples: newSamples()}
	for side, transport := range [sides]social.Transport{ours: social.RPCool, peer: social.GRPC} {
		if b.sites[side], err = social.Open(ctx, transport); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, b.sites[side].Close()) }()
		if err := befriend(ctx, b.sites[side]); err != nil {
			return err
		}
	}
	report, err := b.compare(ctx, callers)
	if err == nil {
		_, err = fmt.Fprintf(out, "%s\n\n%s", figure.ThisHost().Describe(), report)
	}
	return err
}
