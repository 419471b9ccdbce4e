package main

import (
	"io"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/bench/internal/benchtest"
	"example.com/rpcool/bench/internal/child"
	"example.com/rpcool/bench/internal/figure"
	"example.com/rpcool/bench/internal/ycsb"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/pm"
)

func TestMain(m *testing.M) {
	child.Play(playRole)
	m.Run()
}

// quick makes tiny options, and checks that the run leaves nothing on disk.
func quick(t *testing.T) options {
	return options{diskDir: benchtest.Disk(t), jsonPath: filepath.Join(t.TempDir(), "pools.json"), rounds: 2, keys: 2000, objects: 5000}
}

func runAndLoad(t *testing.T, o options) (r report, markdown string) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), o, &out))
	return benchtest.Load[report](t, o.jsonPath), out.String()
}

func TestEveryRowRunsAndTheChecksumsAgree(t *testing.T) {
	r, markdown := runAndLoad(t, quick(t))
	for _, s := range suites {
		for _, row := range s.rows {
			t.Run(row, func(t *testing.T) {
				if slices.Contains(r.Skipped, row) {
					proctest.Lacks(t, "%s", r.SkipReason)
				}
				require.Contains(t, markdown, "| "+row+": ")
			})
		}
	}
	for _, c := range r.Results {
		require.Len(t, c.RoundsNs, r.Rounds, c.Row)
		require.Positive(t, slices.Min(c.RoundsNs), c.Row)
	}
}

func TestWithoutACompilerTheOtherRowsRunAndAreProfiled(t *testing.T) {
	o := quick(t)
	o.only, o.profileDir = "tx/empty|chase/ordered", t.TempDir()
	t.Setenv("PATH", t.TempDir())
	r, markdown := runAndLoad(t, o)
	require.Equal(t, []string{"tx/empty"}, r.Skipped)
	require.Contains(t, markdown, "needs cc")
	require.Len(t, r.Verdicts, 1)
	require.FileExists(t, filepath.Join(o.profileDir, "chase-ordered.prof"))
	require.FileExists(t, filepath.Join(o.profileDir, "daemon-tmpfs.prof"))
}

func TestBadOptions(t *testing.T) {
	for want, change := range map[string]func(*options){
		"missing closing )": func(o *options) { o.only = "(" },
		"btree/E":           func(o *options) { o.only = "nothing" },
		"-rounds":           func(o *options) { o.rounds = 0 },
		"-keys":             func(o *options) { o.keys = 1 },
		"is in memory":      func(o *options) { o.diskDir = "/dev/shm" },
	} {
		o := quick(t)
		change(&o)
		require.ErrorContains(t, run(t.Context(), o, io.Discard), want)
	}
}

// Checksums show only that the two B-trees agree, not that they are right.
func TestTheBTreeScansInOrder(t *testing.T) {
	ctx, b := t.Context(), &bench{}
	defer func() { require.NoError(t, b.undo.UndoTo(0)) }()
	m, err := b.startMedium(ctx, "tmpfs", "/dev/shm", pm.ForcedCacheFlush)
	require.NoError(t, err)
	g, err := b.newGoSide(ctx, m)
	require.NoError(t, err)
	keys := make([]uint64, 1000)
	for i := range keys {
		keys[i] = ycsb.Scatter(uint64(i))
		require.NoError(t, g.pool.Update(ctx, func(tx *pm.Tx) error { return g.root.treeInsert(tx, keys[i], keys[i]) }))
	}
	slices.Sort(keys)
	for i, key := range keys {
		var want, got uint64
		for _, k := range keys[i:min(i+ycsb.MaxScan, len(keys))] {
			want = fold(want, k)
		}
		g.root.Tree.scan(key, ycsb.MaxScan, &got)
		require.Equal(t, want, got)
	}
}

func TestDifferentChecksumsAreAnError(t *testing.T) {
	reads := func(sum uint64) contender {
		return contender{turn: func(int) (turn, error) { return turn{sum: sum}, nil }}
	}
	_, err := race{contenders: []contender{reads(1), reads(2)}}.playRound(t.Context(), false)
	require.ErrorIs(t, err, errChecksum)
}

func TestRatiosPairTurnsOfOneRound(t *testing.T) {
	var r report
	r.speedUp(figure.AtLeast(5), result{RoundsNs: []float64{1, 10, 100}}, result{RoundsNs: []float64{4, 90, 300}})
	require.Equal(t, 4.0, r.Verdicts[0].Value)
	require.False(t, *r.Verdicts[0].Met)
}
