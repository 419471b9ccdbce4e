package main

import (
	"bytes"
	"io"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/bench/internal/child"
	"example.com/rpcool/bench/internal/ycsb"
	"example.com/rpcool/internal/proctest"
)

func TestMain(m *testing.M) {
	child.Play(playRole)
	m.Run()
}

func TestEveryWorkloadRunsOnBothSides(t *testing.T) {
	proctest.NeedPrograms(t, "memcached")
	dir := t.TempDir()
	o := options{Rounds: 2, Keys: 1000, ValueBytes: 100, Clients: 2, profile: filepath.Join(dir, "prof"), jsonPath: filepath.Join(dir, "json")}
	var out strings.Builder
	require.NoError(t, run(t.Context(), o, &out))
	for _, name := range "ABCDF" {
		require.Contains(t, out.String(), "| "+string(name)+": speed-up |")
	}
	require.Contains(t, out.String(), "durability process-crash")
	require.FileExists(t, o.profile)
	require.FileExists(t, o.jsonPath)
	require.ErrorContains(t, run(t.Context(), options{}, io.Discard), "-rounds")
}

// stale keeps the first value of each key.
type stale map[string][]byte

func (s stale) get(key string) ([]byte, error) { return s[key], nil }

func (s stale) set(key string, value []byte) error {
	if s[key] == nil {
		s[key] = bytes.Clone(value)
	}
	return nil
}

func TestALostUpdateIsAnError(t *testing.T) {
	r := newRace(options{Keys: 1000, ValueBytes: 100}, []client{stale{}}, []client{stale{}})
	_, err := r.round(t.Context(), ycsb.Load, 1000, false)
	require.NoError(t, err)
	_, err = r.round(t.Context(), ycsb.Workloads[0], 1000, false)
	require.ErrorIs(t, err, errWrongValue)
}
