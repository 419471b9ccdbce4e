package daemon

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/pm"
)

// midway calls act before its first write of a pool's bytes.
type midway struct {
	io.Writer
	act func()
}

func (w midway) Write(b []byte) (int, error) {
	if len(b) > 1000 {
		w.act()
	}
	return w.Writer.Write(b)
}

func TestRestartsDuringExportAndImport(t *testing.T) {
	r := newRig(t)
	pool, n := r.note("a", pm.Create())
	r.write(pool, n, "before", n)
	var file bytes.Buffer
	require.NoError(t, pm.Export(r.bounded(), midway{&file, sync.OnceFunc(func() {
		r.restart()
		r.write(pool, n, "after", n)
	})}, pool))

	interrupted := io.TeeReader(bytes.NewReader(file.Bytes()), midway{io.Discard, sync.OnceFunc(func() { r.restart() })})
	require.ErrorIs(t, pm.Import(r.bounded(), interrupted, "b", pm.WithSocket(r.cfg.Socket)), errs.NoDaemon)
	require.Empty(t, must(os.ReadDir(filepath.Join(r.cfg.Data, "batches"))))

	require.NoError(t, pm.Import(r.bounded(), &file, "b", pm.WithSocket(r.cfg.Socket)))
	_, copied := r.note("b")
	require.True(t, copied.Text == "after" && copied.Peer == copied)
}
