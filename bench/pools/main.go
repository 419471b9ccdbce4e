// Command pools measures packages pm and fams against libpmemobj, bbolt and their targets.
// The method is in docs/benchmarks.md.
//
// A row is one case, and a contender one way to do it. A round gives each of a
// row's contenders one turn. A suite is the rows that share their pools.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"example.com/rpcool/bench/internal/child"
	"example.com/rpcool/bench/internal/figure"
	"example.com/rpcool/bench/internal/harness"
)

type options struct {
	only       string
	diskDir    string
	profileDir string
	jsonPath   string
	rounds     int
	keys       int
	objects    int
}

// leastSize keeps every turn from being empty.
const leastSize = 1000

func main() {
	child.Play(playRole)
	var o options
	flag.StringVar(&o.only, "only", "", "run the rows whose name matches `REGEXP`")
	flag.StringVar(&o.diskDir, "disk", os.TempDir(), "keep the disk rows' files in a new directory under `DIR`")
	flag.StringVar(&o.profileDir, "cpuprofile", "", "write a CPU profile of each row and each daemon into `DIR`")
	flag.StringVar(&o.jsonPath, "json", "pools.json", "write the results to `FILE`")
	flag.IntVar(&o.rounds, "rounds", 11, "how many turns each contender gets")
	flag.IntVar(&o.keys, "keys", 1_000_000, "how many keys a structure holds; turns scale with it")
	flag.IntVar(&o.objects, "objects", 10_000_000, "how many objects the larger pool of space/scale holds")
	harness.Main("pools", &o, run)
}

type suite struct {
	rows       []string
	libpmemobj bool // whether it needs the C driver
	disk       bool
	run        func(*bench, context.Context) error
}

var suites = []suite{
	{rows: transactionRows(), libpmemobj: true, run: (*bench).transactions},
	{rows: []string{"list/append", "list/traverse", "list/pop"}, libpmemobj: true, run: (*bench).list},
	ycsbSuite("btree"),
	ycsbSuite("hash"),
	chaseSuite("chase/ordered", false),
	chaseSuite("chase/shuffled", true),
	putSuite("put/1", 1),
	putSuite("put/32", 32),
	killSuite("kill/tmpfs", false),
	killSuite("kill/disk", true),
	{rows: []string{"space/fragmentation"}, run: (*bench).fragmentation},
	{rows: []string{"space/log"}, disk: true, run: (*bench).logGrowth},
	{rows: []string{"space/scale"}, run: (*bench).scale},
	{rows: []string{"sync/disk"}, disk: true, run: (*bench).syncOnDisk},
	{rows: []string{"sync/bytes"}, run: (*bench).syncBytes},
	scaleSuite("sync/scale-disk", true),
	scaleSuite("sync/scale-flush", false),
}

func choose(only *regexp.Regexp) (chosen []suite, _ error) {
	var all []string
	for _, s := range suites {
		all = append(all, s.rows...)
		if slices.ContainsFunc(s.rows, only.MatchString) {
			chosen = append(chosen, s)
		}
	}
	if len(chosen) == 0 {
		return nil, fmt.Errorf("-only matches none of %s", strings.Join(all, ", "))
	}
	return chosen, nil
}

func run(ctx context.Context, o options, out io.Writer) error {
	if o.rounds < 1 || o.rounds >= leastSize || min(o.keys, o.objects) < leastSize {
		return fmt.Errorf("-rounds must be from 1 to %d, and -keys and -objects at least %d", leastSize-1, leastSize)
	}
	only, err := regexp.Compile(o.only)
	if err != nil {
		return fmt.Errorf("-only: %w", err)
	}
	chosen, err := choose(only)
	if err != nil {
		return err
	}
	if err := harness.MakeProfileDir(o.profileDir); err != nil {
		return err
	}
	began := time.Now()
	b := &bench{options: o, wanted: only.MatchString, report: newReport(o)}
	if err := b.runAll(ctx, chosen); err != nil {
		return err
	}
	b.report.Seconds = time.Since(began).Seconds()
	_, err = io.WriteString(out, b.report.markdown())
	return errors.Join(err, figure.Save(o.jsonPath, b.report))
}
