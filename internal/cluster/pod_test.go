package cluster

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/window"
)

const (
	mib          = 1 << 20
	podPrefix    = keyPrefix + "pods/"
	devicePrefix = podPrefix + "rack/extents/"
)

// testPod has 1023 device extents of 2 MiB.
func testPod() PodConfig {
	return PodConfig{Name: "rack", ID: [16]byte{1, 15: 0xab}, Bytes: 2048 * mib, Align: 2 * mib, Seat: -1}
}

func joinPod(t *testing.T, h *Host, cfg PodConfig) *Pod {
	t.Helper()
	p, err := h.JoinPod(t.Context(), cfg)
	require.NoError(t, err)
	return p
}

func podGrant(t *testing.T, p *Pod, size uint64) mem.Range {
	t.Helper()
	addr, err := p.Grant(t.Context(), size)
	require.NoError(t, err)
	return mem.Range{Base: uintptr(addr), Size: uintptr(size)}
}

func podPool(t *testing.T, p *Pod, size uint64) mem.Range {
	t.Helper()
	addr, err := p.GrantPool(t.Context(), size)
	require.NoError(t, err)
	return mem.Range{Base: uintptr(addr), Size: uintptr(size)}
}

func holds(ranges ...mem.Range) func(int) []mem.Range { return func(int) []mem.Range { return ranges } }

func TestRacingHostsShareAPodButNoneOfItsMemory(t *testing.T) {
	cli, ctx := newEtcd(t), t.Context()
	var mu sync.Mutex
	var all []mem.Range
	var wg sync.WaitGroup
	seats, bases, creators := map[int]bool{}, map[uint64]bool{}, 0
	start := make(chan struct{})
	for i := range podSeats {
		h := join(t, cli, fmt.Sprint(i))
		h.heaps.from[0] = extent(i) // so that they propose different bases
		wg.Go(func() {
			<-start
			cfg := testPod()
			cfg.Bytes = 16 << 30
			id, created, err := h.PodID(ctx, cfg.Name, [16]byte{byte(i)})
			assert.NoError(t, err)
			cfg.ID = id
			p, err := h.JoinPod(ctx, cfg)
			if !assert.NoError(t, err) {
				return
			}
			heap, err := p.Grant(ctx, 100*mib)
			assert.NoError(t, err)
			pool, err := p.GrantPool(ctx, 33*mib)
			assert.NoError(t, err)
			window, err := h.Grant(ctx, extentBytes)
			assert.NoError(t, err)
			assert.False(t, p.layout.addresses().Overlaps(mem.Range{Base: uintptr(window), Size: extentBytes}))
			mu.Lock()
			defer mu.Unlock()
			if seats[p.Seat()], bases[p.Base()] = true, true; created {
				creators++
			}
			for _, r := range []mem.Range{{Base: uintptr(heap), Size: 100 * mib}, {Base: uintptr(pool), Size: 33 * mib}} {
				assert.True(t, mem.Range{Base: uintptr(p.Base()) + 2*mib, Size: 16<<30 - 2*mib}.Holds(r.Base, r.Size), r)
				assert.False(t, slices.ContainsFunc(all, r.Overlaps), r)
				all = append(all, r)
			}
		})
	}
	close(start)
	wg.Wait()
	require.Len(t, seats, podSeats)
	require.Len(t, bases, 1)
	require.Equal(t, 1, creators)
	awaitKeys(t, cli, extentPrefix, podSeats+2) // one for the pod, and one more because extent 0 is short

	h, cfg := join(t, cli, "late"), testPod()
	cfg.Bytes = 16 << 30
	cfg.ID, _, _ = h.PodID(ctx, cfg.Name, cfg.ID)
	_, err := h.JoinPod(ctx, cfg)
	require.ErrorIs(t, err, errs.Limit)
}

