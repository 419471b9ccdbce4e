package cluster

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	clientv3 "go.etcd.io/etcd/client/v3"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/window"
)

const poolBytes = 16 << 30

func grantPool(t *testing.T, h *Host, size uint64) mem.Range {
	t.Helper()
	base, err := h.GrantPool(t.Context(), size)
	require.NoError(t, err)
	return mem.Range{Base: uintptr(base), Size: uintptr(size)}
}

// poolIn returns a pool at the start of e.
func poolIn(e extent) mem.Range {
	return mem.Range{Base: windowGrid.addresses(e).Base, Size: poolBytes}
}

func tenures(t *testing.T, h *Host) map[extent]tenure {
	t.Helper()
	taken, err := h.listExtents(t.Context(), &h.heaps)
	require.NoError(t, err)
	return taken
}

func requireUsable(t *testing.T, h *Host, pools ...mem.Range) {
	t.Helper()
	for _, r := range pools {
		require.NoError(t, h.Conflict(uint64(r.Base)))
	}
}

func requireConflict(t *testing.T, h *Host, pool mem.Range, text string) {
	t.Helper()
	err := h.Conflict(uint64(pool.Base))
	require.ErrorIs(t, err, errs.Window)
	require.ErrorContains(t, err, text)
}

// requireAvoided checks that new heaps and pools overlap neither pools nor each other.
func requireAvoided(t *testing.T, pools []mem.Range, hosts ...*Host) {
	t.Helper()
	all := slices.Clone(pools)
	for _, size := range []uint64{grantAlign, poolBytes, 40 << 30, 40 << 30, 100 << 30, extentBytes, grantAlign} {
		for _, h := range hosts {
			for _, r := range []mem.Range{grantPool(t, h, size), {Base: uintptr(grant(t, h, size)), Size: uintptr(size)}} {
				require.True(t, grantable(r), r)
				require.False(t, slices.ContainsFunc(all, r.Overlaps), r)
				all = append(all, r)
			}
		}
	}
}

func TestPoolsKeepTheirAddressesAcrossRuns(t *testing.T) {
	cli := newEtcd(t)
	old := join(t, cli, "a")
	pools := []mem.Range{grantPool(t, old, poolBytes), grantPool(t, old, maxPoolBytes), grantPool(t, old, grantAlign)}
	require.NoError(t, old.Close())
	before := tenures(t, old)
	require.Len(t, before, 1+maxPoolBytes/extentBytes)
	_, err := old.GrantPool(t.Context(), poolBytes)
	require.ErrorIs(t, err, errs.Closed)

	h := join(t, cli, "a", pools...)
	requireUsable(t, h, pools...)
	runs, err := h.Leftovers(t.Context())
	require.NoError(t, err)
	require.Empty(t, runs)
	require.ErrorIs(t, h.Forget(t.Context(), poolsRun), errs.Denied)
	require.Subset(t, tenures(t, h), before)
	requireAvoided(t, pools, h, join(t, cli, "b"))
}

func TestPoolsOutliveEtcdsData(t *testing.T) {
	old := join(t, newEtcd(t), "a")
	// The last lies where a run takes its first extent.
	pools := []mem.Range{grantPool(t, old, poolBytes), grantPool(t, old, 200<<30), poolIn(0)}
	require.NoError(t, old.Close())

	cli := newEtcd(t)
	h := join(t, cli, "a", pools...)
	requireUsable(t, h, pools...)
	requireAvoided(t, pools, join(t, cli, "b"), h)
}

func TestHostsRejoinAnEmptiedEtcdInAnyOrder(t *testing.T) {
	cli := newEtcd(t)
	ofA, ofB := grantPool(t, join(t, cli, "a"), poolBytes), grantPool(t, join(t, cli, "b"), poolBytes)

	cli = newEtcd(t)
	b := join(t, cli, "b", ofB)
	grant(t, b, 1<<40)
	requireUsable(t, b, ofB)
	requireUsable(t, join(t, cli, "a", ofA), ofA)
}

func TestRepairRestoresLostExtents(t *testing.T) {
	cli := newEtcd(t)
	h := join(t, cli, "a", poolIn(7))
	grantPool(t, h, extentBytes)
	before := tenures(t, h)
	_, err := cli.Delete(t.Context(), keyPrefix, clientv3.WithPrefix())
	require.NoError(t, err)
	grantPool(t, h, extentBytes) // which has to register again
	awaitKeys(t, cli, extentPrefix, len(before)+1)
	after := tenures(t, h)
	for e, was := range before {
		require.Equal(t, was.owner, after[e].owner)
	}
}

