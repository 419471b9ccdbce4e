package cluster

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
)

// spareExtents is how many empty extents a run keeps, so that a connection
// that comes and goes at the edge of an extent does not go to etcd each time.
const spareExtents = 1

// Grant returns the base of size bytes of addresses that no other grant in the
// cluster overlaps. The base is a multiple of 2 MiB; size is at most 4 TiB.
func (h *Host) Grant(ctx context.Context, size uint64) (base uint64, err error) {
	if size == 0 || size > maxGrantBytes {
		return 0, errs.Limit.Errorf("a heap of %d bytes; ask for 1 to %d", size, uint64(maxGrantBytes))
	}
	if base, err = h.grant(ctx, &h.heaps, mem.AlignUp(uintptr(size), grantAlign)); err != nil {
		return 0, fmt.Errorf("finding addresses for a heap of %d bytes: %w", size, err)
	}
	return base, nil
}

// Release ends the grant at base. Call it only when no process can still map
// those addresses. It does not wait for etcd.
func (h *Host) Release(base uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.settle(&h.heaps, base, h.heaps.release(uintptr(base)))
}

// Holds reports whether any of r is in an extent of this run, or of this host's pools or pods.
func (h *Host) Holds(r mem.Range) bool {
	touched := windowGrid.covering(r)
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, a := range h.accountsUnder(h.heaps.prefix) {
		for e := range windowGrid.count() {
			if touched[e] && a.held[e] {
				return true
			}
		}
	}
	return false
}

// Leftovers returns the earlier runs of this host that still hold addresses.
func (h *Host) Leftovers(ctx context.Context) (runs []string, err error) {
	err = h.exchange(ctx, func(ctx context.Context) error {
		taken, err := h.listExtents(ctx, &h.heaps)
		for _, t := range taken {
			if t.owner.host == h.self.host && t.owner != h.self && t.owner != h.pools.owner && t.owner.run != podRun {
				runs = append(runs, t.owner.run)
			}
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("listing earlier runs: %w", err)
	}
	slices.Sort(runs)
	return slices.Compact(runs), nil
}

// restoreEarlier takes, for the earlier runs that etcd does not know, those of their
// extents that are vacant. This run takes none of the others either. It needs the turn.
func (h *Host) restoreEarlier(ctx context.Context) error {
	for run, ranges := range h.earlier {
		a := new(newAccount(owner{run, h.self.host}, h.heaps.prefix, windowGrid))
		taken, err := h.listExtents(ctx, a)
		if err != nil {
			return err
		}
		if slices.ContainsFunc(slices.Collect(maps.Values(taken)), func(t tenure) bool { return t.owner == a.owner }) {
			continue
		}
		wanted := a.covering(ranges...)
		if taken, err = h.takeAbsent(ctx, a, wanted); err != nil {
			return err
		}
		h.mu.Lock()
		for e, t := range taken {
			h.shunned[e] = h.shunned[e] || wanted[e] && t.owner != a.owner
		}
		h.mu.Unlock()
	}
	return nil
}

// Forget returns the addresses of an earlier run of this host to the cluster.
// Call it only when no process can still map any of them.
func (h *Host) Forget(ctx context.Context, run string) error {
	if run == h.self.run {
		return errs.Denied.Errorf("run %s is the current one; release its grants and close it instead", run)
	}
	if run == poolsRun || run == podRun {
		return errs.Denied.Errorf("%q is not a run; forget only what Leftovers returns", run)
	}
	err := h.exchange(ctx, func(ctx context.Context) error {
		delete(h.earlier, run)
		return h.returnExtents(ctx, new(newAccount(owner{run, h.self.host}, h.heaps.prefix, windowGrid)))
	})
	if err != nil {
		return fmt.Errorf("forgetting run %s: %w", run, err)
	}
	return nil
}

// joins makes each Host of one process start its search at another extent.
// Private daemons, one for each test, have an etcd each but share the process's
// window, where an earlier test may have left a heap mapped.
var joins atomic.Uint32

func nextSearchStart() extent { return extent((joins.Add(1) - 1) % uint32(extentCount)) }

// lastingSearch is where pools and pods look for extents. It starts in the
// window's upper half, away from where runs start, so that a host that joins an
// emptied etcd does not take theirs for heaps. It leaves out extent 0, which is
// too short for four 16 GiB pools and not aligned for a device.
func lastingSearch(start extent) []extent {
	const half = extentCount / 2
	return []extent{half + start%half, 1}
}
