package cluster

import (
	"cmp"
	"context"
	"strings"
	"sync"

	clientv3 "go.etcd.io/etcd/client/v3"

	"example.com/rpcool/internal/errs"
)

// Evict marks host as evicted and frees the extents of its heaps. Call it only
// after making sure that the host is powered off. Its pools keep their extents,
// and what it holds in a pod waits for [Pod.Vacate].
//
// The error is of kind Busy if the host is live or has registered since
// host.Revision. Any host may repeat an eviction, or finish one.
func (h *Host) Evict(ctx context.Context, host HostInfo) error {
	heaps := func(key string, o owner) bool { return strings.HasPrefix(key, h.keys.extents()) && o.run != poolsRun }
	return during(h.evict(ctx, host, heaps), "evicting %s", hostName(host.ID, host.Label))
}

// Remove is [Host.Evict] for a host whose disk will not come back: it also frees
// the extents of its pools. The host leaves Hosts once its pods have vacated it.
func (h *Host) Remove(ctx context.Context, host HostInfo) error {
	all := func(key string, _ owner) bool { return strings.HasPrefix(key, h.keys.extents()) }
	return during(h.evict(ctx, host, all), "removing %s", hostName(host.ID, host.Label))
}

func (h *Host) evict(ctx context.Context, host HostInfo, chosen holding) error {
	if host.ID == h.self.host {
		return errs.Busy.Errorf("it is this host, which is running; stop its daemon, and ask another host")
	}
	return h.exchange(ctx, func(ctx context.Context) error {
		// The mark fences the host, so the listing that follows it is complete.
		revision, err := h.commit(ctx, h.stillDown(host), clientv3.OpPut(h.keys.gone(host.ID), goneEvicted))
		if err != nil {
			return err
		}
		if revision == 0 {
			return h.whyNotEvicted(ctx, host)
		}
		return h.strip(ctx, host, chosen)
	})
}

// stillDown holds while host is not live and has not registered again.
func (h *Host) stillDown(host HostInfo) []clientv3.Cmp {
	return []clientv3.Cmp{absent(h.keys.live(host.ID)), unchanged(h.keys.host(host.ID), host.Revision)}
}

// strip frees the chosen holdings of an evicted host, and drops its record if it
// has no others.
func (h *Host) strip(ctx context.Context, host HostInfo, chosen holding) error {
	guard := append(h.stillDown(host), hasValue(h.keys.gone(host.ID), goneEvicted))
	v, err := h.snapshot(ctx)
	if err != nil {
		return err
	}
	done, err := h.deleteSeen(ctx, guard, v.holdings(host.ID, chosen)...)
	if err != nil {
		return err
	}
	if done {
		// Listed again, because another host may have freed the rest meanwhile.
		if v, err = h.snapshot(ctx); err != nil {
			return err
		}
		var drop []clientv3.Op
		if len(v.holdings(host.ID, anyHolding)) == 0 {
			drop = []clientv3.Op{clientv3.OpDelete(h.keys.host(host.ID)), clientv3.OpDelete(h.keys.gone(host.ID))}
		}
		if revision, err := h.commit(ctx, guard, drop...); err != nil || revision != 0 {
			return err
		}
	}
	return h.whyNotEvicted(ctx, host)
}

// whyNotEvicted explains a failed guard. It returns nil if nothing is left of host.
func (h *Host) whyNotEvicted(ctx context.Context, host HostInfo) error {
	kvs, err := h.read(ctx, h.keys.live(host.ID), h.keys.host(host.ID))
	switch {
	case err != nil:
		return err
	case kvs[0] != nil:
		return errs.Busy.Errorf("it is live; power it off, and wait for its lease to lapse")
	case kvs[1] == nil:
		return nil
	case kvs[1].ModRevision != host.Revision:
		return errs.Busy.Errorf("it has registered again; make sure anew that it is powered off")
	}
	return errs.Busy.Errorf("it has not been evicted; power it off, and evict it first")
}

// TryLock takes the cluster's lock on the fencing of host, so that one survivor
// at a time powers it off. The error is of kind Busy if the lock is taken, or
// the host is not as lost as it was. The lock ends at unlock, or with this host's lease; Evict does not depend on it.
func (h *Host) TryLock(ctx context.Context, host HostInfo) (unlock func(), err error) {
	key := h.keys.lock(host.ID)
	err = h.exchange(ctx, func(ctx context.Context) error {
		if h.wants(key) {
			return errs.Busy.Errorf("this host is fencing it already; wait for that to end")
		}
		if revision, err := h.commit(ctx, h.stillDown(host)); revision == 0 {
			return cmp.Or(err, errs.Busy.Errorf("it is back, or has been removed"))
		}
		revision, holder, err := h.putLeased(ctx, key)
		if err != nil {
			h.repair.post()
			return err
		}
		if revision == 0 {
			return errs.Busy.Errorf("%s is fencing it; wait for that to end", h.nameHost(ctx, holder.host))
		}
		h.mu.Lock()
		defer h.mu.Unlock()
		h.locks[host.ID] = true
		return nil
	})
	if err != nil {
		return nil, during(err, "locking %s", hostName(host.ID, host.Label))
	}
	return sync.OnceFunc(func() {
		h.mu.Lock()
		delete(h.locks, host.ID)
		h.mu.Unlock()
		_ = h.giveUp(h.life, key) // a repair finishes it
	}), nil
}
