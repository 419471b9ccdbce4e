package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/dustin/go-humanize"
	clientv3 "go.etcd.io/etcd/client/v3"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
)

// account is the extents of one grid that etcd records under one owner. A Host
// has two, its run's and its pools', and three more for each pod.
type account struct {
	owner  owner
	prefix string   // of the grid's keys
	from   []extent // where to look for vacant extents, in order

	// Guarded by Host.mu.
	spare int // empty extents to keep
	space
}

func newAccount(o owner, prefix string, g grid, from ...extent) account {
	return account{owner: o, prefix: prefix, from: from, space: space{grid: g}}
}

func (h *Host) grant(ctx context.Context, a *account, size uintptr, avoid ...mem.Range) (base uint64, err error) {
	if base, err = h.grantHeld(a, size, nil, avoid...); base != 0 || err != nil {
		return base, err
	}
	err = h.exchange(ctx, func(ctx context.Context) (err error) {
		// The exchange that this one waited for may have made room.
		if base, err = h.grantHeld(a, size, nil, avoid...); base != 0 || err != nil {
			return err
		}
		fresh, err := h.takeMakingRoom(ctx, a, a, size, avoid...)
		if err != nil {
			return err
		}
		base, err = h.grantHeld(a, size, fresh, avoid...)
		return err
	})
	return base, err
}

// grantHeld adds fresh to a's extents and grants from them, in one step so that
// nothing takes the room between. It returns 0 if there is none.
func (h *Host) grantHeld(a *account, size uintptr, fresh []extent, avoid ...mem.Range) (uint64, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.stopped != nil {
		return 0, h.stopped
	}
	for _, e := range fresh {
		a.add(e)
	}
	base, _ := a.grant(size, avoid...)
	return uint64(base), nil
}

// settle follows the release of base from a, with mu held.
func (h *Host) settle(a *account, base uint64, found bool) {
	if !found {
		h.log.Error("released addresses that are not granted", "base", fmt.Sprintf("%#x", base))
	} else if a.shed(a.spare) {
		h.repair.post()
	}
}

// tenure is one holding of an extent, as etcd records it.
type tenure struct {
	owner    owner
	revision int64
}

// listExtents returns the taken extents of a's grid, whoever has them.
func (h *Host) listExtents(ctx context.Context, a *account) (map[extent]tenure, error) {
	resp, err := h.cli.Get(ctx, a.prefix, clientv3.WithPrefix())
	if err != nil {
		return nil, err
	}
	taken := make(map[extent]tenure, len(resp.Kvs))
	for _, kv := range resp.Kvs {
		e, ok := parseExtentKey(string(kv.Key), a.prefix, a.count())
		if !ok {
			return nil, errs.Protocol.Errorf("etcd key %q is not an extent; delete it, and keep other programs out of %s", kv.Key, h.keys)
		}
		taken[e] = tenure{parseOwner(kv.Value), kv.ModRevision}
	}
	return taken, nil
}

// takeMakingRoom is takeExtents, but gives up the empty extents of spares before
// it reports a full grid.
func (h *Host) takeMakingRoom(ctx context.Context, a, spares *account, size uintptr, avoid ...mem.Range) ([]extent, error) {
	fresh, err := h.takeExtents(ctx, a, size, avoid...)
	if !errors.Is(err, errs.Full) {
		return fresh, err
	}
	h.mu.Lock()
	spares.shed(0)
	h.mu.Unlock()
	if err := h.returnExtents(ctx, spares); err != nil {
		h.repair.post()
		return nil, err
	}
	return h.takeExtents(ctx, a, size, avoid...)
}

// takeExtents takes for a adjacent extents with room for size bytes. It tries
// again only when it has lost a race, and ctx bounds the tries.
func (h *Host) takeExtents(ctx context.Context, a *account, size uintptr, avoid ...mem.Range) ([]extent, error) {
	for {
		fresh, err := h.chooseExtents(ctx, a, size, avoid...)
		if err != nil {
			return nil, err
		}
		if won, err := h.putExtents(ctx, a, fresh); err != nil {
			h.repair.post()
			return nil, err
		} else if won {
			return fresh, nil
		}
	}
}

// vacant reports whether e may be taken, with mu held. It passes over the extents
// that this Host knows to be in use even when etcd has them vacant. Those of a
// conflicting pool are among them, so that the pool can be used after the next Join.
func (h *Host) vacant(a *account, taken map[extent]tenure, e extent) bool {
	_, ok := taken[e]
	return !ok && (a.grid != windowGrid || !h.shunned[e]) &&
		!slices.ContainsFunc(h.accountsUnder(a.prefix), func(k *account) bool { return k.held[e] || k.blocks(e) })
}

