package cluster

import (
	"context"
	"fmt"
	"slices"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
)

const maxPoolBytes = 1 << 40

// conflict is a pool given to Join that cannot be used.
type conflict struct {
	base uintptr
	why  error
}

// GrantPool is [Host.Grant] for addresses that last across runs, for as long as
// each [Join] is given them. size is a multiple of 2 MiB, at most 1 TiB.
func (h *Host) GrantPool(ctx context.Context, size uint64) (base uint64, err error) {
	return h.grantPool(ctx, size)
}

func (h *Host) grantPool(ctx context.Context, size uint64, avoid ...mem.Range) (base uint64, err error) {
	if size == 0 || size > maxPoolBytes || size%grantAlign != 0 {
		return 0, errs.Limit.Errorf("a pool of %d bytes; ask for a multiple of 2 MiB, from 2 MiB to 1 TiB", size)
	}
	if base, err = h.grant(ctx, &h.pools, uintptr(size), avoid...); err != nil {
		return 0, fmt.Errorf("finding addresses for a pool of %d bytes: %w", size, err)
	}
	return base, nil
}

// PlacePools is GrantPool for pools that have had addresses elsewhere. Each keeps
// its own if they are free, and otherwise gets some that none of them had. After
// an error nothing is granted.
func (h *Host) PlacePools(ctx context.Context, pools []mem.Range) (bases []uint64, err error) {
	for i, r := range pools {
		if !grantable(r) || r.Size > maxPoolBytes || slices.ContainsFunc(pools[:i], r.Overlaps) {
			return nil, errs.Window.Errorf("no pool can have had the addresses %v", r)
		}
	}
	for _, r := range pools {
		base := uint64(r.Base)
		kept, err := h.claimPool(ctx, r)
		if err == nil && !kept {
			base, err = h.grantPool(ctx, uint64(r.Size), pools...)
		}
		if err != nil {
			for _, base := range bases {
				h.ReleasePool(base)
			}
			return nil, err
		}
		bases = append(bases, base)
	}
	return bases, nil
}

// scatteredExtents is how many extents a host's pools may hold, beyond twice what
// they fill, in order to keep addresses. Without it, a few small pools could take the window.
const scatteredExtents = 8

// claimPool grants r if it is free.
func (h *Host) claimPool(ctx context.Context, r mem.Range) (kept bool, err error) {
	a := &h.pools
	// lacking returns the extents to take first, and whether that may be done.
	lacking := func(vacant func(extent) bool) (fresh []extent, ok bool) {
		h.mu.Lock()
		defer h.mu.Unlock()
		held, granted := uintptr(0), r.Size
		for _, size := range a.grants {
			granted += size
		}
		for e := range a.count() {
			if a.held[e] {
				held++
			} else if a.addresses(e).Overlaps(r) {
				fresh = append(fresh, e)
			}
		}
		return fresh, held+uintptr(len(fresh)) <= scatteredExtents+2*granted/extentBytes &&
			!slices.ContainsFunc(fresh, func(e extent) bool { return !vacant(e) })
	}
	claim := func(fresh []extent) error {
		h.mu.Lock()
		defer h.mu.Unlock()
		for _, e := range fresh {
			a.add(e)
		}
		if kept = h.stopped == nil && a.claim(r); !kept && a.shed(a.spare) {
			h.repair.post()
		}
		return h.stopped
	}
	if fresh, ok := lacking(func(extent) bool { return true }); len(fresh) == 0 || !ok {
		err = claim(nil)
		return kept, err
	}
	err = h.exchange(ctx, func(ctx context.Context) error {
		taken, err := h.listExtents(ctx, a)
		if err != nil {
			return err
		}
		fresh, ok := lacking(func(e extent) bool { return h.vacant(a, taken, e) })
		if ok {
			ok, err = h.putExtents(ctx, a, fresh)
		}
		if err != nil {
			h.repair.post()
		} else if ok {
			err = claim(fresh)
		}
		return err
	})
	return kept, err
}

// ReleasePool ends the grant of the pool at base, which came from GrantPool or
// was given to Join, conflicting or not. Call it only when the pool is gone from
// the data directory and no process can still map it. It does not wait for etcd.
func (h *Host) ReleasePool(base uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	i := h.findConflict(base)
	if i >= 0 {
		h.conflicts = slices.Delete(h.conflicts, i, i+1)
		h.pools.blocked = slices.Delete(h.pools.blocked, i, i+1)
	}
	h.settle(&h.pools, base, i >= 0 || h.pools.release(uintptr(base)))
}

// Conflict returns why the pool at base, one given to Join, cannot be used, or
// nil. The error is of kind Window. It stands until the pool is released, even
// if its cause goes.
func (h *Host) Conflict(base uint64) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if i := h.findConflict(base); i >= 0 {
		return h.conflicts[i].why
	}
	return nil
}

func (h *Host) findConflict(base uint64) int {
	return slices.IndexFunc(h.conflicts, func(c conflict) bool { return c.base == uintptr(base) })
}

// adoptPools makes the pools' account, and etcd, agree with the data directory.
// It takes what it can of a conflicting pool's extents too, so that the pool
// loses no more of them. No other goroutine has the Host yet.
func (h *Host) adoptPools(ctx context.Context, pools []mem.Range) error {
	pools = slices.SortedFunc(slices.Values(pools), byBase)
	wanted := windowGrid.covering(slices.DeleteFunc(slices.Clone(pools), func(r mem.Range) bool { return !grantable(r) })...)
	taken, err := h.takeAbsent(ctx, &h.pools, wanted)
	if err != nil {
		return err
	}
	for e, t := range taken {
		if wanted[e] && t.owner == h.pools.owner {
			h.pools.add(e)
		}
	}
	for i, r := range pools {
		why := h.checkPool(ctx, pools, i, taken)
		if why == nil {
			h.pools.grantAt(r)
			continue
		}
		h.conflicts = append(h.conflicts, conflict{r.Base, why})
		if !grantable(r) {
			// Its size means nothing, but its base must name no other pool.
			r = mem.Range{Base: r.Base &^ (grantAlign - 1), Size: grantAlign}
		}
		h.pools.blocked = append(h.pools.blocked, r)
	}
	h.adopted = true
	return h.returnExtents(ctx, &h.pools)
}

// grantable reports whether r could be a grant.
func grantable(r mem.Range) bool { return windowGrid.fits(r, grantAlign) }

// checkPool returns why pools[i] cannot have its addresses, or nil.
func (h *Host) checkPool(ctx context.Context, pools []mem.Range, i int, taken map[extent]tenure) error {
	r := pools[i]
	if !grantable(r) {
		return errs.Window.Errorf("the pool at %v is not whole 2 MiB pages of the address window; restore it from a backup, or remove it", r)
	}
	for j, other := range pools {
		if j != i && grantable(other) && other.Overlaps(r) {
			return errs.Window.Errorf("the pool at %v overlaps this host's pool at %v; move one out of the data directory and restart the daemon", r, other)
		}
	}
	for e := range extentCount {
		if o := taken[e].owner; o != h.pools.owner && windowGrid.addresses(e).Overlaps(r) {
			return errs.Window.Errorf("the pool at %v has addresses held by %s", r, h.describe(ctx, o))
		}
	}
	return nil
}
