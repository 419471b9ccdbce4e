package cluster

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"slices"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
)

const podSeats = 16

// PodConfig describes a pod's device, as this host finds it.
type PodConfig struct {
	// Name is like a channel's, without "/".
	Name string

	// ID and Base come from the device's header. Base is 0 if the device is new.
	ID   [16]byte
	Base uint64

	// Bytes is the device's usable size, a multiple of Align and at most 4 TiB.
	// Align is a power of two from 2 MiB to 1 GiB. The first Align bytes are the
	// header, and are never granted.
	Bytes, Align uint64

	// Held returns this host's grants of earlier runs that are still in use. Its
	// other device extents are freed. A nil Held stands for none.
	Held func(seat int) []mem.Range

	// Pools are the pod's pools.
	Pools []mem.Range

	// Seat is the seat that the device says this host has, or -1.
	Seat int
}

func checkPodName(name string) error {
	if strings.Contains(name, "/") {
		return errs.BadName.Errorf(`the pod's name %.32q contains "/"; use a name like "rack1"`, name)
	}
	return CheckName(name)
}

// PodID returns the id that the cluster has for the device of the pod name. If
// it has none, it records fresh, and created is true for this caller alone.
func (h *Host) PodID(ctx context.Context, name string, fresh [16]byte) (id [16]byte, created bool, err error) {
	if err := checkPodName(name); err != nil {
		return id, false, err
	}
	err = h.exchange(ctx, func(ctx context.Context) (err error) {
		id, created, err = h.podID(ctx, h.keys.pod(name), fresh)
		return err
	})
	return id, created, during(err, "finding the id of pod %q", name)
}

func (h *Host) podID(ctx context.Context, keys podKeys, fresh [16]byte) (id [16]byte, created bool, err error) {
	for {
		kvs, err := h.read(ctx, keys.id())
		if err != nil {
			return id, false, err
		}
		if kvs[0] != nil {
			raw, err := hex.DecodeString(string(kvs[0].Value))
			if err != nil || len(raw) != len(id) {
				return id, false, h.malformed(keys.id())
			}
			return [16]byte(raw), false, nil
		}
		revision, err := h.commit(ctx, []clientv3.Cmp{absent(keys.id())}, clientv3.OpPut(keys.id(), hex.EncodeToString(fresh[:])))
		if err != nil {
			return id, false, err
		}
		if revision != 0 {
			return fresh, true, nil
		}
	}
}

func (h *Host) malformed(key string) error {
	return errs.Protocol.Errorf("etcd key %q has a malformed value; delete it, and keep other programs out of %s", key, h.keys)
}

// JoinPod makes this host a member of a pod, and records what etcd lacks of cfg.
// It overwrites nothing. The error is of kind Denied if etcd has another ID,
// Bytes, Align or Seat, Window if it gives any of the addresses to another, and
// Limit if all 16 seats are taken.
func (h *Host) JoinPod(ctx context.Context, cfg PodConfig) (*Pod, error) {
	p := &Pod{
		host:   h,
		name:   cfg.Name,
		keys:   h.keys.pod(cfg.Name),
		id:     cfg.ID,
		layout: layout{cfg.Base, cfg.Bytes, cfg.Align},
		seat:   cfg.Seat,
		window: newAccount(owner{podRun, cfg.Name}, h.keys.extents(), windowGrid, lastingSearch(h.heaps.from[0])...),
	}
	if err := p.join(ctx, cfg); err != nil {
		return nil, during(err, "joining pod %.255q", cfg.Name)
	}
	return p, nil
}

func (p *Pod) join(ctx context.Context, cfg PodConfig) error {
	if err := cmp.Or(checkPodName(p.name), p.layout.check()); err != nil {
		return err
	}
	if p.seat < -1 || p.seat >= podSeats {
		return errs.Limit.Errorf("seat %d; use 0 to %d, or -1 for any", p.seat, podSeats-1)
	}
	if err := p.host.exchange(ctx, p.establish); err != nil {
		return err
	}
	var held []mem.Range
	if cfg.Held != nil {
		held = cfg.Held(p.seat)
	}
	return p.host.exchange(ctx, func(ctx context.Context) error { return p.adopt(ctx, held, cfg.Pools) })
}

// establish makes etcd have the pod's id, its place in the window and this
// host's seat. It chooses the last two if they are not known.
func (p *Pod) establish(ctx context.Context) error {
	id, _, err := p.host.podID(ctx, p.keys, p.id)
	if err != nil {
		return err
	}
	if id != p.id {
		return errs.Denied.Errorf("the device has id %x, and the pod's has %x; use the device that its other hosts share, or another pod name", p.id, id)
	}
	if err := p.place(ctx); err != nil {
		return err
	}
	return p.sit(ctx)
}

// place records the layout and takes its extents of the window, in one step.
func (p *Pod) place(ctx context.Context) error {
	h, a := p.host, &p.window
	for {
		l, revision, err := p.chooseLayout(ctx)
		if err != nil {
			return err
		}
		taken, err := h.listExtents(ctx, a)
		if err != nil {
			return err
		}
		wanted := a.covering(l.addresses())
		if err := h.checkOwner(ctx, a, wanted, taken); err != nil {
			if l.base != p.layout.base && revision == 0 {
				continue // taken since it was chosen
			}
			return err
		}
		conditions, ops := a.takings(missing(wanted, taken))
		if revision == 0 || len(ops) > 0 {
			conditions = append(conditions, unchanged(p.keys.layout(), revision))
			if revision, err = h.commit(ctx, conditions, append(ops, clientv3.OpPut(p.keys.layout(), l.String()))...); err != nil {
				return err
			}
		}
		if revision == 0 {
			continue
		}
		if p.layout.base == 0 {
			p.layout.base = l.base
		}
		return nil
	}
}

