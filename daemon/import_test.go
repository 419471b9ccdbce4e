package daemon

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/quota"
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

func TestPoolOfAPodIsCloned(t *testing.T) {
	r := newRigs(t, 1)[0]
	pool, n := r.note("a", pm.Create(), pm.InPod(), pm.WithMaxSize(8<<20))
	r.write(pool, n, "text", n)
	require.ErrorIs(t, pm.Clone(r.bounded(), pool, "a"), pm.ErrNameTaken)
	require.NoError(t, pm.Clone(r.bounded(), pool, "b"))
	_, copied := r.note("b")
	require.True(t, copied != n && copied.Text == "text" && copied.Peer == copied)
}

func TestImportsCountTowardsTheQuota(t *testing.T) {
	r := newRig(t)
	r.cfg.UserQuota = 20 << 20
	r.restart()
	pool, _ := r.note("a", pm.Create(), pm.WithMaxSize(8<<20))
	require.NoError(t, pm.Clone(r.bounded(), pool, "b"))
	require.ErrorIs(t, pm.Clone(r.bounded(), pool, "c"), errs.Quota)
	require.NoError(t, pm.Remove(r.bounded(), "b", pm.WithSocket(r.cfg.Socket)))
	require.EqualValues(t, 8<<20, r.use(quota.Mapped))
}

// If one pool went where another had been, its pointers would be moved twice.
func TestImportAvoidsOldAddresses(t *testing.T) {
	r := newRig(t)
	const size = 8 << 20
	r.note("a", pm.Create(), pm.WithMaxSize(size))
	base := r.manifest("a").Address
	placed := must(r.session().Import(r.bounded(), []control.PoolSpec{{Name: "b", Address: base, Size: size}, {Name: "c", Address: base + size, Size: size}}))
	require.Equal(t, []uint64{base + 2*size, base + size}, []uint64{placed[0].Address, placed[1].Address})
}
