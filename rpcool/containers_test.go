package rpcool_test

import (
	"context"
	"fmt"
	"maps"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/rpcooltest"
)

type wordMap = heap.Map[string, int]

var (
	checkWords = rpcool.NewMethod[wordMap, none]("CheckWords")
	buildWords = rpcool.NewMethod[none, wordMap]("BuildWords")
)

// words has the empty key and keys of many lengths, enough to grow a map often.
func words() map[string]int {
	m := map[string]int{"": -1}
	for i := range 300 {
		m[fmt.Sprint(strings.Repeat("ü", i%40), i)] = i
	}
	return m
}

func newWordMap(a heap.Allocator) (*wordMap, error) {
	m, err := heap.New[wordMap](a)
	if err != nil {
		return nil, err
	}
	for key, value := range words() {
		if err := m.Put(a, key, value); err != nil {
			return nil, err
		}
	}
	return m, nil
}

// checkWordMap looks up every key, which works only if this process hashes as
// the builder did.
func checkWordMap(m *wordMap) error {
	want := words()
	for key, value := range want {
		if got, ok := m.Get(key); !ok || got != value {
			return fmt.Errorf("Get(%q) = %d, %t; want %d", key, got, ok, value)
		}
		if _, ok := m.Get(key + "?"); ok {
			return fmt.Errorf("found %q, which was never put", key+"?")
		}
	}
	if got := maps.Collect(m.All()); m.Len() != len(want) || !maps.Equal(got, want) {
		return fmt.Errorf("a map of length %d holds %v", m.Len(), got)
	}
	return nil
}

// runMapper serves the word methods at the isolation level that args names.
func runMapper(ctx context.Context, args []string) error {
	srv, err := rpcool.Listen(ctx, channel)
	if err != nil {
		return err
	}
	level := rpcool.Isolated
	if args[0] == rpcool.Trusted.String() {
		level = rpcool.Trusted
	}
	checkWords.Handle(srv, func(_ *rpcool.Call, in *wordMap) (*none, error) { return nil, checkWordMap(in) }, level)
	buildWords.Handle(srv, func(c *rpcool.Call, _ *none) (*wordMap, error) { return newWordMap(c) }, level)
	fmt.Println("ready")
	return srv.Serve(ctx)
}

func TestAMapWithStringKeysIsReadInAnotherProcess(t *testing.T) {
	short.Skip(t, "processes")
	rpcooltest.Start(t)
	for _, level := range []rpcool.Isolation{rpcool.Isolated, rpcool.Trusted} {
		t.Run(level.String(), func(t *testing.T) {
			spawn(t, "mapper", level.String()).expect("ready")
			buf := must(dial(t).NewBuffer(1 << 20))
			require.NoError(t, failure(checkWords.Call(bounded(t), buf, must(newWordMap(buf)))))

			theirs, err := buildWords.Call(bounded(t), buf, nil)
			require.NoError(t, err)
			require.NoError(t, checkWordMap(theirs))
		})
	}
}
