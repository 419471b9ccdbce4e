package main

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/stretchr/testify/require"
)

const repository = "../.."

func read(t *testing.T, root, name string) string {
	text, err := os.ReadFile(filepath.Join(root, name))
	require.NoError(t, err)
	return string(text)
}

func TestTheRepositoryAgreesWithItsBenchmarks(t *testing.T) {
	files, err := derive(repository)
	require.NoError(t, err)
	require.Len(t, files, 3)
	for name, want := range files {
		require.Equal(t, want, read(t, repository, name), "%s is out of date: run `go run ./headline` in bench/", name)
	}
}

// edited copies the two pages, with a replacement in the benchmarks.
func edited(t *testing.T, pattern, replacement string) (root string) {
	root = t.TempDir()
	require.NoError(t, os.Mkdir(filepath.Join(root, "docs"), 0o700))
	text := regexp.MustCompile(pattern).ReplaceAllString(read(t, repository, benchmarksFile), replacement)
	require.NoError(t, os.WriteFile(filepath.Join(root, benchmarksFile), []byte(text), 0o600))
	require.NoError(t, os.WriteFile(filepath.Join(root, readmeFile), []byte(read(t, repository, readmeFile)), 0o600))
	return root
}

const putRow = `\| put/1: speed-up .*\n`

func TestANewFigureReachesAllThreeFiles(t *testing.T) {
	root := edited(t, putRow, "| put/1: speed-up over bbolt Update | 0.123 × | | ≥ 1.5 | **no** |\n")
	require.NoError(t, rewrite(root))
	require.Contains(t, read(t, root, readmeFile), "bbolt | 0.123 × |")
	require.Contains(t, read(t, root, plotFile), "0.123 × bbolt")
	require.Regexp(t, `\(#pools-and-files\) \| \d+ of \d+ \|.* put/1[; ]`, read(t, root, benchmarksFile))
}

func TestABadPasteIsRefused(t *testing.T) {
	for want, edit := range map[string][2]string{
		"has no row":            {putRow, ""},
		"has 2 rows":            {putRow, "$0$0"},
		"not a positive number": {putRow, "| put/1: speed-up over bbolt Update | NaN × | | | |\n"},
		"it needs the lines":    {`<!-- begin: go run \./headline -->`, ""},
	} {
		root := edited(t, edit[0], edit[1])
		require.ErrorContains(t, rewrite(root), want)
		require.NoFileExists(t, filepath.Join(root, plotFile))
	}
}
