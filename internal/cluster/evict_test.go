package cluster

import (
	"context"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/errs"
)

func TestEvictFreesHeapsAndRemoveFreesPools(t *testing.T) {
	cli, ctx := newEtcd(t), t.Context()
	h := join(t, cli, "a")
	before := dump(t, cli, keyPrefix)
	earlier := join(t, cli, "b")
	grant(t, earlier, maxGrantBytes)
	require.NoError(t, earlier.Close())
	b := join(t, cli, "b", poolIn(300))
	grant(t, b, maxGrantBytes)
	grant(t, b, maxGrantBytes)

	live := awaitHost(t, h, "b", func(info HostInfo) bool { return info.Extents > 192 })
	err := h.Evict(ctx, live)
	require.ErrorIs(t, err, errs.Busy)
	require.ErrorContains(t, err, "b.example")
	require.ErrorIs(t, h.Remove(ctx, live), errs.Busy)
	require.ErrorIs(t, h.Evict(ctx, h.Hosts()[0]), errs.Busy)

	info, _ := lapse(t, b, h)
	for range 2 {
		require.NoError(t, h.Evict(ctx, info))
		require.Equal(t, HostInfo{ID: "b", Label: "b.example", Left: true, Evicted: true, Revision: info.Revision, PoolExtents: 1}, awaitHost(t, h, "b", hasLeft))
	}
	for range 2 {
		require.NoError(t, h.Remove(ctx, info))
		require.Equal(t, before, dump(t, cli, keyPrefix))
	}
	requireUsable(t, join(t, cli, "b", poolIn(300)), poolIn(300))
}

func TestAHostThatCameBackIsNotEvictedOnOldEvidence(t *testing.T) {
	cli := newEtcd(t)
	h, b := join(t, cli, "a"), join(t, cli, "b")
	old, thaw := lapse(t, b, h)
	thaw()
	awaitHost(t, h, "b", isLive)
	lapse(t, b, h)
	before := dump(t, cli, keyPrefix)
	require.ErrorIs(t, h.Evict(t.Context(), old), errs.Busy)
	require.Equal(t, before, dump(t, cli, keyPrefix))
}

// removalTxns is the mark, two batches of extents, and the dropping of the record.
const removalTxns = 4

func TestRemoveSparesAHostThatRejoinsAtAnyStep(t *testing.T) {
	for step := range int32(removalTxns) {
		t.Run(fmt.Sprint(step), func(t *testing.T) {
			cli := newHookedEtcd(t)
			h, old := join(t, cli, "a"), join(t, cli, "b", poolIn(300))
			grant(t, old, maxGrantBytes)
			info, _ := lapse(t, old, h)
			var rejoined map[string]string
			ctx := beforeTxn(t.Context(), step+1, func() {
				b := join(t, cli, "b", poolIn(300))
				grant(t, b, 2*extentBytes)
				freeze(t, b) // or it would restore what it loses
				rejoined = dump(t, cli, keyPrefix)
			})
			require.ErrorIs(t, h.Remove(ctx, info), errs.Busy)
			require.Equal(t, rejoined, dump(t, cli, keyPrefix))
		})
	}
}

func TestAnotherHostFinishesARemoval(t *testing.T) {
	for step := range int32(removalTxns) {
		t.Run(fmt.Sprint(step), func(t *testing.T) {
			cli := newHookedEtcd(t)
			h, other := join(t, cli, "a"), join(t, cli, "c")
			before := dump(t, cli, keyPrefix)
			b := join(t, cli, "b", poolIn(300))
			grant(t, b, maxGrantBytes)
			info, _ := lapse(t, b, h)
			ctx, cancel := context.WithCancel(t.Context())
			require.ErrorIs(t, h.Remove(beforeTxn(ctx, step+1, cancel), info), context.Canceled)
			require.NoError(t, other.Remove(t.Context(), awaitHost(t, other, "b", isDown)))
			require.Equal(t, before, dump(t, cli, keyPrefix))
		})
	}
}