func TestARivalMayJoinAPodAtAnyStep(t *testing.T) {
	for step := range int32(6) { // a reading and a writing each of id, layout and seat
		cli := newHookedEtcd(t)
		a, b := join(t, cli, "a"), join(t, cli, "b")
		b.heaps.from[0] = 5 // so that it proposes another base
		var rival *Pod
		p, err := a.JoinPod(beforeTxn(t.Context(), step+1, func() { rival = joinPod(t, b, testPod()) }), testPod())
		require.NoError(t, err)
		require.Equal(t, rival.Base(), p.Base(), step)
		require.NotEqual(t, rival.Seat(), p.Seat(), step)
	}
}

func TestOneHostCreatesAPodsID(t *testing.T) {
	cli := newHookedEtcd(t)
	a, b := join(t, cli, "a"), join(t, cli, "b")
	id, created, err := a.PodID(beforeTxn(t.Context(), 2, func() { joinPod(t, b, testPod()) }), "rack", [16]byte{9})
	require.NoError(t, err)
	require.False(t, created)
	require.Equal(t, testPod().ID, id)
}

func TestJoinPodRefusesAndOverwritesNothing(t *testing.T) {
	cli := newEtcd(t)
	a, h := join(t, cli, "a"), join(t, cli, "b")
	p := joinPod(t, a, testPod())
	heap, pool, free := podGrant(t, p, 2*mib), podPool(t, p, 2*mib), mem.Range{Base: uintptr(p.Base()) + 64*mib, Size: 4 * mib}
	before := dump(t, cli, keyPrefix)
	for i, c := range []struct {
		kind   errs.Kind
		change func(*PodConfig)
	}{
		{errs.BadName, func(c *PodConfig) { c.Name = "" }},
		{errs.BadName, func(c *PodConfig) { c.Name = "a/b" }},
		{errs.Limit, func(c *PodConfig) { c.Align = 0 }},
		{errs.Limit, func(c *PodConfig) { c.Align, c.Bytes = 6*mib, 60*mib }},
		{errs.Limit, func(c *PodConfig) { c.Bytes = c.Align }},
		{errs.Limit, func(c *PodConfig) { c.Bytes += 4096 }},
		{errs.Limit, func(c *PodConfig) { c.Bytes = maxGrantBytes + c.Align }},
		{errs.Limit, func(c *PodConfig) { c.Seat = podSeats }},
		{errs.Denied, func(c *PodConfig) { c.ID[3]++ }},
		{errs.Denied, func(c *PodConfig) { c.Bytes *= 2 }},
		{errs.Denied, func(c *PodConfig) { c.Align *= 2 }},
		{errs.Denied, func(c *PodConfig) { c.Seat = p.Seat() }},
		{errs.Window, func(c *PodConfig) { c.Base = p.Base() + c.Align }},
		{errs.Window, func(c *PodConfig) { c.Base = uint64(window.End) - c.Align }},
		{errs.Window, func(c *PodConfig) { c.Name, c.Base = "other", p.Base() }},
		{errs.Window, func(c *PodConfig) { c.Name, c.Base = "other", grant(t, a, 1) }},
		{errs.Window, func(c *PodConfig) { c.Held = holds(heap) }},
		{errs.Window, func(c *PodConfig) { c.Held = holds(pool) }},
		{errs.Window, func(c *PodConfig) { c.Held = holds(free, free) }},
		{errs.Window, func(c *PodConfig) { c.Held = holds(mem.Range{Base: uintptr(p.Base()), Size: 1}) }},
		{errs.Window, func(c *PodConfig) { c.Held = holds(mem.Range{Base: free.Base, Size: 1<<64 - 1}) }},
		{errs.Window, func(c *PodConfig) { c.Held, c.Pools = holds(free), []mem.Range{free} }},
		{errs.Window, func(c *PodConfig) { c.Pools = []mem.Range{heap} }},
		{errs.Window, func(c *PodConfig) { c.Pools = []mem.Range{{}} }},
		{errs.Denied, func(c *PodConfig) { c.Seat = 7 }}, // it has another by now
	} {
		cfg := testPod()
		c.change(&cfg)
		_, err := h.JoinPod(t.Context(), cfg)
		require.ErrorIs(t, err, c.kind, i)
		require.Subset(t, dump(t, cli, keyPrefix), before, i)
	}
	require.Len(t, dump(t, cli, podPrefix+"other/"), 1)
	_, err := a.JoinPod(t.Context(), testPod())
	require.ErrorIs(t, err, errs.Busy)
}