func (h *Host) chooseExtents(ctx context.Context, a *account, size uintptr, avoid ...mem.Range) ([]extent, error) {
	taken, err := h.listExtents(ctx, a)
	if err != nil {
		return nil, err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	vacant := func(e extent) bool {
		return h.vacant(a, taken, e) && !slices.ContainsFunc(avoid, a.addresses(e).Overlaps)
	}
	for _, from := range a.from {
		if fresh := a.findVacant(vacant, size, from); fresh != nil {
			return fresh, nil
		}
	}
	what := "the pod's device"
	if a.grid == windowGrid {
		what = "the address window"
	}
	return nil, errs.Full.Errorf("%s has no gap of %d bytes (%d of %d extents of %s are taken); close connections or use smaller heaps",
		what, size, len(taken), a.count(), humanize.IBytes(uint64(a.unit)))
}

// accountsUnder returns the accounts of one grid, with mu held.
func (h *Host) accountsUnder(prefix string) []*account {
	all := []*account{&h.heaps, &h.pools}
	for _, p := range h.pods {
		all = append(all, &p.window, &p.heaps, &p.pools)
	}
	return slices.DeleteFunc(all, func(a *account) bool { return a.prefix != prefix })
}

// takings returns the transaction that records extents as a's.
func (a *account) takings(extents []extent) (conditions []clientv3.Cmp, ops []clientv3.Op) {
	for _, e := range extents {
		conditions = append(conditions, absent(e.key(a.prefix)))
		ops = append(ops, clientv3.OpPut(e.key(a.prefix), a.owner.String()))
	}
	return conditions, ops
}

// putExtents records all of extents as a's, or none if one is taken. After an
// error it may have recorded some.
func (h *Host) putExtents(ctx context.Context, a *account, extents []extent) (won bool, err error) {
	var written []version
	for batch := range slices.Chunk(extents, maxTxnKeys) {
		conditions, ops := a.takings(batch)
		revision, err := h.commit(ctx, conditions, ops...)
		if err != nil {
			return false, err
		}
		if revision == 0 {
			_, err := h.deleteSeen(ctx, nil, written...)
			return false, err
		}
		for _, e := range batch {
			written = append(written, version{e.key(a.prefix), revision})
		}
	}
	return true, nil
}

// missing returns those of wanted that are not taken.
func missing(wanted extentSet, taken map[extent]tenure) (extents []extent) {
	for e := range extent(maxExtents) {
		if _, ok := taken[e]; wanted[e] && !ok {
			extents = append(extents, e)
		}
	}
	return extents
}

// takeAbsent takes for a those of wanted that nobody holds, and returns a
// listing that has all of wanted. It never undoes a taking, on which another
// host that restores the same pod may rely.
func (h *Host) takeAbsent(ctx context.Context, a *account, wanted extentSet) (map[extent]tenure, error) {
	for {
		taken, err := h.listExtents(ctx, a)
		if err != nil {
			return nil, err
		}
		extents := missing(wanted, taken)
		if len(extents) == 0 {
			return taken, nil
		}
		for batch := range slices.Chunk(extents, maxTxnKeys) {
			if _, err := h.putExtents(ctx, a, batch); err != nil {
				return nil, err
			}
		}
	}
}

func (h *Host) heldBy(a *account) extentSet {
	h.mu.Lock()
	defer h.mu.Unlock()
	return a.held
}

// restoreExtents makes a the owner of wanted, where etcd has no other.
func (h *Host) restoreExtents(ctx context.Context, a *account, wanted extentSet) error {
	if wanted == (extentSet{}) {
		return nil
	}
	taken, err := h.takeAbsent(ctx, a, wanted)
	if err != nil {
		return err
	}
	return h.checkOwner(ctx, a, wanted, taken)
}

// checkOwner returns an error of kind Window if one of wanted is another's than a's.
func (h *Host) checkOwner(ctx context.Context, a *account, wanted extentSet, taken map[extent]tenure) error {
	for e := range a.count() {
		if t, ok := taken[e]; ok && wanted[e] && t.owner != a.owner {
			return errs.Window.Errorf("%s needs %v, which etcd gives to %s; stop one of the two, and restart this daemon",
				h.describe(ctx, a.owner), a.addresses(e), h.describe(ctx, t.owner))
		}
	}
	return nil
}

// returnExtents deletes the keys of a's owner, except those of extents a holds.
func (h *Host) returnExtents(ctx context.Context, a *account) error {
	held := h.heldBy(a)
	return h.deleteExtents(ctx, a, func(e extent) bool { return !held[e] })
}

// deleteExtents deletes the keys of the chosen among the extents of a's owner.
func (h *Host) deleteExtents(ctx context.Context, a *account, chosen func(extent) bool) error {
	taken, err := h.listExtents(ctx, a)
	if err != nil {
		return err
	}
	var seen []version
	for e, t := range taken {
		if t.owner == a.owner && chosen(e) {
			seen = append(seen, version{e.key(a.prefix), t.revision})
		}
	}
	_, err = h.deleteSeen(ctx, nil, seen...)
	return err
}
