// Command cxx measures a C++ program's reads of a pool and its calls to Go. The method is in docs/benchmarks.md.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"example.com/rpcool/bench/cxx/shared"
	"example.com/rpcool/bench/internal/figure"
	"example.com/rpcool/bench/internal/harness"
	"example.com/rpcool/bench/internal/localdaemon"
	"example.com/rpcool/daemon"
	"example.com/rpcool/heap"
	"example.com/rpcool/rpcool"
)

type options struct {
	dir, build                string
	rounds, nodes, operations int
}

func main() {
	var o options
	flag.StringVar(&o.dir, "dir", os.TempDir(), "where the daemon's data goes")
	flag.StringVar(&o.build, "build", "", "a `directory` in which to keep the C++ program, and to find it next time")
	flag.IntVar(&o.rounds, "rounds", 15, "how many turns each contender gets")
	flag.IntVar(&o.nodes, "nodes", 1_000_000, "how many the large tree has")
	flag.IntVar(&o.operations, "operations", 50_000, "calls or searches in a turn, in whole thousands")
	harness.Main("cxx", &o, run)
}

// compile makes the driver in the directory $1, as a user would. It runs in the benchmarks' module.
const compile = `root=$(go list -m -f '{{.Dir}}' example.com/rpcool)
"$root/librpcool/build.sh" "$1"
cd "$1"
go -C "$root" build -o "$PWD/" ./cmd/rpcool
out=$PWD
cd "$root/bench/cxx"
"$out/rpcool" gen --out "$out" ./shared
export PKG_CONFIG_PATH="$out/lib/pkgconfig"
g++ -std=c++17 -O2 -I"$out" -o "$out/driver" driver/driver.cpp $(pkg-config --cflags --libs rpcool) -Wl,-rpath,'$ORIGIN/lib'`

func run(ctx context.Context, o options, out io.Writer) (err error) {
	if min(o.rounds, o.nodes, o.operations) < 1 || o.operations%1000 != 0 {
		return errors.New("every number must be positive, and -operations whole thousands")
	}
	var undo harness.Cleanups
	defer func() { err = errors.Join(err, undo.UndoTo(0)) }()
	dir, err := undo.TempDir(o.dir, "rpcool-cxx")
	if err != nil {
		return err
	}
	if o.build == "" {
		o.build = dir
	}
	driver := filepath.Join(o.build, "driver")
	if _, err := os.Stat(driver); err != nil {
		if out, err := exec.CommandContext(ctx, "sh", "-ec", compile, "sh", o.build).CombinedOutput(); err != nil {
			return fmt.Errorf("building the driver, which needs g++ and pkg-config: %w\n%s", err, out)
		}
	}
	d, err := daemon.Start(ctx, localdaemon.Config(dir))
	if err != nil {
		return err
	}
	undo.Later(d.Close)
	srv, err := rpcool.Listen(ctx, "next", rpcool.WithSocket(localdaemon.Socket(dir)))
	if err != nil {
		return err
	}
	undo.Later(srv.Close)
	shared.Next.Handle(srv, func(c *rpcool.Call, n *uint64) (*uint64, error) {
		next, err := heap.New[uint64](c)
		if err == nil {
			*next = *n + 1
		}
		return next, err
	})
	go func() { _ = srv.Serve(ctx) }() // the driver reports a server that has gone

	cmd := exec.CommandContext(ctx, driver, fmt.Sprint(o.rounds), fmt.Sprint(o.nodes), fmt.Sprint(o.operations))
	cmd.Env, cmd.Stderr = append(os.Environ(), "RPCOOL_SOCKET="+localdaemon.Socket(dir)), os.Stderr
	lines, err := cmd.Output()
	if err != nil {
		return fmt.Errorf("the driver: %w", err)
	}
	return report(string(lines), out)
}

func report(lines string, out io.Writer) error {
	turns := map[string][]float64{}
	for line := range strings.Lines(lines) {
		var name string
		var nanos float64
		if _, err := fmt.Sscan(line, &name, &nanos); err != nil {
			return fmt.Errorf("the driver printed %q: %w", line, err)
		}
		turns[name] = append(turns[name], nanos)
	}
	var verdicts []figure.Verdict
	for _, row := range [][2]string{
		{"pool/small", "Search, small tree, pool"}, {"malloc/small", "Search, small tree, malloc"},
		{"pool/large", "Search, large tree, pool"}, {"malloc/large", "Search, large tree, malloc"},
		{"view", "Empty view"}, {"call", "Call"}, {"socket", "Unix socket round trip"},
	} {
		verdicts = append(verdicts, figure.Target{}.Judge(row[1], "ns", turns[row[0]]...))
	}
	verdicts = append(verdicts,
		figure.AtMost(1.05).Judge("Pool ÷ malloc, small tree", "×", figure.Ratios(turns["pool/small"], turns["malloc/small"])...),
		figure.AtMost(1.05).Judge("Pool ÷ malloc, large tree", "×", figure.Ratios(turns["pool/large"], turns["malloc/large"])...),
		figure.AtLeast(20).Judge("Socket ÷ call", "×", figure.Ratios(turns["socket"], turns["call"])...))
	_, err := fmt.Fprintf(out, "%s\n%s", figure.ThisHost().Describe(), figure.Table(verdicts))
	return err
}
