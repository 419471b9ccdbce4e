package daemon

import (
	"context"
	"fmt"
	"os/exec"
	"strings"
	"time"

	"example.com/rpcool/internal/cluster"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/pause"
)

// A host whose lease has lapsed may only be slow, and still map all that it had.
// So that is reused only after the host is evicted: on an operator's word that it
// is off, or once the fence program has turned it off.

// The defaults. Together they outlast a restart of a daemon.
const (
	DefaultLease      = 10 * time.Second
	DefaultFenceAfter = 30 * time.Second
)

// fencePatience bounds a run of the fence program.
const fencePatience = 2 * time.Minute

func stateOf(h cluster.HostInfo) string {
	switch {
	case h.Live:
		return "live"
	case h.Evicted:
		return "evicted"
	case h.Left:
		return "left"
	}
	return "lost"
}

func (s *session) handleHosts(m *control.Message) error {
	if m.Op != control.OpHosts {
		return s.conclude(m, s.dropHost(m.Op, m.Host))
	}
	answer := new(control.Message)
	for _, h := range s.host.Hosts() {
		answer.Hosts = append(answer.Hosts, control.Host{
			ID: h.ID, Label: h.Label, State: stateOf(h), Self: h.ID == s.id, Pod: h.Pod, Address: h.Address, Extents: h.Extents, PoolExtents: h.PoolExtents,
		})
	}
	return s.answer(m, answer)
}

func (s *session) dropHost(op control.Op, name string) error {
	if !s.privileged() {
		return errs.Denied.Errorf("only root and the daemon's user may evict a host, and you are user %d", s.peer.UID)
	}
	var found []cluster.HostInfo
	for _, h := range s.host.Hosts() {
		if h.ID == name {
			found = []cluster.HostInfo{h}
			break
		} else if h.Label == name {
			found = append(found, h)
		}
	}
	switch {
	case len(found) == 0:
		return errs.NotFound.Errorf("there is no host %q; see `rpcool host ls`", name)
	case len(found) > 1:
		return errs.BadName.Errorf("%d hosts are called %q; give the id of one", len(found), name)
	case found[0].Live:
		return errs.Busy.Errorf("host %q is live; turn it off, and wait for its lease to lapse", name)
	}
	ctx, cancel := context.WithTimeout(s.ctx, etcdPatience)
	defer cancel()
	s.log.Warn("evicting a host", "host", found[0].Label, "id", found[0].ID, "user", s.peer.UID)
	if op == control.OpRemoveHost {
		return s.host.Remove(ctx, found[0])
	}
	return s.host.Evict(ctx, found[0])
}

// watchHosts reports the hosts that are lost, fences them, and stops the daemon if it is evicted itself.
func (d *Daemon) watchHosts() {
	type life struct {
		id       string
		revision int64
	}
	lost := map[life]context.CancelFunc{}
	seen := map[string]int64{} // revisions, by id
	for {
		changed, now := d.host.Changed(), map[life]bool{}
		for _, h := range d.host.Hosts() {
			if seen[h.ID] != h.Revision {
				seen[h.ID] = h.Revision
				d.warnIfUnasked(h)
			}
			l := life{h.ID, h.Revision}
			if now[l] = stateOf(h) == "lost" && h.ID != d.id; now[l] && lost[l] == nil {
				d.log.Warn("lost a host; its addresses stay taken until it is back or evicted", "host", h.Label, "id", h.ID)
				ctx, cancel := context.WithCancel(d.ctx)
				lost[l] = cancel
				d.workers.Go(func() { d.fenceUntilDone(ctx, h) })
			}
		}
		for l, cancel := range lost {
			if !now[l] {
				cancel()
				delete(lost, l)
			}
		}
		select {
		case <-changed:
		case <-d.host.Evicted():
			d.abort(errs.Denied.Errorf("this host was evicted from the cluster, and its addresses may be another's; end the programs that use RPCool here, and start the daemon again"))
			return
		case <-d.ctx.Done():
			return
		}
	}
}

func (d *Daemon) fenceUntilDone(ctx context.Context, h cluster.HostInfo) {
	for wait := d.cfg.FenceAfter; d.cfg.Fence != ""; wait = max(wait, time.Second) {
		if pause.For(ctx, wait) != nil {
			return
		}
		if d.pod.hears(h) { // it has only lost etcd
			continue
		}
		if err := d.fence(ctx, h); err == nil {
			d.log.Warn("fenced and evicted a host", "host", h.Label, "id", h.ID)
			return
		} else if ctx.Err() == nil && errs.KindOf(err) != errs.Busy {
			d.log.Error("cannot fence a host", "host", h.Label, "id", h.ID, "error", err)
		}
	}
}

func (d *Daemon) fence(ctx context.Context, h cluster.HostInfo) error {
	// This fails on a host that is cut off from etcd itself, and may be the lost one to others.
	unlock, err := d.host.TryLock(ctx, h)
	if err != nil {
		return err
	}
	defer unlock()
	// The program is not cut short when the host comes back: half a power-off helps nobody.
	run, cancel := context.WithTimeout(d.ctx, fencePatience)
	defer cancel()
	cmd := exec.CommandContext(run, d.cfg.Fence, h.Label, h.ID)
	cmd.WaitDelay = time.Second
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %.1000s", d.cfg.Fence, err, strings.TrimSpace(string(out)))
	}
	return d.host.Evict(run, h)
}
