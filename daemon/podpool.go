package daemon

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"slices"

	"example.com/rpcool/internal/cluster"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/pod"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/quota"
	"example.com/rpcool/internal/repair"
	"example.com/rpcool/internal/store"
)

// A pool in a pod belongs to no daemon. Each admits and rolls back its own host's
// members under the pod's lock, by what the board says.

const defaultPodPoolBytes = 64 << 20

// podMember is a session's opening of a pool in the pod.
type podMember struct {
	pool    pod.Pool
	token   gate.Token
	charges refunds
}

func memberPin(pool pod.Pool, t gate.Token) int64 {
	return 1<<62 | int64(pool.Index)<<48 | int64(t%(1<<48))
}

func podIdentity(pool pod.Pool) string { return fmt.Sprintf("%x", pool.UUID) }

func (p *seat) poolRanges() (ranges []mem.Range) {
	for pool := range p.device.Pools() {
		ranges = append(ranges, p.addresses(pool.Area))
	}
	return ranges
}

func (p *seat) manifest(pool pod.Pool) *store.Manifest {
	return &store.Manifest{Name: pool.Name, UUID: pool.UUID, Address: p.base + pool.Offset, Size: pool.Size, UID: pool.UID, GID: pool.GID, Perm: pool.Perm}
}

func (p *seat) find(name string) (pod.Pool, bool) {
	for pool := range p.device.Pools() {
		if pool.Name == name {
			return pool, true
		}
	}
	return pod.Pool{}, false
}

