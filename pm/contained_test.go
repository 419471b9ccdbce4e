package pm_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/pm"
)

func TestASelfContainedPoolBindsEveryOpener(t *testing.T) {
	s := startDaemonSite(t)
	other := create(t, "other")
	theirs := root[list](t, other)
	update(t, other, func(tx *pm.Tx) error { return theirs.push(tx, 1) })
	requireContained := func(pool *pm.Pool) {
		t.Helper()
		l, ctx := root[list](t, pool), patiently(t)
		for _, point := range []func(*pm.Tx) error{
			func(tx *pm.Tx) error { pm.Set(tx, &l.Head, theirs.Head); return nil },
			func(tx *pm.Tx) error { sure(heap.New[node](tx)).Name = theirs.Head.Name; return nil },
			func(tx *pm.Tx) error { sure(heap.New[node](tx)).Tags = theirs.Head.Tags[1:]; return nil },
		} {
			both := pm.UpdateAll(ctx, []*pm.Pool{pool, other}, func(txs []*pm.Tx) error { return point(txs[0]) })
			for _, err := range []error{pool.Update(ctx, point), pool.UpdateParallel(ctx, point), both} {
				require.ErrorIs(t, err, pm.ErrBadPointer)
				require.ErrorContains(t, err, "self-contained")
			}
		}
		update(t, pool, func(tx *pm.Tx) error { pm.Set(tx, &l.Head, sure(heap.Clone(tx, theirs.Head))); return nil })
		require.NotSame(t, theirs.Head, l.Head)
	}
	creator := create(t, "contained", pm.SelfContained())
	requireContained(creator)
	second := open(t, "contained")
	requireContained(second)

	// Others may point into it.
	inward, mine := sure(pm.Root[*node](other, "inward")), root[list](t, second).Head
	update(t, other, func(tx *pm.Tx) error { pm.Set(tx, inward, mine); return nil })
	require.NoError(t, creator.Close())

	s.killAndRestart()
	requireContained(second)
	require.NoError(t, second.Close())
	s.killAndRestart()
	requireContained(open(t, "contained"))
	open(t, "contained", pm.SelfContained(), pm.ReadOnly())

	_, err := pm.Open(t.Context(), "other", pm.Create(), pm.SelfContained())
	require.ErrorIs(t, err, pm.ErrUnsupported)
}
