// Command cooldb measures the store of examples/cooldb behind RPCool and behind
// gRPC. The method is in docs/benchmarks.md.
//
// A row is a durability and a batch size. Its phases are the build and the
// searches, and a round of a phase gives each contender one turn.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"

	"example.com/rpcool/bench/internal/child"
	"example.com/rpcool/bench/internal/figure"
	"example.com/rpcool/bench/internal/harness"
	"example.com/rpcool/examples/cooldb/store"
	"example.com/rpcool/pm"
)

type sizes struct {
	Documents int    `json:"documents"`
	Searches  int    `json:"searches"`
	Rounds    int    `json:"rounds"`
	Seed      uint64 `json:"seed"`
}

type options struct {
	sizes
	only, diskDir, profileDir, jsonPath string
}

// maxCount keeps the documents within a pool of the default size.
const maxCount = 2_000_000

const largeBatch = 100

type mode struct {
	label      string
	durability pm.Durability
	onDisk     bool
}

var modes = []mode{{"memory", pm.ProcessCrash, false}, {"flush", pm.ForcedCacheFlush, false}, {"disk", pm.DiskSync, true}}

type row struct {
	mode
	batch int // documents in a call, and so in a transaction
}

func (r row) name() string { return fmt.Sprint(r.label, "/", r.batch) }

// bench is one run.
type bench struct {
	options
	corpus   corpus
	searches []store.Search
	expected map[reading]tally
	report   report
}

func main() {
	child.Play(playRole)
	debug.SetGCPercent(gcPercent)
	var o options
	flag.StringVar(&o.only, "only", "", "run the rows whose name matches `REGEXP`")
	flag.StringVar(&o.diskDir, "disk", os.TempDir(), "keep the disk rows' files in a new directory under `DIR`")
	flag.StringVar(&o.profileDir, "cpuprofile", "", "write a CPU profile of each process of each row into `DIR`")
	flag.StringVar(&o.jsonPath, "json", "cooldb.json", "write the results to `FILE`")
	flag.IntVar(&o.Documents, "documents", 100_000, "how many documents a store is built of")
	flag.IntVar(&o.Searches, "searches", 1000, "how many searches a turn makes")
	flag.IntVar(&o.Rounds, "rounds", 3, "how many turns each contender gets in each phase")
	flag.Uint64Var(&o.Seed, "seed", 1, "what the documents and the searches are made from")
	harness.Main("cooldb", &o, run)
}

func choose(o options) (rows []row, _ error) {
	only, err := regexp.Compile(o.only)
	if err != nil {
		return nil, fmt.Errorf("-only: %w", err)
	}
	var all []string
	for _, m := range modes {
		for _, r := range []row{{m, 1}, {m, largeBatch}} {
			if all = append(all, r.name()); only.MatchString(r.name()) {
				rows = append(rows, r)
			}
		}
	}
	if len(rows) == 0 {
		return nil, fmt.Errorf("-only matches none of %s", strings.Join(all, ", "))
	}
	if slices.ContainsFunc(rows, func(r row) bool { return r.onDisk }) {
		return rows, harness.CheckDisk(o.diskDir)
	}
	return rows, nil
}

func newBench(o options) *bench {
	b := &bench{options: o, corpus: newCorpus(o.Seed, o.Documents)}
	b.searches = b.corpus.searches(o.Searches)
	b.expected = b.corpus.expect(b.searches)
	b.report = report{Host: figure.ThisHost(), sizes: o.sizes, Matches: b.expected[everything].documents}
	return b
}

func run(ctx context.Context, o options, out io.Writer) error {
	if o.Rounds < 1 || o.Rounds > o.Documents || o.Searches < 1 || max(o.Documents, o.Searches) > maxCount {
		return fmt.Errorf("-documents and -searches must be from 1 to %d, and -rounds from 1 to -documents", maxCount)
	}
	rows, err := choose(o)
	if err != nil {
		return err
	}
	if err := harness.MakeProfileDir(o.profileDir); err != nil {
		return err
	}
	b := newBench(o)
	for _, r := range rows {
		if err := b.runRow(ctx, r); err != nil {
			return fmt.Errorf("%s: %w", r.name(), err)
		}
	}
	_, err = io.WriteString(out, b.report.markdown())
	return errors.Join(err, figure.Save(o.jsonPath, b.report))
}