// chooseLayout returns the recorded layout and its revision, or one to record and 0.
func (p *Pod) chooseLayout(ctx context.Context) (l layout, revision int64, err error) {
	kvs, err := p.host.read(ctx, p.keys.layout())
	if err != nil {
		return l, 0, err
	}
	if l = p.layout; kvs[0] == nil {
		if l.base == 0 {
			fresh, err := p.host.chooseExtents(ctx, &p.window, uintptr(l.bytes))
			if err != nil {
				return l, 0, err
			}
			l.base = uint64(windowGrid.addresses(fresh[0]).Base)
		}
		return l, 0, nil
	}
	recorded, ok := parseLayout(string(kvs[0].Value))
	switch {
	case !ok:
		err = p.host.malformed(p.keys.layout())
	case l.bytes != recorded.bytes || l.align != recorded.align:
		err = errs.Denied.Errorf("the device has %d bytes aligned to %d, and the pod's has %d aligned to %d; configure it as its other hosts do",
			l.bytes, l.align, recorded.bytes, recorded.align)
	case l.base != 0 && l.base != recorded.base:
		err = errs.Window.Errorf("the device's header puts it at %v, and etcd at %v; check the device", l.addresses(), recorded.addresses())
	}
	return recorded, kvs[0].ModRevision, err
}

// sit finds or takes this host's seat.
func (p *Pod) sit(ctx context.Context) error {
	h, self := p.host, owner{seatRun, p.host.self.host}
	keys := make([]string, podSeats)
	for n := range keys {
		keys[n] = p.keys.seat(n)
	}
	for {
		kvs, err := h.read(ctx, keys...)
		if err != nil {
			return err
		}
		var free []clientv3.Cmp
		for n, kv := range kvs {
			switch o := parseOwner(kv.GetValue()); {
			case kv == nil:
				free = append(free, absent(keys[n]))
			case o == self && p.seat < 0:
				p.seat = n
				return nil
			case o == self && p.seat == n:
				return nil
			case o == self || p.seat == n:
				return errs.Denied.Errorf("the device gives seat %d to this host, and etcd gives seat %d to %s; stop that host's daemon and remove it from the cluster",
					p.seat, n, h.describe(ctx, o))
			}
		}
		n := p.seat
		if n < 0 {
			if n = slices.Index(kvs, nil); n < 0 {
				return errs.Limit.Errorf("all %d seats are taken; remove a host that is gone for good", podSeats)
			}
		}
		// All free seats are compared, so that a late request cannot give the host a second.
		if _, err := h.commit(ctx, free, clientv3.OpPut(keys[n], self.String())); err != nil {
			return err
		}
	}
}

// adopt makes the pod's accounts, and etcd, agree with the device, and hands the
// pod to the Host.
func (p *Pod) adopt(ctx context.Context, held, pools []mem.Range) error {
	h, g := p.host, p.layout.grid()
	if slices.ContainsFunc(h.pods, func(other *Pod) bool { return other.name == p.name }) {
		return errs.Busy.Errorf("this run has joined it already; use that Pod")
	}
	p.window.held = windowGrid.covering(p.layout.addresses())
	p.heaps = newAccount(owner{deviceRun, h.self.host}, p.keys.extents(), g, 0)
	p.pools = newAccount(p.window.owner, p.keys.extents(), g, 0)
	for _, r := range pools {
		if err := p.checkPool(r); err != nil {
			return err
		}
	}
	p.pools.held = g.covering(pools...)
	for _, r := range held {
		if err := p.adoptGrant(r); err != nil {
			return err
		}
	}
	if err := p.syncPools(ctx); err != nil {
		return err
	}
	if err := h.restoreExtents(ctx, &p.heaps, p.heaps.held); err != nil {
		return err
	}
	if err := h.returnExtents(ctx, &p.heaps); err != nil {
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.pods = append(h.pods, p)
	h.repair.post() // for what the watch saw before it knew the pod
	return nil
}

func (p *Pod) adoptGrant(r mem.Range) error {
	a, align := &p.heaps, uintptr(p.layout.align)
	whole := mem.Range{Base: r.Base, Size: mem.AlignUp(r.Size, align)}
	if !a.fits(whole, align) {
		return errs.Window.Errorf("the heap at %v is not aligned, or not within %v; check the device", r, a.usable)
	}
	for e, end := a.span(whole); e < end; e++ {
		if !a.held[e] && !p.pools.held[e] {
			a.add(e)
		}
	}
	if !a.free.previous(r.Base).Holds(whole.Base, whole.Size) {
		return errs.Window.Errorf("the heap at %v overlaps another heap or a pool; check the device", r)
	}
	a.grantAt(whole)
	return nil
}

// restore writes again what etcd has lost of the pod, but for this host's device extents.
func (p *Pod) restore(ctx context.Context) error {
	return during(errors.Join(p.establish(ctx), p.syncPools(ctx)), "pod %q", p.name)
}
