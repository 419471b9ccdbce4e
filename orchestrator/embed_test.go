package orchestrator

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"example.com/rpcool/internal/errs"
)

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m)
}

func embedIn(t *testing.T, dir string) *Embedded {
	t.Helper()
	e, err := Embed(t.Context(), dir)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, e.Close()) })
	return e
}

func TestEmbedKeepsDataUnderALongPath(t *testing.T) {
	dir := filepath.Join(t.TempDir(), strings.Repeat("long ü%?#", 20))
	e := embedIn(t, dir)
	_, err := e.Client().Put(t.Context(), "k", "v")
	require.NoError(t, err)
	require.FileExists(t, filepath.Join(dir, embedSocket))
	require.NoError(t, e.Close())
	require.NoFileExists(t, filepath.Join(dir, embedSocket))

	resp, err := embedIn(t, dir).Client().Get(t.Context(), "k")
	require.NoError(t, err)
	require.Equal(t, "v", string(resp.Kvs[0].Value))
}

func TestEmbedOwnsItsDirectory(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.Chmod(dir, 0o755))
	embedIn(t, dir)
	info, err := os.Stat(dir)
	require.NoError(t, err)
	require.Equal(t, os.FileMode(0o700), info.Mode().Perm())

	_, err = Embed(t.Context(), dir)
	require.ErrorIs(t, err, errs.Denied)
	require.FileExists(t, filepath.Join(dir, embedSocket))
}

func TestCancelledEmbedLeavesTheDirectoryUsable(t *testing.T) {
	dir := t.TempDir()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := Embed(ctx, dir)
	require.ErrorIs(t, err, context.Canceled)
	embedIn(t, dir)
}

func TestEmbedReportsADamagedDatabase(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, embedIn(t, dir).Close())
	require.NoError(t, os.WriteFile(filepath.Join(dir, "member", "snap", "db"), make([]byte, 1<<16), 0o600))
	_, err := Embed(t.Context(), dir)
	require.ErrorContains(t, err, dir)
	require.ErrorContains(t, err, "damaged")
}

func TestEmbedDiscardsAnUnfinishedCreation(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.MkdirAll(filepath.Join(dir, "member", "snap"), 0o700))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "member", "snap", "db"), []byte("torn"), 0o600))
	require.NoError(t, os.WriteFile(filepath.Join(dir, creatingMark), nil, 0o600))
	embedIn(t, dir)
	require.NoFileExists(t, filepath.Join(dir, creatingMark))
}
