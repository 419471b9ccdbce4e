// Package benchtest is what the benchmarks' own tests share.
package benchtest

import (
	"encoding/json"
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/bench/internal/harness"
)

// Disk returns a directory for -disk, which the run must leave empty. t.TempDir is too long for a socket's path.
func Disk(t *testing.T) string {
	parent := os.TempDir()
	if harness.CheckDisk(parent) != nil {
		parent = "/var/tmp"
	}
	dir, err := os.MkdirTemp(parent, "bench")
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, os.Remove(dir)) })
	return dir
}

// Load reads the report that a run has saved for -json.
func Load[Report any](t *testing.T, path string) (r Report) {
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(text, &r))
	return r
}
