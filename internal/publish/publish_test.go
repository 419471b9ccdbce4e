package publish

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestNew(t *testing.T) {
	dir := t.TempDir()
	path, errGiveUp := filepath.Join(dir, "file"), errors.New("give up")
	write := func(text string, then error) error {
		return New(path, func(f *os.File) error {
			_, err := f.WriteString(text)
			if text != "second" {
				require.NoFileExists(t, path)
			}
			return errors.Join(err, then)
		})
	}
	require.ErrorIs(t, write("abandoned", errGiveUp), errGiveUp)
	require.NoError(t, write("first", nil))
	require.ErrorIs(t, write("second", nil), fs.ErrExist)
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	require.Equal(t, "first", string(text))
	left, err := os.ReadDir(dir)
	require.NoError(t, err)
	require.Len(t, left, 1)
}

func TestReplace(t *testing.T) {
	dir := t.TempDir()
	path, errGiveUp := filepath.Join(dir, "file"), errors.New("give up")
	holds := func(want string) {
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		require.Equal(t, want, string(text))
	}
	replace := func(text string, then error) error {
		return Replace(path, Beside(path), true, func(f *os.File) error {
			_, err := f.WriteString(text)
			holds("old")
			return errors.Join(err, then)
		})
	}
	require.NoError(t, os.WriteFile(path, []byte("old"), 0o600))
	require.ErrorIs(t, replace("abandoned", errGiveUp), errGiveUp)
	require.NoError(t, replace("new", nil))
	holds("new")
	left, err := os.ReadDir(dir)
	require.NoError(t, err)
	require.Len(t, left, 1)
}

func TestDir(t *testing.T) {
	path := filepath.Join(t.TempDir(), "a", "b")
	require.NoError(t, Dir(path+"/"))
	require.NoError(t, Dir(path))
	info, err := os.Stat(filepath.Dir(path))
	require.NoError(t, err)
	require.Equal(t, fs.ModeDir|0o700, info.Mode())
	require.NoError(t, os.WriteFile(path+"/file", nil, 0o600))
	require.ErrorContains(t, Dir(path+"/file"), "not a directory")
	require.ErrorContains(t, Dir(path+"/file/c"), "not a directory")
}
