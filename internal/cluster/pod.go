package cluster

import (
	"context"
	"errors"
	"slices"
	"strings"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
)

const (
	// A host keeps empty device extents for spareGrants of its largest grant, so
	// that connections come and go without etcd, but at most 1/spareShare of the
	// device.
	spareGrants = 4
	spareShare  = 16
)

// Pod is this host's membership of a group of hosts that share a device. It ends
// with its Host, and is safe for many goroutines.
type Pod struct {
	host   *Host
	name   string
	keys   podKeys
	id     [16]byte
	layout layout
	seat   int

	window account // the pod's extents of the window
	heaps  account // this host's extents of the device

	// pools is the device extents of the pod's pools, which any host may change.
	// Only its held is used: what to restore if etcd loses its data. That is
	// current as of revision in epoch. All three are guarded by Host.mu.
	pools    account
	epoch    string
	revision int64
}

// Base returns the address of the device's first byte.
func (p *Pod) Base() uint64 { return p.layout.base }

// Seat returns this host's number in the pod, from 0 to 15. It lasts until Vacate.
func (p *Pod) Seat() int { return p.seat }

// Grant returns the address of size bytes of the device that no other grant
// overlaps. It is a multiple of the device's alignment.
func (p *Pod) Grant(ctx context.Context, size uint64) (addr uint64, err error) {
	if err := p.checkSize(size); err != nil {
		return 0, err
	}
	h, a, whole := p.host, &p.heaps, mem.AlignUp(uintptr(size), uintptr(p.layout.align))
	if addr, err = h.grant(ctx, a, whole); err != nil {
		return 0, during(err, "finding %d bytes in pod %q", size, p.name)
	}
	wanted := spareGrants * int((whole+a.unit-1)/a.unit)
	h.mu.Lock()
	defer h.mu.Unlock()
	a.spare = max(a.spare, 1, min(wanted, int(a.count())/spareShare))
	return addr, nil
}

func (p *Pod) checkSize(size uint64) error {
	if size == 0 {
		return errs.Limit.Errorf("0 bytes of pod %q; ask for at least 1", p.name)
	}
	if usable := uint64(p.heaps.usable.Size); size > usable {
		return errs.Full.Errorf("%d bytes of pod %q, whose device has %d after its header; ask for less", size, p.name, usable)
	}
	return nil
}

// Release ends the grant at addr, which came from Grant or from Held. Call it
// only when no process on any host can still map it. It does not wait for etcd.
func (p *Pod) Release(addr uint64) {
	p.host.mu.Lock()
	defer p.host.mu.Unlock()
	p.host.settle(&p.heaps, addr, p.heaps.release(uintptr(addr)))
}

// GrantPool is [Pod.Grant] for whole device extents that belong to the pod, and
// so outlast this host. After an error some may stay taken until SweepPools.
func (p *Pod) GrantPool(ctx context.Context, size uint64) (addr uint64, err error) {
	if err := p.checkSize(size); err != nil {
		return 0, err
	}
	err = p.changePools(ctx, func(ctx context.Context) error {
		fresh, err := p.host.takeMakingRoom(ctx, &p.pools, &p.heaps, uintptr(size))
		if err == nil {
			addr = uint64(p.pools.addresses(fresh[0]).Base)
		}
		return err
	})
	if err != nil {
		return 0, during(err, "finding %d bytes for a pool in pod %q", size, p.name)
	}
	return addr, nil
}

// ReleasePool frees the extents of the pool at r, whichever host made it. Call
// it once, when the pool is gone from the device and no process can still map
// it: a second call could free a later pool. SweepPools finishes one that fails.
func (p *Pod) ReleasePool(ctx context.Context, r mem.Range) error {
	if err := p.checkPool(r); err != nil {
		return err
	}
	pool := p.pools.covering(r)
	return during(p.deletePools(ctx, func(e extent) bool { return pool[e] }), "freeing the pool at %v in pod %q", r, p.name)
}

