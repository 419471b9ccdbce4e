package cluster

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"example.com/rpcool/internal/errs"
)

// register makes sure that the host's record is this run's, and that the host is
// live under a lease that is being renewed. Only a run's first registration takes
// the record from another, or two daemons would replace each other for ever.
// It needs the turn.
func (h *Host) register(ctx context.Context) error {
	k, id := h.keys, h.self.host
	for !h.isEvicted() {
		kvs, err := h.read(ctx, k.epoch(), k.host(id), k.gone(id), k.live(id), k.retired())
		if err != nil {
			return err
		}
		if kvs[4] != nil {
			return errs.Version.Errorf("the cluster has left the keys under %s for version %.32s; use a later release", k, kvs[4].Value)
		}
		epoch, record, gone, live := string(kvs[0].GetValue()), kvs[1], kvs[2], kvs[3]
		ours := string(record.GetValue()) == h.record
		switch {
		case h.epoch == "":
		case epoch == h.epoch && kvs[0].ModRevision < h.dated, epoch != "" && h.hasEnded(epoch):
			h.log.Warn("etcd has gone back to an earlier state, as from a backup; every host will write again what it holds")
			if _, err := h.cli.Txn(ctx).If(hasValue(k.epoch(), epoch)).Then(clientv3.OpDelete(k.epoch())).Commit(); err != nil {
				return err
			}
			continue
		case !ours && epoch != h.epoch && (epoch == "" || record.GetModRevision() < kvs[0].CreateRevision):
			// The record, if there is one, is a backup's.
		case ours && gone != nil, record == nil && epoch == h.epoch:
			return h.halt(errs.Denied.Errorf("the cluster has evicted this host and may have given its addresses away; stop its programs and restart the daemon"))
		case !ours && record != nil:
			return h.halt(errs.Denied.Errorf("another daemon (run %s) has joined as %s; stop this one, and give each its own data directory",
				parseOwner(record.Value).run, hostName(id, parseLabel(record.Value))))
		case ours && live != nil && epoch != "":
			h.epoch, h.dated = epoch, kvs[0].ModRevision
			return h.renew(clientv3.LeaseID(live.Lease))
		}

		// A lease that loses the race below has no keys, and expires.
		lease, err := h.cli.Grant(ctx, int64(h.ttl/time.Second))
		if err != nil {
			return err
		}
		if h.epoch == "" {
			h.lease = lease.ID // so that a Join that gets no answer cleans up
		}
		sameEpoch := hasValue(k.epoch(), epoch)
		if epoch == "" {
			epoch, sameEpoch = rand.Text(), unchanged(k.epoch(), kvs[0].GetModRevision())
		}
		resp, err := h.cli.Txn(ctx).If(
			sameEpoch,
			unchanged(k.host(id), record.GetModRevision()),
			unchanged(k.gone(id), gone.GetModRevision()),
		).Then(
			clientv3.OpPut(k.epoch(), epoch),
			clientv3.OpPut(k.host(id), h.record),
			clientv3.OpDelete(k.gone(id)),
			clientv3.OpPut(k.live(id), h.self.String(), clientv3.WithLease(lease.ID)),
		).Commit()
		if err != nil {
			return err
		}
		if resp.Succeeded {
			h.epoch, h.dated = epoch, resp.Header.Revision
			h.repair.post()
			// The earlier run's names go at once, so that a server restarted
			// after a crash need not wait for the lease.
			return errors.Join(h.renew(lease.ID), h.revoke(ctx, clientv3.LeaseID(live.GetLease())))
		}
	}
	return h.usable()
}

func (h *Host) hasEnded(epoch string) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.ended[epoch]
}

// halt ends this run's part in the cluster for good, and returns why. It needs the turn.
func (h *Host) halt(why error) error {
	h.mu.Lock()
	h.stopped = cmp.Or(h.stopped, why)
	h.mu.Unlock()
	h.renewal.end()
	close(h.evicted)
	h.log.Error("out of the cluster", "error", why)
	return why
}

// Evicted returns a channel that closes when this run finds that it was evicted
// or removed, or that a later run has replaced it, which may hide an eviction.
// Its addresses may then be another's. From then on it grants, claims and
// restores nothing, and its errors are of kind Denied.
func (h *Host) Evicted() <-chan struct{} { return h.evicted }

func (h *Host) isEvicted() bool {
	select {
	case <-h.evicted:
		return true
	default:
		return false
	}
}

// deregister returns the extents that the Host no longer holds and marks the
// host as having left, or drops its record if it holds nothing.
func (h *Host) deregister(ctx context.Context) error {
	for _, a := range h.ownAccounts() {
		if err := h.returnExtents(ctx, a); err != nil {
			return err
		}
	}
	id := h.self.host
	v, err := h.snapshot(ctx)
	if err != nil {
		return err
	}
	end := clientv3.OpDelete(h.keys.host(id))
	if len(v.holdings(id, anyHolding)) > 0 {
		end = clientv3.OpPut(h.keys.gone(id), goneLeft)
	}
	_, err = h.commit(ctx, nil, end, clientv3.OpDelete(h.keys.live(id)))
	return err
}
