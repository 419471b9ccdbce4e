package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestGenWritesOnlyItsOwnFiles(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new dir")
	gen := func(args ...string) error {
		cmd := newRootCommand()
		cmd.SetArgs(append([]string{"gen", "math/bits", "--out", dir, "--name", "mine"}, args...))
		return cmd.Execute()
	}
	require.NoError(t, gen("--type", "struct{ A int }"))
	require.NoError(t, gen("--type", "struct{ A int }", "--check"))
	require.ErrorContains(t, gen("--type", "struct{ B int }", "--check"), "mine.h is missing or out of date")

	theirs := filepath.Join(dir, "mine.hpp")
	require.NoError(t, os.WriteFile(theirs, []byte("// by hand\n"), 0o644))
	require.ErrorContains(t, gen("--type", "int"), "was not written by rpcool gen")
	text, err := os.ReadFile(theirs)
	require.NoError(t, err)
	require.Equal(t, "// by hand\n", string(text))
}
