package main

import (
	"bufio"
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/examples/cooldb/store"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/rpcooltest"
)

func printed(t *testing.T, v *store.Value) string {
	var b strings.Builder
	w := bufio.NewWriter(&b)
	v.Print(w)
	require.NoError(t, w.Flush())
	return b.String()
}

func TestCommands(t *testing.T) {
	rpcooltest.Start(t)
	ctx, stop := context.WithCancel(t.Context())
	served := make(chan error)
	go func() { served <- serve(ctx, "u.n") }()
	defer func() { stop(); require.NoError(t, <-served) }()
	var conn *rpcool.Conn
	require.Eventually(t, func() bool {
		conn, _ = rpcool.Dial(ctx, channel)
		return conn != nil
	}, time.Minute, time.Millisecond)
	defer func() { require.NoError(t, conn.Close()) }()

	do := func(args ...string) string {
		var out strings.Builder
		require.NoError(t, run(ctx, args, &out))
		return out.String()
	}
	load := func(key, text string) error {
		path := filepath.Join(t.TempDir(), "in.json")
		require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
		return run(ctx, []string{"load", key, path}, new(strings.Builder))
	}
	const doc = `{"u":[{"n":1.50,"a.b":"x"},{"n":15e-1},{"n":"1.5"},{"n":1.5000000000000000001}]}`
	require.NoError(t, load("k\t", doc))
	require.ErrorContains(t, load("k\t", "[1,]"), "line 1, column 4")
	require.Equal(t, doc+"\n", do("get", "k\t"))
	require.Equal(t, "\"k\\t\"\tu.0.n\n\"k\\t\"\tu.1.n\n\"k\\t\"\tu.2.n\n", do("search", "u.n", "1.5"))
	require.Equal(t, "\"k\\t\"\tu.2.n\n", do("search", "*.*.n", `"1.5"`))
	require.Equal(t, "\"k\\t\"\tu.0.a\\.b\n", do("search", `u.0.a\.b`, "x"))
	require.Empty(t, do("search", "u.1.n", "2"))
	require.ErrorIs(t, run(ctx, []string{"get", "none"}, nil), rpcool.NotFound)

	// A reader keeps its document through replacements.
	buf, err := conn.NewBuffer(4096)
	require.NoError(t, err)
	held, err := (&client{buf: buf}).fetch(ctx, "k\t")
	require.NoError(t, err)
	for range 3 {
		require.NoError(t, load("k\t", strings.ReplaceAll(doc, "5", "7")))
	}
	require.Equal(t, doc, printed(t, held.Root))

	// A stored tree may be given again, and is then copied.
	for _, key := range []string{"twin", "k\t"} {
		tree, err := (&client{buf: buf}).fetch(ctx, "k\t")
		require.NoError(t, err)
		_, err = store.PutMethod.Invoke(ctx, conn, &store.Document{Key: key, Root: tree.Root})
		require.NoError(t, err)
	}
	require.NoError(t, load("k\t", "1"))
	require.NoError(t, conn.Pool().Check(ctx))
	_, err = store.PutMethod.Invoke(ctx, conn, &store.Document{Key: "bad", Root: &store.Value{Container: &store.Container{IsObject: true, Items: []store.Value{{Text: "1"}}}}})
	require.ErrorIs(t, err, rpcool.InvalidArgument)

	cycle := new(store.Array(store.Array()))
	cycle.Items[0].Items = cycle.Items
	_, err = store.PutMethod.Invoke(ctx, conn, &store.Document{Key: "c", Root: cycle})
	require.ErrorContains(t, err, "not a tree")
}