// withPool calls use with the pod's lock held.
func (p *seat) withPool(ctx context.Context, name string, use func(pod.Pool) error) error {
	unlock, err := p.lock(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	if pool, ok := p.find(name); ok {
		return use(pool)
	}
	return errs.NotFound.Errorf("pod %q has no pool %q; open it with pm.Create, or see `rpcool pool ls`", p.cfg.Pod.Name, name)
}

// inPod reports whether a request is about the pod's pool of that name. One of this host's comes first.
func (s *session) inPod(spec *control.PoolSpec) bool {
	if spec.Pod || s.pod == nil {
		return spec.Pod
	}
	_, found := s.pod.find(spec.Name)
	s.mu.Lock()
	defer s.mu.Unlock()
	return found && s.pools[store.Key(spec.Name)] == nil
}

// handlePodPool is handlePool for a pool in the pod.
func (s *session) handlePodPool(m *control.Message, spec *control.PoolSpec) error {
	p := s.pod
	if p == nil {
		return s.conclude(m, errs.Unsupported.Errorf("this host is in no pod; start its daemon with --pod and --pod-device"))
	}
	answer := new(control.Message)
	var files []*os.File
	var use func(pod.Pool) error
	switch {
	case m.Op == control.OpPinPool:
		return s.conclude(m, errs.Unsupported.Errorf("a pool in a pod has no tiers"))
	case spec.SelfContained:
		return s.conclude(m, errs.Unsupported.Errorf("a pool in a pod cannot be made self-contained; leave the option out"))
	case m.Op == control.OpOpenPool && !s.used:
		if err := s.createPodPool(spec); err != nil {
			return s.conclude(m, err)
		}
		use = func(pool pod.Pool) (err error) {
			files, err = s.openPodPool(pool, spec, answer)
			return err
		}
	case m.Op == control.OpResumePool && !s.used:
		use = func(pool pod.Pool) error { return s.resumePodPool(pool, m.Grant.Ticket) }
	case m.Op == control.OpRemovePool:
		use = s.removePodPool
	case m.Op == control.OpChmodPool:
		use = func(pool pod.Pool) error {
			err := cmp.Or(checkPerm(spec.Perm), s.mayAdminister(p.manifest(pool)))
			if err == nil {
				p.device.Chmod(pool, spec.Perm)
			}
			return err
		}
	case m.Op == control.OpDescribePool:
		use = func(pool pod.Pool) error {
			answer.Status = &control.Status{Pools: []control.PoolStatus{p.describe(pool)}}
			return s.maySee(p.manifest(pool))
		}
	default:
		return errs.Protocol.Errorf("operation %d has no place here", m.Op)
	}
	err := p.withPool(s.ctx, spec.Name, use)
	defer func() { _ = control.CloseFiles(files...) }()
	if err != nil {
		return s.conclude(m, err)
	}
	return s.answer(m, answer, files...)
}

// createPodPool makes the pool, if spec asks for that and there is none.
func (s *session) createPodPool(spec *control.PoolSpec) error {
	p := s.pod
	if spec.Mode != media.Auto && spec.Mode != pod.Mode {
		return errs.Unsupported.Errorf("a pool in a pod has the durability %v, not %v", pod.Mode, spec.Mode)
	}
	if err := cmp.Or(s.mayMap(), cluster.CheckName(spec.Name)); err != nil || !spec.Create {
		return err
	}
	unlock, err := p.lock(s.ctx)
	if err != nil {
		return err
	}
	defer unlock()
	if _, found := p.find(spec.Name); found {
		return nil
	}
	pool := p.device.NewPool(cmp.Or(min(spec.Size, 2*puddle.MaxBytes), defaultPodPoolBytes))
	pool.Name, pool.UID, pool.GID, pool.Perm = spec.Name, s.peer.UID, s.peer.GID, spec.Perm
	if err := cmp.Or(puddle.CheckSize(pool.Size), checkPerm(pool.Perm)); err != nil {
		return err
	}
	refund, err := s.book.Hold(&quota.Item{Resource: quota.Mapped, Amount: pool.Size}, s.accounts...) // its opening would be refused
	if err != nil {
		return err
	}
	defer refund()
	_, _ = rand.Read(pool.UUID[:]) // it cannot fail
	addr, err := p.grants.GrantPool(s.ctx, pool.Bytes)
	if err != nil {
		return err
	}
	pool.Offset = addr - p.base
	if err := p.device.AddPool(&pool, p.manifest(pool).Header()); err != nil {
		return errors.Join(err, p.grants.ReleasePool(s.ctx, p.addresses(pool.Area)))
	}
	return nil
}

// item returns what a pool counts as, for all its openings on this host.
func (p *seat) item(pool pod.Pool) *quota.Item {
	p.tableMu.Lock()
	defer p.tableMu.Unlock()
	if e := &p.items[pool.Index]; e.uuid != pool.UUID || e.Item == nil {
		e.uuid, e.Item = pool.UUID, &quota.Item{Resource: quota.Mapped, Amount: pool.Size}
	}
	return p.items[pool.Index].Item
}

func errPodPoolFailed(pool pod.Pool) error {
	return errs.Damaged.Errorf("a dead writer's log could not be applied, so the pool %q is quarantined; close it everywhere, and remove it with `rpcool pool rm`", pool.Name)
}

func (s *session) openPodPool(pool pod.Pool, spec *control.PoolSpec, answer *control.Message) (_ []*os.File, err error) {
	p := s.pod
	manifest, desk := p.manifest(pool), p.device.Desk(pool)
	if err := s.mayOpen(manifest, spec.ReadOnly); err != nil {
		return nil, err
	}
	if desk.Failed.Load() != 0 {
		return nil, errPodPoolFailed(pool)
	}
	roster, members := gate.ResumeRoster(desk.Shared)
	if image := (&puddle.Image{Range: manifest.Range(), Mem: p.device.Mem(pool.Offset)}); len(members) == 0 {
		if err := image.Verify(uintptr(pool.Size)); err != nil {
			return nil, fmt.Errorf("%w, in the pool %q of pod %q", err, pool.Name, p.cfg.Pod.Name)
		}
	}
	m, g := &podMember{pool: pool}, &control.Member{Device: p.place(pool.Area)}
	if err = m.charges.add(s.book.Hold(p.item(pool), s.accounts...)); err == nil {
		g.Heap.File, err = reopen(p.device.File, os.O_RDWR)
	}
	if err == nil {
		m.token, err = roster.Admit(s.peer.PID, p.number, spec.ReadOnly)
	}
	if err == nil {
		g.Pin, err = p.attend(memberPin(pool, m.token)) // without it, maintain dismisses the member
	}
	if err != nil {
		m.charges.settle()
		return g.Files(), err
	}
	s.used, s.podMember = true, m
	answer.Grant = control.Grant{ID: uint64(m.token), Base: manifest.Address, Size: pool.Size, Device: g.Device}
	answer.Grant.Ticket = s.sign(ticket{Pool: podIdentity(pool), Token: m.token, Client: s.peer})
	answer.Pool = &control.PoolSpec{Mode: pod.Mode}
	return g.Files(), nil
}

func (s *session) resumePodPool(pool pod.Pool, signed []byte) error {
	p := s.pod
	t, err := s.redeem(signed)
	if err := cmp.Or(s.mayMap(), err); err != nil {
		return err
	}
	own := func(m gate.Member) bool { return m.Token == t.Token && m.Host == p.number }
	if t.Pool != podIdentity(pool) || !slices.ContainsFunc(p.device.Desk(pool).Members(), own) || !p.setAttended(memberPin(pool, t.Token), true) {
		return errs.Denied.Errorf("the pool %q is not waiting for that member", pool.Name)
	}
	s.used, s.podMember = true, &podMember{pool, t.Token, refunds{s.book.Force(p.item(pool), s.accounts...)}}
	return nil
}

// leavePodPool is leavePool for a pool in the pod.
func (s *session) leavePodPool() {
	m, p := s.podMember, s.pod
	if m == nil {
		return
	}
	s.podMember = nil
	if m.charges.settle(); p.ctx.Err() == nil { // or else it may be in the middle of a transaction
		_ = p.withPool(p.ctx, m.pool.Name, func(pool pod.Pool) error { // if that fails, maintain does it
			p.dismissAll(pool, func(o gate.Member) bool { return o.Token == m.token && pool.UUID == m.pool.UUID })
			return nil
		})
		p.setAttended(memberPin(m.pool, m.token), false)
	}
}

// dismissAll rolls back the members that are dead, and then frees their locks. It needs the pod's lock.
func (p *seat) dismissAll(pool pod.Pool, dead func(gate.Member) bool) {
	desk, manifest := p.device.Desk(pool), p.manifest(pool)
	data := pod.File(mem.Range{Base: p.device.Mem(pool.Offset), Size: uintptr(pool.Size)}, fmt.Sprintf("the pool %q", pool.Name))
	files := repair.Pool{Size: pool.Size, Salt: manifest.Header().Salt(), Data: data, Decision: func([16]byte) (uint64, error) { return 0, nil }}
	roster, members := gate.ResumeRoster(desk.Shared)
	for _, m := range members {
		if !dead(m) {
			continue
		}
		if err := files.Resolve(desk.Shared, m.Token, pod.Mode, data, desk.Logs(m.Token), 0); err != nil {
			p.log.Error("pool out of service", "pool", pool.Name, "error", err)
			roster.Quarantine(m.Token)
			continue
		}
		desk.FreeLogs(m.Token)
		roster.Dismiss(m.Token)
	}
}

func (s *session) removePodPool(pool pod.Pool) error {
	p := s.pod
	if err := s.mayAdminister(p.manifest(pool)); err != nil {
		return err
	}
	if openers := p.describe(pool).Openers; len(openers) > 0 {
		return errs.Busy.Errorf("process %d on host %q has the pool %q open; close it there first", openers[0].PID, openers[0].Host, pool.Name)
	}
	p.device.RemovePool(pool)
	if err := p.grants.ReleasePool(s.ctx, p.addresses(pool.Area)); err != nil {
		s.log.Warn("a removed pool keeps its room until a daemon of the pod starts", "pool", pool.Name, "error", err)
	}
	return nil
}

func (p *seat) describe(pool pod.Pool) control.PoolStatus {
	desk := p.device.Desk(pool)
	st := statusOf(p.manifest(pool))
	st.Pod, st.Durability, st.Bytes, st.LogBytes = p.cfg.Pod.Name, pod.Mode.String(), pool.Size, desk.LogBytes()
	hosts := p.host.Hosts()
	for _, m := range desk.Members() {
		opener := control.Peer{PID: m.PID}
		if i := slices.IndexFunc(hosts, func(h cluster.HostInfo) bool { return h.Pod == st.Pod && h.Seat == m.Host }); i >= 0 {
			opener.Host = hosts[i].Label
		}
		if m.Host != gate.NoHost {
			st.Openers = append(st.Openers, opener)
		}
	}
	if desk.Failed.Load() != 0 {
		st.Problem = errPodPoolFailed(pool).Error()
	}
	return st
}
