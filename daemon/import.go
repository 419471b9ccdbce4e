package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"example.com/rpcool/internal/cluster"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/quota"
	"example.com/rpcool/internal/relocate"
	"example.com/rpcool/internal/store"
)

// intake is the pools that a session is importing. The daemon reads no export:
// the program fills the pools' files, as their writer could, and they are verified
// as any others are when first opened.
type intake struct {
	batch   *store.Batch
	pools   []*pool // that have their addresses
	charges refunds
}

func (s *session) handleImport(m *control.Message) error {
	spec, answer := cmp.Or(m.Pool, new(control.PoolSpec)), new(control.Message)
	var err error
	switch {
	case m.Op == control.OpImport && !s.used && s.intake == nil:
		if answer.Imports, err = s.beginImport(m.Imports); err != nil {
			s.dropImport()
		}
	case m.Op == control.OpImportData && s.intake != nil:
		var f *os.File
		if f, err = s.intake.batch.OpenData(&store.Manifest{Name: spec.Name}); err == nil {
			defer func() { _ = f.Close() }() // it was only sent
			return s.answer(m, answer, f)
		}
	case m.Op == control.OpCommitImport && s.intake != nil:
		if spec.Create {
			err = s.commitImport()
		}
		s.dropImport()
	default:
		return errs.Protocol.Errorf("operation %d has no place here", m.Op)
	}
	return s.answer(m, answer.Fail(err))
}

// checkVacant returns why the pools cannot be added now. It needs Daemon.mu.
func (s *session) checkVacant(pools []*pool) error {
	for i, p := range pools {
		if s.pools[p.key] != nil || slices.ContainsFunc(pools[:i], func(o *pool) bool { return o.key == p.key }) {
			return errs.NameTaken.Errorf("there is a pool %q already; choose another name, or remove it first", p.manifest.Name)
		}
	}
	if len(s.pools)+len(pools) > maxPools {
		return errTooManyPools
	}
	return nil
}

func (s *session) beginImport(specs []control.PoolSpec) (_ []control.PoolSpec, err error) {
	if len(specs) == 0 || len(specs) > control.MaxImports {
		return nil, errs.Limit.Errorf("an import of %d pools; it may have 1 to %d", len(specs), control.MaxImports)
	}
	a := new(intake)
	s.intake = a
	var pools []*pool
	var old []mem.Range
	for i, spec := range specs {
		key := store.Key(spec.Name)
		p := &pool{key: key, dir: s.store.Dir(key), ours: true, recovered: true}
		p.manifest, err = s.newManifest(&specs[i])
		if err := errors.Join(cluster.CheckName(spec.Name), err); err != nil {
			return nil, err
		}
		if s.inPod(&specs[i]) {
			return nil, errs.NameTaken.Errorf("the pod has a pool %q already; choose another name, or remove it first", spec.Name)
		}
		p.item = quota.Item{Resource: quota.Mapped, Amount: p.manifest.Size}
		if err := a.charges.add(s.book.Hold(&p.item, s.accounts...)); err != nil {
			return nil, err
		}
		pools, old = append(pools, p), append(old, mem.Range{Base: uintptr(spec.Address), Size: uintptr(p.manifest.Size)})
	}
	s.mu.Lock()
	err = s.checkVacant(pools)
	if s.mu.Unlock(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(s.ctx, etcdPatience)
	defer cancel()
	bases, err := s.host.PlacePools(ctx, old)
	if err != nil {
		return nil, err
	}
	var moves []relocate.Move
	for i, p := range pools {
		if p.manifest.Address = bases[i]; bases[i] != specs[i].Address {
			moves = append(moves, relocate.Move{From: specs[i].Address, To: bases[i], Size: p.manifest.Size})
		}
		specs[i].Address, specs[i].UUID = bases[i], p.manifest.UUID
	}
	a.pools = pools
	a.batch, err = s.store.NewBatch()
	for i := 0; i < len(pools) && err == nil; i++ {
		m := &pools[i].manifest
		if len(moves) > 0 { // the program writes the headers
			m.Stages = []relocate.Stage{{Was: m.Address, Now: m.Address, Moves: moves}}
		}
		err = a.batch.Create(m)
	}
	return specs, err
}

func (s *session) commitImport() error {
	a := s.intake
	pools := a.pools
	for _, p := range pools {
		p.work.Lock()
		defer p.work.Unlock()
	}
	s.mu.Lock()
	err := s.checkVacant(pools)
	for i := 0; i < len(pools) && err == nil; i++ {
		s.pools[pools[i].key] = pools[i]
	}
	if s.mu.Unlock(); err != nil {
		return err
	}
	if err := a.batch.Commit(); err != nil {
		for _, p := range pools {
			s.forget(p)
		}
		return err
	}
	if a.pools, err = nil, a.batch.Finish(); err != nil {
		err = fmt.Errorf("%w; the import is finished when the daemon next starts", err)
	}
	for _, p := range pools {
		p.stored = refunds{s.book.Force(&p.item, s.user(s.peer.UID))}
		s.countClosed(p)
		s.mu.Lock()
		p.unusable = err
		s.mu.Unlock()
	}
	return err
}

// dropImport leaves nothing of an import that was not committed.
func (s *session) dropImport() {
	a := s.intake
	if s.intake = nil; a == nil {
		return
	}
	if a.batch != nil {
		a.batch.Discard()
	}
	for _, p := range a.pools {
		s.host.ReleasePool(p.manifest.Address)
	}
	a.charges.settle()
}