// SweepPools frees the extents of the pod's pools that overlap none of keep. The
// caller holds a lock that keeps every host of the pod from making a pool.
func (p *Pod) SweepPools(ctx context.Context, keep []mem.Range) error {
	for _, r := range keep {
		if err := p.checkPool(r); err != nil {
			return err
		}
	}
	kept := p.pools.covering(keep...)
	return during(p.deletePools(ctx, func(e extent) bool { return !kept[e] }), "sweeping the pools of pod %q", p.name)
}

// checkPool returns an error unless GrantPool could have returned r.
func (p *Pod) checkPool(r mem.Range) error {
	if g := p.pools.grid; !g.fits(r, 1) || (r.Base-g.origin)%g.unit != 0 {
		return errs.Window.Errorf("%v cannot be a pool of pod %q, which has %v in extents of %d bytes; check the device", r, p.name, g.usable, g.unit)
	}
	return nil
}

func (p *Pod) deletePools(ctx context.Context, chosen func(extent) bool) error {
	return p.changePools(ctx, func(ctx context.Context) error { return p.host.deleteExtents(ctx, &p.pools, chosen) })
}

// changePools runs f between two readings of the pools, so that it neither
// misses what another host has just freed nor is missed by a restoring.
func (p *Pod) changePools(ctx context.Context, f func(context.Context) error) error {
	return p.host.exchange(ctx, func(ctx context.Context) error {
		if err := p.syncPools(ctx); err != nil {
			return err
		}
		if err := f(ctx); err != nil {
			return err
		}
		return p.syncPools(ctx)
	})
}

// syncPools learns the pools' extents from etcd, after restoring them if etcd
// has lost its data since they were last learnt. It needs the turn.
func (p *Pod) syncPools(ctx context.Context) error {
	h := p.host
	for {
		v, err := h.snapshot(ctx)
		if err != nil {
			return err
		}
		h.mu.Lock()
		current, held := p.noticePools(v), p.pools.held
		h.mu.Unlock()
		if current {
			return nil
		}
		if err := h.register(ctx); err != nil {
			return err
		}
		clash := h.restoreExtents(ctx, &p.pools, held)
		if clash != nil && !errors.Is(clash, errs.Window) {
			return clash
		}
		h.mu.Lock()
		p.epoch, p.revision = h.epoch, 0
		h.mu.Unlock()
		if clash != nil {
			return clash
		}
	}
}

// noticePools learns the pools' extents from v, with Host.mu held. It returns
// false if v is of another epoch.
func (p *Pod) noticePools(v *view) bool {
	if p.epoch == "" || v.value(v.keys.epoch()) != p.epoch {
		return false
	}
	if v.revision > p.revision {
		p.revision = v.revision
		value := p.pools.owner.String()
		for e := range p.pools.count() {
			p.pools.held[e] = v.value(e.key(p.pools.prefix)) == value
		}
	}
	return true
}

// Vacate frees the device extents and the seat of a host that has been evicted.
// Call it only when no surviving process can still map those extents. The error
// is of kind Busy if the host is not evicted, or as for [Host.Evict].
func (p *Pod) Vacate(ctx context.Context, host HostInfo) error {
	inPod := func(key string, _ owner) bool { return strings.HasPrefix(key, string(p.keys)) }
	err := p.host.exchange(ctx, func(ctx context.Context) error { return p.host.strip(ctx, host, inPod) })
	return during(err, "vacating %s from pod %q", hostName(host.ID, host.Label), p.name)
}

// PodMembers returns the hosts that have a seat in a pod, by etcd's word and not the cache's.
func (h *Host) PodMembers(ctx context.Context, name string) (list []HostInfo, err error) {
	err = h.exchange(ctx, func(ctx context.Context) error {
		v, err := h.snapshot(ctx)
		if err == nil {
			list = slices.DeleteFunc(v.hosts(), func(s HostInfo) bool { return s.Pod != name })
		}
		return err
	})
	return list, during(err, "listing the hosts of pod %q", name)
}
