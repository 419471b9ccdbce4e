package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/shelf"
)

// member is a session's opening of a pool. pool.work guards it.
type member struct {
	pool      *pool
	active    *active
	token     gate.Token
	peer      control.Peer
	readOnly  bool
	absent    bool // it is an earlier run's, and has no session; changes under Daemon.mu too
	logs      int  // that this run made
	charges   refunds
	decisions [][16]byte
}

// handlePool serves the operations on pools.
func (s *session) handlePool(m *control.Message, shown []*os.File) error {
	spec := cmp.Or(m.Pool, new(control.PoolSpec))
	answer, writer := new(control.Message), s.member != nil && !s.member.readOnly
	var files []*os.File // closed once sent
	var err error
	switch {
	case m.Op == control.OpClosePool && (s.member != nil || s.podMember != nil):
		s.leavePool()
	case (m.Op == control.OpNewDecision || m.Op == control.OpEnlist) && s.podMember != nil:
		err = errs.Unsupported.Errorf("a transaction on a pool in a pod cannot change another pool")
	case m.Op == control.OpResumePool && m.Grant.Device != nil, m.Op != control.OpResumePool && s.inPod(spec):
		return s.handlePodPool(m, spec)
	case m.Op == control.OpOpenPool && !s.used:
		files, err = s.openPool(spec, answer)
	case m.Op == control.OpResumePool && !s.used:
		err = s.resumePool(spec, m.Grant.Ticket, shown)
	case m.Op == control.OpNewLog && writer && s.member.active.mode != media.DiskSync:
		files, err = s.newLog()
	case m.Op == control.OpNewDecision && writer:
		files, err = s.newDecision(answer)
	case m.Op == control.OpEnlist && writer:
		err = s.enlist(spec.Decision, false)
	case m.Op == control.OpFold && writer:
		s.fold(s.member.pool, s.member.active)
		s.tiers.poke()
		return nil
	case m.Op == control.OpRemovePool:
		err = s.removePool(spec.Name)
	case m.Op == control.OpChmodPool:
		err = s.chmodPool(spec.Name, spec.Perm)
	case m.Op == control.OpPinPool:
		err = s.pinPool(spec.Name, spec.Pinned)
	case m.Op == control.OpDescribePool:
		answer.Status, err = s.describePool(spec.Name)
	default:
		return errs.Protocol.Errorf("operation %d has no place here", m.Op)
	}
	defer func() { _ = control.CloseFiles(files...) }()
	if err != nil {
		return s.conclude(m, err)
	}
	return s.answer(m, answer, files...)
}

func (s *session) openPool(spec *control.PoolSpec, answer *control.Message) (files []*os.File, err error) {
	if err := checkMode(spec.Mode); err != nil {
		return nil, err
	}
	var create func(*pool) error
	if spec.Create {
		create = func(p *pool) error { return s.createPool(p, spec) }
	}
	p, err := s.lockPool(spec.Name, create)
	if err != nil {
		return nil, err
	}
	defer p.work.Unlock()
	if err := cmp.Or(p.unusable, s.mayOpen(&p.manifest, spec.ReadOnly)); err != nil {
		return nil, err
	}
	m := &member{pool: p, peer: s.peer, readOnly: spec.ReadOnly}
	if err = m.charges.add(s.spend(activeDescriptors)); err == nil {
		err = m.charges.add(s.book.Hold(&p.item, s.accounts...))
	}
	if err == nil && p.active == nil {
		err = s.activate(p, true)
	}
	if err != nil {
		m.charges.settle()
		return nil, err
	}
	a := p.active
	m.active = a
	switch {
	case a.roster.Failed.Load() != 0:
		err = cmp.Or(p.problem, errStorageFailed(p))
	case spec.Mode != media.Auto && spec.Mode != a.mode:
		err = errs.Unsupported.Errorf("the pool %q has the durability %v, not %v; that is chosen when a pool is created", p.name(), a.mode, spec.Mode)
	case spec.SelfContained && !p.manifest.SelfContained:
		err = errs.Unsupported.Errorf("the pool %q may point into others; whether it is self-contained is chosen when it is created or imported", p.name())
	default:
		if m.token, err = a.roster.Admit(s.peer.PID, 0, m.readOnly); err == nil {
			var g *control.Member
			if g, err = m.grant(); err != nil {
				a.roster.Dismiss(m.token)
			}
			files = g.Files()
		}
	}
	if err != nil {
		if m.charges.settle(); len(a.members) == 0 {
			s.deactivate(p)
		}
		return files, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.used, s.member, a.members = true, m, append(a.members, m)
	answer.Grant = control.Grant{ID: uint64(m.token), Base: p.manifest.Address, Size: p.manifest.Size}
	answer.Grant.Ticket = s.sign(ticket{Pool: a.identity(), Token: m.token, Client: s.peer})
	answer.Pool = &control.PoolSpec{Mode: a.mode, SelfContained: p.manifest.SelfContained, Tiered: a.tiered != nil}
	return files, nil
}

// grant returns the descriptors that go with OpOpenPool's answer, and some on failure too.
func (m *member) grant() (g *control.Member, err error) {
	a, access := m.active, os.O_RDWR
	if m.readOnly {
		access = os.O_RDONLY
	}
	again := func(f *os.File, access int) *os.File {
		f, openErr := reopen(f, access)
		err = errors.Join(err, openErr)
		return f
	}
	g = &control.Member{Mode: a.mode}
	g.Pin, err = m.pin()
	g.Heap.File, g.Board, g.Lobby = again(a.image(), access), again(a.board, access), again(a.lobby, os.O_RDWR)
	if a.mode == media.DiskSync {
		g.Shelf = again(a.shelf.File, access)
	}
	if g.Tiered = a.tiered != nil; g.Tiered {
		g.Slow = again(a.tiered.slow, access)
	}
	for i := 0; i < len(g.Stored) && !m.readOnly; i++ {
		g.Stored[i] = again(a.files.All[i], os.O_RDWR)
	}
	return g, err
}

func (m *member) pin() (*os.File, error) {
	f, err := m.pool.dir.OpenPin()
	pid := int64(m.peer.PID)
	for _, at := range []int64{control.PinActive + pid, control.PinMapped + pid, control.PinSeated + int64(m.token)} {
		if err == nil {
			err = unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK, Start: at, Len: 1})
		}
	}
	return f, err
}