func TestAnEvictedRunStops(t *testing.T) {
	for name, end := range map[string]func(t *testing.T, h *Host, info HostInfo){
		"evicted":  func(t *testing.T, h *Host, info HostInfo) { require.NoError(t, h.Evict(t.Context(), info)) },
		"removed":  func(t *testing.T, h *Host, info HostInfo) { require.NoError(t, h.Remove(t.Context(), info)) },
		"replaced": func(t *testing.T, h *Host, info HostInfo) { join(t, h.cli, info.ID) },
	} {
		t.Run(name, func(t *testing.T) {
			cli, ctx := newEtcd(t), t.Context()
			h, b := join(t, cli, "a"), join(t, cli, "b", poolIn(9))
			require.NoError(t, b.Claim(ctx, "x"))
			info, thaw := lapse(t, b, h)
			end(t, h, info)
			before := dump(t, cli, keyPrefix)

			// As if it had been paused between choosing an extent and taking it.
			_, err := b.putExtents(ctx, &b.heaps, []extent{20})
			require.ErrorIs(t, err, errs.Denied)
			thaw()
			<-b.Evicted()
			_, err = b.Grant(ctx, 1)
			require.ErrorIs(t, err, errs.Denied)
			_, err = b.GrantPool(ctx, grantAlign)
			require.ErrorIs(t, err, errs.Denied)
			require.ErrorIs(t, b.Claim(ctx, "y"), errs.Denied)
			require.False(t, b.Serves("x"))
			require.NoError(t, b.Unclaim(ctx, "x"))
			require.NoError(t, b.Close())
			require.Equal(t, before, dump(t, cli, keyPrefix))

			next := join(t, cli, "b", poolIn(9))
			requireUsable(t, next, poolIn(9))
			grant(t, next, 2*extentBytes)
		})
	}
}

func TestAnIdleRunFindsThatItWasEvicted(t *testing.T) {
	cli := newEtcd(t)
	h, b := join(t, cli, "a"), join(t, cli, "b")
	info, thaw := lapse(t, b, h)
	require.NoError(t, h.Evict(t.Context(), info))
	thaw()
	await(t, b.isEvicted)
}

func TestAnEvictionBeatsARegistrationUnderWay(t *testing.T) {
	cli := newHookedEtcd(t)
	h, b := join(t, cli, "a"), join(t, cli, "b", poolIn(9))
	info, _ := lapse(t, b, h)
	ctx := beforeTxn(t.Context(), 2, func() { require.NoError(t, h.Evict(t.Context(), info)) })
	require.ErrorIs(t, b.register(ctx), errs.Denied)
}

func TestOneSurvivorAtATimeFences(t *testing.T) {
	cli, ctx := newEtcd(t), t.Context()
	a, b, dead := join(t, cli, "a"), join(t, cli, "b"), HostInfo{ID: "dead"}
	_, err := a.TryLock(ctx, awaitHost(t, a, "b", isLive))
	require.ErrorContains(t, err, "it is back")
	unlock, err := a.TryLock(ctx, dead)
	require.NoError(t, err)
	require.NoError(t, a.exchange(ctx, a.reconcile))
	_, err = a.TryLock(ctx, dead)
	require.ErrorIs(t, err, errs.Busy)
	_, err = b.TryLock(ctx, dead)
	require.ErrorIs(t, err, errs.Busy)
	require.ErrorContains(t, err, "a.example")

	unlock()
	lost, err := b.TryLock(ctx, dead)
	require.NoError(t, err)
	_, thaw := lapse(t, b, a)
	_, err = a.TryLock(ctx, dead)
	require.NoError(t, err)
	thaw()
	lost()
	unlock()
	_, err = b.TryLock(ctx, dead)
	require.ErrorIs(t, err, errs.Busy)
}

func TestALockWhoseAnswerWasLostIsFreed(t *testing.T) {
	cli := newEtcd(t)
	kv := &lossyKV{KV: cli.KV}
	cli.KV = kv
	h := join(t, cli, "a")
	kv.lose.Store(true)
	_, err := h.TryLock(t.Context(), HostInfo{ID: "dead"})
	require.ErrorIs(t, err, errs.NoCluster)
	kv.lose.Store(false)
	awaitKeys(t, cli, keyPrefix+"locks/", 0)
}

func TestALaterRunBeatsARegistrationUnderWay(t *testing.T) {
	cli := newHookedEtcd(t)
	h, b := join(t, cli, "a"), join(t, cli, "b")
	lapse(t, b, h)
	require.ErrorIs(t, b.register(beforeTxn(t.Context(), 2, func() { join(t, cli, "b") })), errs.Denied)
}

func TestTheFirstHostsAgreeOnAnEpoch(t *testing.T) {
	cli := newHookedEtcd(t)
	var b *Host
	h, err := Join(beforeTxn(t.Context(), 2, func() { b = join(t, cli, "b") }), cli, Config{Host: "a"})
	require.NoError(t, err)
	require.NoError(t, h.Close())
	freeze(t, b)
	require.Equal(t, b.epoch, h.epoch)
}

func TestALateDeleteSparesALaterTaking(t *testing.T) {
	cli := newHookedEtcd(t)
	old := join(t, cli, "a")
	grant(t, old, 1)
	h := join(t, cli, "a")
	var b *Host
	require.NoError(t, h.Forget(beforeTxn(t.Context(), 1, func() {
		_, err := cli.Delete(t.Context(), extent(0).key(extentPrefix))
		require.NoError(t, err)
		b = join(t, cli, "b")
		freeze(t, b)
	}), old.Run()))
	require.Equal(t, b.self, tenures(t, h)[0].owner)
}
