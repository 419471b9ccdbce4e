package cluster

import (
	"context"
	"errors"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

func isLapsed(err error) bool { return errors.Is(err, rpctypes.ErrLeaseNotFound) }

func (h *Host) revoke(ctx context.Context, lease clientv3.LeaseID) error {
	if lease == clientv3.NoLease {
		return nil
	}
	if _, err := h.cli.Revoke(ctx, lease); !isLapsed(err) {
		return err
	}
	return nil
}

// hear notes that etcd has confirmed the lease for ttl, which may be more than was asked.
func (h *Host) hear(ttl time.Duration) { h.due.Store(new(time.Now().Add(ttl))) }

// silent reports whether etcd has not confirmed the lease for a lease's length.
func (h *Host) silent() bool { return time.Now().After(*h.due.Load()) }

// renewal is the keeping alive of one lease.
type renewal struct {
	lease clientv3.LeaseID
	life  context.Context // ends when renewing fails
	stop  context.CancelFunc
}

func (r *renewal) end() {
	if r.stop != nil {
		r.stop()
	}
}

// renew makes lease, which etcd has just confirmed, the host's, and keeps it
// alive in place of any other. It needs the turn.
func (h *Host) renew(lease clientv3.LeaseID) error {
	h.hear(h.ttl)
	h.lease = lease
	if h.life.Err() != nil || h.renewal.lease == lease && h.renewal.life.Err() == nil {
		return nil
	}
	h.renewal.end()
	life, stop := context.WithCancel(h.life)
	h.renewal = renewal{lease, life, stop}
	h.relist.post()
	beats, err := h.cli.KeepAlive(life, lease)
	if err != nil {
		stop()
		return err
	}
	h.wg.Go(func() {
		h.keepAlive(life, lease, beats)
		stop()
		h.repair.post()
	})
	return nil
}

// keepAlive returns when lease has lapsed, or life has ended. The client renews
// through one member, and stays with one that falls silent for longer than a
// lease. So while a beat is late, single renewals go to the members in turn.
func (h *Host) keepAlive(life context.Context, lease clientv3.LeaseID, beats <-chan *clientv3.LeaseKeepAliveResponse) {
	const clientTick = 600 * time.Millisecond // the client renews at a third of the lease, and up to this much later
	answers, ttl, onTime := make(chan *clientv3.LeaseKeepAliveResponse), h.ttl, true
	late := time.NewTimer(ttl/3 + clientTick)
	defer late.Stop()
	for {
		var beat *clientv3.LeaseKeepAliveResponse
		select {
		case <-life.Done():
			return
		case <-late.C:
			h.wg.Go(func() { h.renewOnce(life, lease, answers) })
			late.Reset(ttl / 10)
			continue
		case beat = <-beats:
			if onTime = true; beat == nil {
				beats = nil
				late.Reset(0)
				continue
			}
		case beat = <-answers:
			if beat == nil {
				return
			}
			if beats == nil {
				beats, _ = h.cli.KeepAlive(life, lease) // if that fails, they are late again
			}
			if onTime { // the watch may be with the same member
				h.relist.post()
				h.repair.post()
			}
			onTime = false
		}
		ttl = time.Duration(beat.TTL) * time.Second
		h.hear(ttl)
		late.Reset(ttl/3 + clientTick)
	}
}

// renewOnce sends etcd's answer, or nil if the lease has lapsed.
func (h *Host) renewOnce(life context.Context, lease clientv3.LeaseID, answers chan<- *clientv3.LeaseKeepAliveResponse) {
	ctx, cancel := context.WithTimeout(life, h.ttl)
	defer cancel()
	beat, err := h.cli.KeepAliveOnce(ctx, lease)
	if isLapsed(err) {
		beat = nil
	} else if err != nil {
		return
	}
	select {
	case answers <- beat:
	case <-life.Done():
	}
}
