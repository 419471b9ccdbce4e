package daemon

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/pause"
	"example.com/rpcool/internal/repair"
)

// Members go on when a daemon ends. The first that reaches the next one gives it
// the pool's files in memory, and the board tells it who else was there. Such an
// absent member lives for as long as it holds its pin.

// absenteeLook is the time between looks at the pins of absent members.
const absenteeLook = 20 * time.Millisecond

// identify returns what tells a pool's files in memory from any others.
func identify(files []*os.File) string {
	var inodes []uint64
	for _, f := range files {
		inodes = append(inodes, inodeOf(f))
	}
	return fmt.Sprint(inodes)
}

// volatile is in the order of control.Member.Volatile.
func (a *active) volatile() []**os.File {
	if a.mode == media.DiskSync {
		return []**os.File{&a.board, &a.lobby, &a.working, &a.shelf.File}
	}
	return []**os.File{&a.board, &a.lobby}
}

func (a *active) identity() string {
	var files []*os.File
	for _, f := range a.volatile() {
		files = append(files, *f)
	}
	return identify(files)
}

func (s *session) resumePool(spec *control.PoolSpec, signed []byte, files []*os.File) error {
	name := spec.Name
	t, err := s.redeem(signed)
	if err != nil {
		return err
	}
	p, err := s.lockPool(name, nil)
	if err != nil {
		return err
	}
	defer p.work.Unlock()
	if p.unusable != nil {
		return p.unusable
	}
	if t.Pool != p.dir.Active() || p.active == nil && p.ours {
		return errs.Denied.Errorf("the pool %q has been recovered since", name)
	}
	if identify(files) != t.Pool {
		return errs.Denied.Errorf("those are not the files of the pool %q", name)
	}
	if err := s.charges.add(s.spend(activeDescriptors)); err != nil {
		return err
	}
	if p.active == nil {
		if err := s.adopt(p, files); err != nil {
			return err
		}
	}
	i := slices.IndexFunc(p.active.members, func(m *member) bool { return m.token == t.Token && m.absent })
	if i < 0 {
		return errs.Denied.Errorf("the pool %q is not waiting for that member", name)
	}
	m := p.active.members[i]
	m.charges = refunds{s.book.Force(&p.item, s.accounts...)}
	s.mu.Lock()
	s.used, s.member, m.peer, m.absent = true, m, s.peer, false
	s.mu.Unlock()
	for i := 0; i < min(len(spec.Enlisted), maxEnlistments) && !m.readOnly; i++ {
		_ = s.enlist(spec.Enlisted[i], false) // one that is not there needs no keeping
	}
	return nil
}

// adopt makes p active as an earlier daemon left it. It needs pool.work.
func (d *Daemon) adopt(p *pool, files []*os.File) (err error) {
	a := new(active)
	if a.mode, err = p.dir.Mode(p.manifest.Asked); err == nil {
		a.files, err = d.openFiles(p)
	}
	if err != nil {
		return err
	}
	members, mover, err := a.resume(p, files)
	if err == nil && mover != 0 {
		err = d.resumeTiers(p, a, mover)
	}
	if err != nil {
		a.close()
		return err
	}
	d.mu.Lock()
	p.active, p.problem, a.members = a, nil, members
	d.mu.Unlock()
	d.fold(p, a)
	d.tiers.poke()
	d.workers.Go(func() {
		for d.dismissAbsent(p, a) {
			_ = pause.For(d.ctx, absenteeLook) // the loop sees the end
		}
	})
	return nil
}

func (a *active) resume(p *pool, files []*os.File) (members []*member, mover gate.Token, err error) {
	places := a.volatile()
	if len(files) != len(places) {
		return nil, 0, errs.Unsupported.Errorf("the pool %q now has the durability %v", p.name(), a.mode)
	}
	for i, f := range files {
		if *places[i], err = reopen(f, os.O_RDWR); err != nil {
			return nil, 0, err
		}
	}
	shared, err := gate.Map(a.board, a.lobby, uintptr(p.manifest.Size), false)
	if err != nil {
		return nil, 0, err
	}
	var seated []gate.Member
	if a.roster, seated = gate.ResumeRoster(shared); a.mode == media.DiskSync {
		if err := a.resumeFolding(); err != nil {
			return nil, 0, err
		}
	}
	for _, s := range seated {
		if s.Host == gate.MoverHost {
			mover = s.Token
			continue
		}
		members = append(members, &member{pool: p, active: a, token: s.Token, peer: control.Peer{PID: s.PID}, readOnly: s.ReadOnly, absent: true})
	}
	if len(members) == 0 {
		return nil, 0, errs.Denied.Errorf("the pool %q has no member left", p.name())
	}
	return members, mover, nil
}

// resumeFolding finishes a fold that got as far as its checkpoint.
func (a *active) resumeFolding() error {
	first, err := repair.ReadWord(a.files.Checkpoint)
	if err != nil {
		return err
	}
	if a.unfolded.Store(first); a.roster.Unfolded.Load() == first {
		return nil
	}
	if err := errors.Join(a.files.Checkpoint.Sync(), a.trimRedo(first-1)); err != nil {
		return err
	}
	a.roster.Unfolded.Store(first)
	a.roster.Wake()
	return nil
}

// dismissAbsent rolls back the absent members that have died, and reports whether any other is absent.
func (d *Daemon) dismissAbsent(p *pool, a *active) (more bool) {
	p.work.Lock()
	defer p.work.Unlock()
	for _, m := range slices.Clone(a.members) {
		switch {
		case !m.absent:
		case d.ctx.Err() != nil || !p.seated(m.token):
			d.remove(m)
		default:
			more = true
		}
	}
	// Each member of earlier runs has now been resolved, or has named its decisions.
	if !more && d.ctx.Err() == nil && p.active == a && a.roster.Failed.Load() == 0 {
		d.recovered(p)
	}
	return more
}

// seated reports whether a member may still hold its pin.
func (p *pool) seated(t gate.Token) bool {
	f, err := p.dir.OpenPin()
	if err != nil {
		return true
	}
	defer func() { _ = f.Close() }() // it was only asked
	_, held, err := lockAt(f, control.PinSeated+int64(t), 1)
	return held || err != nil
}
