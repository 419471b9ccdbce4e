package main

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/pm/fams"
)

func TestTheListLasts(t *testing.T) {
	path := filepath.Join(t.TempDir(), "words")
	do := func(input string, args ...string) error {
		return run(append([]string{path}, args...), strings.NewReader(input), nil)
	}
	words := func(path string) []string {
		var out strings.Builder
		require.NoError(t, run([]string{path}, nil, &out))
		return strings.Fields(out.String())
	}
	require.ErrorIs(t, do(""), fs.ErrNotExist)
	require.ErrorIs(t, do("", "rm", "a"), fs.ErrNotExist)
	require.NoError(t, do("", "add", "a", "b"))
	require.NoError(t, do("né\r\n  c\n", "add"))
	require.ErrorContains(t, do("", "rm", "a", "absent"), "nothing was removed")
	require.ErrorContains(t, do("d "+strings.Repeat("x", maxWordBytes), "add"), "up to")
	require.Equal(t, []string{"a", "b", "né", "c"}, words(path))

	require.NoError(t, do("", "rm", "c", "a"))
	require.NoError(t, do(strings.Repeat("many ", 50_000), "add"))
	whole, err := os.ReadFile(path)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(path+" copy", whole, 0o600))
	got := words(path + " copy")
	require.Len(t, got, 50_002)
	require.Equal(t, []string{"b", "né", "many"}, got[:3])

	require.NoError(t, os.WriteFile(path, []byte("a\nb\n"), 0o600))
	require.ErrorIs(t, do("", "add", "c"), fams.ErrDamaged)
}