func (s *session) newLog() ([]*os.File, error) {
	m := s.member
	if m.logs >= shelf.Slots {
		return nil, errs.Limit.Errorf("one opening of a pool may have %d logs", m.logs)
	}
	log, err := m.pool.dir.NewLog(uint64(m.token), m.active.mode.Flushes())
	if err != nil {
		return nil, err
	}
	m.logs++
	return []*os.File{log}, nil
}

// leavePool follows a member's death, or its word that it has unmapped the pool.
func (s *session) leavePool() {
	s.leavePodPool()
	if m := s.member; m != nil {
		s.member = nil
		m.pool.work.Lock()
		defer m.pool.work.Unlock()
		s.remove(m)
	}
}

// remove needs pool.work.
func (d *Daemon) remove(m *member) {
	p, a := m.pool, m.active
	// Those that the daemon's own shutdown removes may be in the middle of a transaction.
	if d.ctx.Err() == nil {
		d.dismiss(m)
	}
	if !m.readOnly && a.mode != media.DiskSync {
		p.dir.KeepBallast()
	}
	m.charges.settle()
	d.mu.Lock()
	a.members = slices.DeleteFunc(a.members, func(o *member) bool { return o == m })
	d.mu.Unlock()
	if len(a.members) == 0 {
		d.deactivate(p)
	}
}

// dismiss rolls a member back, and only then frees its locks. It needs pool.work.
func (d *Daemon) dismiss(m *member) {
	p, a := m.pool, m.active
	if !m.readOnly {
		p.decisions = append(p.decisions, m.decisions...)
		if err := d.rollBackPatiently(m); err != nil {
			a.roster.Quarantine(m.token)
			d.fail(p, err)
			return
		}
	}
	a.roster.Dismiss(m.token)
	if d.fold(p, a); a.roster.Failed.Load() == 0 {
		d.settled(p)
	}
}

// descriptorPatience is how long a rollback waits for descriptors, before its pool is quarantined.
const descriptorPatience = 30 * time.Second

func (d *Daemon) rollBackPatiently(m *member) error {
	ctx, cancel := context.WithTimeout(d.ctx, descriptorPatience)
	defer cancel()
	return control.Retry(ctx, m.rollBack, errs.Limit)
}

// rollBack resolves a writer's logs, and then drops them.
func (m *member) rollBack() error {
	a := m.active
	resolve := func(logs []media.File) error {
		return a.files.Resolve(a.roster.Shared, m.token, a.mode, a.contents(), logs, a.unfolded.Load())
	}
	if a.mode == media.DiskSync {
		logs, err := a.shelf.Logs(m.token, fmt.Sprint("process ", m.peer.PID))
		if err == nil {
			err = resolve(logs)
		}
		if err != nil {
			return err
		}
		return a.shelf.Clear(m.token)
	}
	files, err := m.pool.dir.OpenLogs(uint64(m.token))
	defer func() { _ = control.CloseFiles(files...) }() // what counts was synced
	var logs []media.File
	for _, f := range files {
		logs = append(logs, media.OS{File: f})
	}
	if err == nil {
		err = resolve(logs)
	}
	for i := 0; i < len(files) && err == nil; i++ {
		_ = os.Remove(files[i].Name()) // it is empty, and recovery removes it too
	}
	return err
}