func TestADeviceCanBeGrantedWhole(t *testing.T) {
	for _, l := range []layout{
		{0, 4 * mib, 2 * mib}, {0, 2050 * mib, 2 * mib}, {0, 2052 * mib, 2 * mib}, {0, 3 << 30, 1 << 30},
		{uint64(poolIn(7).Base) + 1<<30, maxGrantBytes, 1 << 30},
	} {
		cli, cfg := newEtcd(t), testPod()
		cfg.Base, cfg.Bytes, cfg.Align = l.base, l.bytes, l.align
		h := join(t, cli, "a")
		p := joinPod(t, h, cfg)
		require.Zero(t, p.Base()%l.align)
		p.Release(uint64(podGrant(t, p, 1).Base)) // leaves a spare in the way
		whole := podGrant(t, p, l.bytes-l.align)
		require.Equal(t, p.Base()+l.align, uint64(whole.Base))
		_, err := p.Grant(t.Context(), 1)
		require.ErrorIs(t, err, errs.Full)
		require.ErrorContains(t, err, fmt.Sprintf("%d of %[1]d extents", p.heaps.count()))
		_, err = p.GrantPool(t.Context(), 1<<64-1)
		require.ErrorIs(t, err, errs.Full)

		p.Release(uint64(whole.Base))
		require.NoError(t, p.ReleasePool(t.Context(), podPool(t, p, l.bytes-l.align)))
		podGrant(t, p, 1)
		p.Release(uint64(whole.Base))
		require.NoError(t, h.Close())
		require.Empty(t, dump(t, cli, devicePrefix))
	}
}

func TestAGrantThatLosesARaceHalfWayLeavesNothing(t *testing.T) {
	cli := newHookedEtcd(t)
	a, b := joinPod(t, join(t, cli, "a"), testPod()), joinPod(t, join(t, cli, "b"), testPod())
	freeze(t, a.host)
	var rival mem.Range
	ctx := beforeTxn(t.Context(), 2, func() { rival = podGrant(t, b, 2*mib) })
	fresh, err := a.host.takeExtents(ctx, &a.heaps, 400*mib)
	require.NoError(t, err)
	require.Equal(t, rival.End(), a.heaps.addresses(fresh[0]).Base)
	require.Len(t, dump(t, cli, devicePrefix), 201)
}

func TestChurnInAPodNeedsNoEtcd(t *testing.T) {
	h := join(t, newEtcd(t), "a")
	p := joinPod(t, h, testPod())
	churn := func() {
		for _, r := range []mem.Range{podGrant(t, p, 32*mib), podGrant(t, p, 32*mib), podGrant(t, p, 1)} {
			p.Release(uint64(r.Base))
		}
	}
	churn()
	freeze(t, h)
	for range 100 {
		churn()
	}
}

func TestSeatsAndHeldGrantsLastAcrossRuns(t *testing.T) {
	cli, cfg := newEtcd(t), testPod()
	witness := join(t, cli, "w")
	other, old := joinPod(t, witness, cfg), joinPod(t, join(t, cli, "a"), cfg)
	kept := podGrant(t, old, 3*mib)
	podGrant(t, old, 200*mib)
	require.NoError(t, old.host.Close())
	require.False(t, awaitHost(t, witness, "a", isDown).Left)

	cfg.Held = func(seat int) []mem.Range {
		require.Equal(t, old.Seat(), seat)
		return []mem.Range{kept}
	}
	p := joinPod(t, join(t, cli, "a"), cfg)
	require.Len(t, dump(t, cli, devicePrefix), 2)
	require.Equal(t, kept.Base+4*mib, podGrant(t, other, 1).Base)
	p.Release(uint64(kept.Base))
	require.NoError(t, p.host.Close())
	require.ErrorIs(t, other.Vacate(t.Context(), awaitHost(t, witness, "a", hasLeft)), errs.Busy)
}

