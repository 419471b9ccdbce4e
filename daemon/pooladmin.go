package daemon

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"time"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/quota"
	"example.com/rpcool/internal/store"
)

// newManifest returns that of a new pool of the peer's, which has no address yet.
func (s *session) newManifest(spec *control.PoolSpec) (store.Manifest, error) {
	m := store.Manifest{
		Name: spec.Name, UID: s.peer.UID, GID: s.peer.GID, Perm: spec.Perm, Asked: spec.Mode, SelfContained: spec.SelfContained,
		Size: cmp.Or(uint64(mem.AlignUp(uintptr(min(spec.Size, 2*puddle.MaxBytes)), puddle.ChunkBytes)), defaultPoolBytes),
	}
	_, _ = rand.Read(m.UUID[:]) // it cannot fail
	return m, errors.Join(puddle.CheckSize(m.Size), checkPerm(m.Perm), checkMode(m.Asked))
}

func checkMode(mode media.Mode) error {
	if !mode.Valid() {
		return errs.Unsupported.Errorf("there is no durability %d", mode)
	}
	return nil
}

func (s *session) createPool(p *pool, spec *control.PoolSpec) error {
	m, err := s.newManifest(spec)
	if err != nil {
		return err
	}
	p.item = quota.Item{Resource: quota.Mapped, Amount: m.Size}
	refund, err := s.book.Hold(&p.item, s.accounts...) // its opening would be refused
	if err != nil {
		return err
	}
	defer refund()
	p.stored = refunds{s.book.Force(&p.item, s.user(m.UID))}
	ctx, cancel := context.WithTimeout(s.ctx, etcdPatience)
	defer cancel()
	if m.Address, err = s.host.GrantPool(ctx, m.Size); err != nil {
		return err
	}
	if err := s.store.Create(&m); err != nil {
		s.host.ReleasePool(m.Address)
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	p.manifest = m
	return nil
}

// dyingOpener is how long a removal waits for an opener that may just have been killed.
const dyingOpener = 500 * time.Millisecond

func (s *session) removePool(name string) (err error) {
	for end := time.Now().Add(dyingOpener); ; time.Sleep(10 * time.Millisecond) {
		if err = s.tryRemovePool(name); !errors.Is(err, errs.Busy) || time.Now().After(end) {
			return err
		}
	}
}

func (s *session) tryRemovePool(name string) error {
	p, err := s.lockPool(name, nil)
	if err != nil {
		return err
	}
	defer p.work.Unlock()
	if err := s.mayAdminister(&p.manifest); err != nil {
		return err
	}
	if p.active != nil {
		return errs.Busy.Errorf("process %d has the pool %q open; close it there first", p.active.members[0].peer.PID, name)
	}
	if err := p.pinned(control.PinMapped); errors.Is(err, errs.Busy) {
		return err
	}
	if err := p.dir.Remove(); err != nil {
		return err
	}
	s.tiers.slow.Remove(&p.manifest)
	s.tiers.Set(p.key, 0)
	if s.forget(p); p.manifest.Size > 0 {
		s.host.ReleasePool(p.manifest.Address)
	}
	return nil
}

func (s *session) chmodPool(name string, perm uint32) error {
	return s.amendPool(name, func(_ *pool, m *store.Manifest) error {
		m.Perm = perm
		return checkPerm(perm)
	})
}

// amendPool changes a pool's manifest, for its owner.
func (s *session) amendPool(name string, change func(*pool, *store.Manifest) error) error {
	p, err := s.lockPool(name, nil)
	if err != nil {
		return err
	}
	defer p.work.Unlock()
	if err := cmp.Or(s.mayAdminister(&p.manifest), p.unusable); err != nil {
		return err
	}
	m := p.manifest
	if err := change(p, &m); err != nil {
		return err
	}
	if err := p.dir.SetManifest(&m); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	p.manifest = m
	return nil
}
