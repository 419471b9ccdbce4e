package main

import (
	"bufio"
	"encoding/json"
	"io"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/bench/internal/benchtest"
	"example.com/rpcool/bench/internal/child"
)

func TestMain(m *testing.M) {
	child.Play(playRole)
	m.Run()
}

// quick makes tiny options, and checks that the run leaves nothing on disk.
func quick(t *testing.T) options {
	return options{sizes: sizes{Documents: 300, Searches: 50, Rounds: 2, Seed: 1}, diskDir: benchtest.Disk(t), jsonPath: filepath.Join(t.TempDir(), "cooldb.json")}
}

func TestEveryRowRuns(t *testing.T) {
	o := quick(t)
	var out strings.Builder
	require.NoError(t, run(t.Context(), o, &out))
	r := benchtest.Load[report](t, o.jsonPath)
	require.Greater(t, r.Matches, 20)
	require.Len(t, r.Verdicts, len(modes)*4)
	for _, v := range r.Verdicts {
		require.Len(t, v.Rounds, o.Rounds)
		require.Contains(t, out.String(), "| "+v.Figure+" |")
	}
}

func TestOtherDocumentsAreAnError(t *testing.T) {
	b := newBench(quick(t))
	b.corpus.seed++
	require.ErrorIs(t, b.runRow(t.Context(), row{modes[0], largeBatch}), errWrongResult)
}

func TestBadOptions(t *testing.T) {
	for want, change := range map[string]func(*options){
		"missing closing )": func(o *options) { o.only = "(" },
		"disk/100":          func(o *options) { o.only = "nothing" },
		"-rounds":           func(o *options) { o.Rounds = 0 },
		"-documents":        func(o *options) { o.Documents = maxCount + 1 },
		"is in memory":      func(o *options) { o.diskDir = "/dev/shm" },
	} {
		o := quick(t)
		change(&o)
		require.ErrorContains(t, run(t.Context(), o, io.Discard), want)
	}
}

func TestDocumentsAreSparseNestedAndDynamic(t *testing.T) {
	names, types := map[string]bool{}, map[string]bool{}
	for _, doc := range newCorpus(1, 2000).documents(0, 2000) {
		var text strings.Builder
		w := bufio.NewWriter(&text)
		doc.Root.Print(w)
		require.NoError(t, w.Flush())
		var members map[string]json.RawMessage
		require.NoError(t, json.Unmarshal([]byte(text.String()), &members))
		require.Len(t, members, 9+sparsePerDoc)
		require.Regexp(t, `^\[.*\]\{"str":.*\}$`, string(members["nested_arr"])+string(members["nested_obj"]))
		for name := range members {
			names[name] = true
		}
		types[string(members["dyn2"][:1])] = true
	}
	require.Len(t, names, 9+sparseClusters*sparsePerDoc)
	require.Subset(t, types, map[string]bool{`"`: true, "1": true, "t": true, "f": true})
}