func TestAnyHostFreesAPodsPools(t *testing.T) {
	cli, ctx := newEtcd(t), t.Context()
	a, b := joinPod(t, join(t, cli, "a"), testPod()), joinPod(t, join(t, cli, "b"), testPod())
	first, kept := podPool(t, a, 300*mib), podPool(t, a, 3*mib)
	podPool(t, a, 400*mib)
	heap := podGrant(t, b, 1)
	require.NoError(t, a.host.Close())

	require.ErrorIs(t, b.ReleasePool(ctx, mem.Range{Base: first.Base + 4096, Size: 1}), errs.Window)
	require.ErrorIs(t, b.SweepPools(ctx, []mem.Range{{}}), errs.Window)
	require.NoError(t, b.ReleasePool(ctx, heap))
	require.NoError(t, b.ReleasePool(ctx, first))
	require.Len(t, dump(t, cli, devicePrefix), 2+200+1)
	require.NoError(t, b.SweepPools(ctx, []mem.Range{kept}))
	require.NoError(t, b.host.exchange(ctx, b.host.reconcile))
	require.Len(t, dump(t, cli, devicePrefix), 2+1)
}

func TestOnlyVacateFreesADevicesExtents(t *testing.T) {
	cli, ctx := newEtcd(t), t.Context()
	h, b := join(t, cli, "a"), join(t, cli, "b")
	p, dead := joinPod(t, h, testPod()), joinPod(t, b, testPod())
	podPool(t, dead, 1)
	vacated := dump(t, cli, podPrefix)
	delete(vacated, dead.keys.seat(dead.Seat()))
	podGrant(t, dead, 300*mib)
	before := dump(t, cli, podPrefix)

	require.ErrorIs(t, p.Vacate(ctx, awaitHost(t, h, "b", isLive)), errs.Busy)
	info, thaw := lapse(t, b, h)
	require.ErrorIs(t, p.Vacate(ctx, info), errs.Busy)
	require.NoError(t, h.Remove(ctx, info))
	require.False(t, awaitHost(t, h, "b", func(info HostInfo) bool { return isDown(info) && info.Extents == 0 }).Left)
	require.Equal(t, before, dump(t, cli, podPrefix))

	for range 2 {
		require.NoError(t, p.Vacate(ctx, info))
	}
	awaitHost(t, h, "b", isUnknown)
	thaw()
	await(t, b.isEvicted)
	_, err := dead.Grant(ctx, 1)
	require.ErrorIs(t, err, errs.Denied)
	require.Equal(t, vacated, dump(t, cli, podPrefix))
}

func TestAPodOutlivesEtcdsData(t *testing.T) {
	cli, cfg := newEtcd(t), testPod()
	a, b := joinPod(t, join(t, cli, "a"), cfg), joinPod(t, join(t, cli, "b"), cfg)
	freed, heap, pool := podPool(t, b, 1), podGrant(t, b, 200*mib), podPool(t, a, 300*mib)
	require.NoError(t, a.ReleasePool(t.Context(), freed))
	require.NoError(t, a.host.Close())
	awaitHost(t, b.host, "a", hasLeft)
	want := dump(t, cli, podPrefix)
	delete(want, a.keys.seat(a.Seat()))

	wipe(t, cli)
	await(t, func() bool { return maps.Equal(want, dump(t, cli, podPrefix)) })
	awaitKeys(t, cli, extentPrefix, 2)

	cli = newEtcd(t)
	cfg.Base, cfg.Seat, cfg.Held, cfg.Pools = b.Base(), b.Seat(), holds(heap), []mem.Range{pool}
	joinPod(t, join(t, cli, "b"), cfg)
	require.Equal(t, want, dump(t, cli, podPrefix))
}
