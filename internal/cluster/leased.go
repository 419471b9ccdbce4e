package cluster

import (
	"context"
	"errors"
	"maps"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"

	"example.com/rpcool/internal/errs"
)

// wants reports whether key is that of a name or a lock that this Host has.
func (h *Host) wants(key string) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if name, ok := strings.CutPrefix(key, h.keys.name("")); ok {
		_, claimed := h.names[name]
		return claimed
	}
	id, ok := strings.CutPrefix(key, h.keys.lock(""))
	return ok && h.locks[id]
}

// putLeased writes key under the lease, or returns revision 0 and the other run
// that has it. It rewrites a key of this run, so that a delete still on its way
// to etcd misses.
func (h *Host) putLeased(ctx context.Context, key string) (revision int64, holder owner, err error) {
	var seen int64
	for {
		put := clientv3.OpPut(key, h.self.String(), clientv3.WithLease(h.lease))
		revision, err = h.commit(ctx, []clientv3.Cmp{unchanged(key, seen)}, put)
		if isLapsed(err) {
			if err = h.register(ctx); err == nil {
				continue
			}
		}
		if err != nil || revision != 0 {
			return revision, h.self, err
		}
		kvs, err := h.read(ctx, key)
		if err != nil {
			return 0, owner{}, err
		}
		if holder = parseOwner(kvs[0].GetValue()); kvs[0] != nil && holder != h.self {
			return 0, holder, nil
		}
		seen = kvs[0].GetModRevision()
	}
}

// giveUp deletes a key that the Host no longer wants, now or by a later repair.
func (h *Host) giveUp(ctx context.Context, key string) error {
	err := h.exchange(ctx, func(ctx context.Context) error { return h.deleteLeased(ctx, key) })
	if err == nil || h.isEvicted() { // its keys go with its lease
		return nil
	}
	h.repair.post()
	return err
}

// deleteLeased deletes key if it is this run's and no longer wanted.
func (h *Host) deleteLeased(ctx context.Context, key string) error {
	if h.wants(key) {
		return nil
	}
	kvs, err := h.read(ctx, key)
	if err != nil || parseOwner(kvs[0].GetValue()) != h.self {
		return err
	}
	_, err = h.deleteSeen(ctx, nil, version{key, kvs[0].ModRevision})
	return err
}

// repairLeased deletes the names and locks under the lease that the Host does
// not want, and claims the names that are missing. A lost lock stays lost.
func (h *Host) repairLeased(ctx context.Context) error {
	lease, err := h.cli.TimeToLive(ctx, h.lease, clientv3.WithAttachedKeys())
	if err != nil {
		return err
	}
	h.mu.Lock()
	absent := maps.Clone(h.names)
	h.mu.Unlock()
	for _, raw := range lease.Keys {
		key := string(raw)
		if name, ok := strings.CutPrefix(key, h.keys.name("")); ok && !absent[name].lost {
			delete(absent, name)
		}
		if key != h.keys.live(h.self.host) {
			if err := h.deleteLeased(ctx, key); err != nil {
				return err
			}
		}
	}
	var lost error
	for name := range absent {
		if err := h.reclaim(ctx, name); errors.Is(err, errs.NameTaken) {
			lost = errors.Join(lost, err)
		} else if err != nil {
			return err
		}
	}
	return lost
}
