package daemon

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"

	shared "example.com/rpcool/heap"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/quota"
	"example.com/rpcool/internal/store"
	"example.com/rpcool/pm"
)

type note struct {
	Text string
	Peer *note
}

// note opens a pool, and returns its root.
func (r *rig) note(name string, opts ...pm.Option) (*pm.Pool, *note) {
	pool := must(pm.Open(r.bounded(), name, append(opts, pm.WithSocket(r.cfg.Socket))...))
	r.t.Cleanup(func() { require.NoError(r.t, pool.Close()) })
	return pool, must(pm.Root[note](pool, "main"))
}

func (r *rig) write(pool *pm.Pool, n *note, text string, peer *note) {
	require.NoError(r.t, pool.Update(r.bounded(), func(tx *pm.Tx) error {
		pm.Set(tx, n, note{must(shared.String(tx, text)), peer})
		return nil
	}))
}

// rival returns a host of another cluster, where a pool has the given one's addresses.
func rival(t *testing.T, of store.Manifest) *rig {
	r := newRig(t)
	s := r.session()
	placed := must(s.Import(r.bounded(), []control.PoolSpec{{Name: "rival", Address: of.Address, Size: of.Size}}))
	require.Equal(t, of.Address, placed[0].Address)
	require.NoError(t, s.CommitImport(r.bounded(), true))
	return r
}

func (r *rig) manifest(name string) store.Manifest {
	return must(r.store.Dir(store.Key(name)).Manifest())
}

func TestJoiningMovesPoolsThatConflict(t *testing.T) {
	r := newRig(t)
	defer func() { require.NoError(t, r.Close()) }() // before the etcd that it joins
	// Each has an extent of its own, so only the first conflicts.
	a, inA := r.note("a", pm.Create(), pm.WithMaxSize(64<<30))
	b, inB := r.note("b", pm.Create(), pm.WithMaxSize(64<<30))
	r.write(a, inA, "first", inB)
	r.write(b, inB, "second", inA)
	join := func() {
		r.cfg.Etcd = rival(t, r.manifest("a")).cfg.Etcd
		r.restart()
	}

	// Nothing moves under a process that may point to it.
	require.NoError(t, a.Close())
	join()
	_, err := pm.Open(r.bounded(), "a", pm.WithSocket(r.cfg.Socket))
	require.ErrorIs(t, err, errs.Window)
	require.ErrorContains(t, err, `still uses the pool "b"`)
	require.NoError(t, b.Close())
	r.restart()

	join() // again, before anybody has opened it
	require.Len(t, r.manifest("a").Stages, 2)
	b, movedB := r.note("b")
	a, movedA := r.note("a")
	require.True(t, movedB == inB && movedA != inA)
	require.Equal(t, []note{{"first", movedB}, {"second", movedA}}, []note{*movedA, *movedB})
	require.True(t, movedA.Peer == movedB && movedB.Peer == movedA)
	require.Less(t, uint64(uintptr(unsafe.Pointer(unsafe.StringData(movedA.Text))))-r.manifest("a").Address, uint64(64<<30))
	require.NoError(t, errors.Join(a.Check(r.bounded()), b.Check(r.bounded())))
	require.Empty(t, r.manifest("a").Stages)
}

func TestPoolsOfOneHostThatOverlapStay(t *testing.T) {
	r := newRig(t)
	pool, _ := r.note("a", pm.Create())
	require.NoError(t, pool.Close())
	twin := r.manifest("a")
	twin.Name = "twin"
	require.NoError(t, r.store.Create(&twin))
	r.restart()
	_, err := pm.Open(r.bounded(), "a", pm.WithSocket(r.cfg.Socket))
	require.ErrorContains(t, err, "overlaps this host's pool")
}

func TestStartFinishesOnlyCommittedBatches(t *testing.T) {
	r := newRig(t)
	pool, _ := r.note("a", pm.Create())
	require.NoError(t, pool.Close())
	batch := func(names ...string) *store.Batch {
		b, m := must(r.store.NewBatch()), r.manifest("a")
		m.Perm = 0o600 | uint32(len(names))<<1
		require.NoError(t, b.Amend(&m))
		for _, m.Name = range names {
			m.Address += m.Size
			require.NoError(t, b.Create(&m))
		}
		return b
	}
	batch("lost")
	require.NoError(t, batch("b", "c").Commit())
	// The crash came when one pool had been moved.
	moved := must(filepath.Glob(filepath.Join(r.cfg.Data, "batches", "*", store.Key("b"))))[0]
	require.NoError(t, os.Rename(moved, string(r.store.Dir(store.Key("b")))))
	r.restart()
	require.Len(t, r.pools, 3)
	require.EqualValues(t, 0o604, r.manifest("a").Perm)
	r.note("b")
	r.note("c")
	require.Empty(t, must(os.ReadDir(filepath.Join(r.cfg.Data, "batches"))))
}

func TestImportsCannotScatterOverTheWindow(t *testing.T) {
	r := newRig(t)
	var specs []control.PoolSpec
	for i := range uint64(40) {
		specs = append(specs, control.PoolSpec{Name: string(rune('a'+i%26)) + string(rune('a'+i/26)), Address: 0x4200_0000_0000 + i<<36, Size: 8 << 20})
	}
	s := r.session()
	placed, kept := must(s.Import(r.bounded(), specs)), 0
	for i, p := range placed {
		if p.Address == specs[i].Address {
			kept++
			continue
		}
		for _, old := range specs {
			require.True(t, p.Address >= old.Address+old.Size || p.Address+p.Size <= old.Address)
		}
	}
	require.Equal(t, 8, kept)
	require.NoError(t, s.Close())
	r.await("the import's end", func() bool {
		return r.use(quota.Mapped)+uint64(len(must(os.ReadDir(filepath.Join(r.cfg.Data, "batches"))))) == 0
	})
}