func TestAConflictOverwritesNothing(t *testing.T) {
	cli := newEtcd(t)
	old, other := join(t, cli, "a"), join(t, cli, "b")
	onOldRun := mem.Range{Base: uintptr(grant(t, old, 1)), Size: poolBytes}
	onHeap := mem.Range{Base: uintptr(grant(t, other, 1)), Size: poolBytes}
	onPool := grantPool(t, other, poolBytes)
	onPool.Size += extentBytes // and on a vacant extent
	require.NoError(t, old.Close())
	before := tenures(t, other)

	pools := []mem.Range{onPool, poolIn(9), onHeap, onOldRun}
	h := join(t, cli, "a", pools...)
	requireUsable(t, h, poolIn(9))
	requireConflict(t, h, onOldRun, old.Run())
	requireConflict(t, h, onHeap, other.Run()+` of host "b"`)
	requireConflict(t, h, onPool, `the pools of host "b"`)
	require.Subset(t, tenures(t, h), before)

	require.NoError(t, h.Forget(t.Context(), old.Run()))
	delete(before, 0)
	requireAvoided(t, pools, h)
	h.ReleasePool(uint64(onPool.Base))
	requireUsable(t, h, onPool)
	require.NoError(t, h.Close())
	require.Subset(t, tenures(t, other), before)
	requireUsable(t, join(t, cli, "a", onOldRun), onOldRun)
}

func TestImpossibleRangesConflict(t *testing.T) {
	cli := newEtcd(t)
	first := poolIn(5)
	overlapping := []mem.Range{first, first, {Base: first.Base + poolBytes/2, Size: poolBytes}}
	malformed := []mem.Range{
		{},
		{Base: window.Base, Size: poolBytes},
		{Base: window.End - grantAlign, Size: poolBytes},
		{Base: poolIn(1).Base + 4096, Size: poolBytes},
		{Base: poolIn(2).Base, Size: 4096},
		{Base: poolIn(3).Base},
		{Base: poolIn(4).Base, Size: 1<<64 - grantAlign},
		{Base: 1<<64 - grantAlign, Size: poolBytes},
	}
	h := join(t, cli, "a", slices.Concat(malformed, overlapping, []mem.Range{poolIn(6)})...)
	requireUsable(t, h, poolIn(6))
	for _, r := range overlapping {
		requireConflict(t, h, r, "overlaps")
	}
	for _, r := range malformed {
		requireConflict(t, h, r, "address window")
	}
	for _, r := range slices.Concat(malformed, overlapping, []mem.Range{poolIn(6)}) {
		h.ReleasePool(uint64(r.Base))
	}
	awaitKeys(t, cli, extentPrefix, 1)

	requireAvoided(t, overlapping, join(t, cli, "b", overlapping...))
}

func TestUnusedPoolExtentsReturn(t *testing.T) {
	cli := newEtcd(t)
	old := join(t, cli, "a")
	for _, size := range []uint64{0, 4096, poolBytes + 1, maxPoolBytes + grantAlign, 1<<64 - grantAlign} {
		_, err := old.GrantPool(t.Context(), size)
		require.ErrorIs(t, err, errs.Limit)
	}
	var pools []mem.Range
	for range 16 {
		pools = append(pools, grantPool(t, old, poolBytes))
	}
	require.Len(t, tenures(t, old), 1+4)
	for _, r := range pools[:5] {
		old.ReleasePool(uint64(r.Base))
	}
	awaitKeys(t, cli, extentPrefix, 1+3)
	require.NoError(t, old.Close())

	h := join(t, cli, "a", pools[5], pools[15])
	require.Len(t, tenures(t, h), 1+2)
	h.ReleasePool(uint64(pools[5].Base))
	awaitKeys(t, cli, extentPrefix, 1+1)
	h.ReleasePool(uint64(pools[15].Base))
	require.NoError(t, h.Close())
	awaitKeys(t, cli, keyPrefix, 1)
}

func TestAReplacedRunLeavesThePoolsAlone(t *testing.T) {
	cli := newEtcd(t)
	old := join(t, cli, "a")
	h := join(t, cli, "a", poolIn(9))
	_, err := old.GrantPool(t.Context(), poolBytes)
	require.ErrorIs(t, err, errs.Denied)
	require.NoError(t, old.Close())
	require.Equal(t, h.pools.owner, tenures(t, h)[9].owner)
}

// flakyKV fails the next listing of extents after fail is set.
type flakyKV struct {
	clientv3.KV
	fail atomic.Bool
}

func (kv *flakyKV) Get(ctx context.Context, key string, opts ...clientv3.OpOption) (*clientv3.GetResponse, error) {
	if key == extentPrefix && kv.fail.Swap(false) {
		return nil, errors.New("no listing")
	}
	return kv.KV.Get(ctx, key, opts...)
}

func TestAFailedJoinLeavesThePoolsAlone(t *testing.T) {
	cli := newEtcd(t)
	kv := &flakyKV{KV: cli.KV}
	cli.KV = kv
	old := join(t, cli, "a", poolIn(9))
	require.NoError(t, old.Close())
	kv.fail.Store(true)
	_, err := Join(t.Context(), cli, Config{Host: "a", Pools: []mem.Range{poolIn(9)}})
	require.ErrorContains(t, err, "no listing")
	require.Equal(t, old.pools.owner, tenures(t, old)[9].owner)
}
