package spool

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestSpoolKeepsOrderAcrossItsFile(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	want := make([]byte, memoryBytes+3*partBytes+5)
	_, _ = rand.NewChaCha8([32]byte{}).Read(want)
	var s Spool
	for rest, size := want, 1; len(rest) > 0; size *= 3 {
		n, err := s.Write(rest[:min(size, len(rest))])
		require.NoError(t, err)
		rest = rest[n:]
	}
	require.NotNil(t, s.file)
	names, err := os.ReadDir(dir)
	require.NoError(t, err)
	require.Empty(t, names)
	var got bytes.Buffer
	n, err := s.WriteTo(&got)
	require.NoError(t, err)
	require.EqualValues(t, len(want), n)
	require.True(t, bytes.Equal(want, got.Bytes()))
	require.NoError(t, s.Close())
}

func TestSpoolWithoutRoom(t *testing.T) {
	t.Setenv("TMPDIR", filepath.Join(t.TempDir(), "absent"))
	var s Spool
	n, err := s.Write(make([]byte, memoryBytes+1))
	require.ErrorContains(t, err, "TMPDIR")
	require.Equal(t, memoryBytes, n)
}
