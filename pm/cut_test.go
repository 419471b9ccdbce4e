package pm_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/plog"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/internal/store"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool/rpcooltest"
)

// recoverCut recovers a copy of a pool as it is now, with its logs cut to size.
func recoverCut(t *testing.T, data, pool, logs string, size int64) error {
	copied := store.Store(t.TempDir())
	dir := copied.Dir(store.Key(pool))
	require.NoError(t, os.CopyFS(string(dir), os.DirFS(string(store.Store(data).Dir(store.Key(pool))))))
	names, err := filepath.Glob(filepath.Join(string(dir), logs))
	require.NoError(t, err)
	for _, name := range names {
		if info, err := os.Stat(name); err == nil && info.Size() > size {
			require.NoError(t, os.Truncate(name, size))
		}
	}
	m, err := dir.Manifest()
	require.NoError(t, err)
	files, err := copied.Open(&m)
	require.NoError(t, err)
	_, err = files.Recover()
	require.NoError(t, files.Close())
	return err
}

func TestAGrownLogThatIsCutShortIsDamage(t *testing.T) {
	short.Skip(t, "damage")
	data := filepath.Join(filepath.Dir(rpcooltest.Start(t)), "data")
	for _, c := range []struct {
		mode  pm.Durability
		logs  string
		least int64
	}{{pm.DiskSync, "redo.*", plog.FirstSegmentBytes}, {pm.ProcessCrash, "logs/*", plog.FirstLaneBytes}} {
		pool := create(t, c.mode.String(), pm.WithDurability(c.mode))
		l := root[list](t, pool)
		update(t, pool, func(tx *pm.Tx) (err error) {
			pm.Edit(tx, l).Blob, err = heap.Slice[byte](tx, 600_000)
			return err
		})
		for range 2 { // the second finds its undo log large already
			update(t, pool, func(tx *pm.Tx) error {
				pm.EditSlice(tx, l.Blob)
				require.NoError(t, recoverCut(t, data, pool.Name(), c.logs, 1<<30))
				for _, size := range []int64{c.least, c.least + 40_000, 500_000} {
					err := recoverCut(t, data, pool.Name(), c.logs, size)
					require.ErrorIs(t, err, pm.ErrDamaged, "%v cut to %d", c.mode, size)
					require.ErrorContains(t, err, "cut short")
				}
				return nil
			})
		}
	}
}
