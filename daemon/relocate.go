package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/relocate"
	"example.com/rpcool/internal/store"
)

// relocate finishes the stages of a recovered pool. It needs pool.work.
func (d *Daemon) relocate(p *pool, files *store.Files) (err error) {
	m, began := p.manifest, time.Now()
	if len(m.Stages) == 0 {
		return nil
	}
	for len(m.Stages) > 0 && err == nil {
		err = files.Relocate(d.ctx, &m)
	}
	if err == nil {
		d.log.Info("pool relocated", "pool", p.name(), "took", time.Since(began))
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	p.manifest = m
	return err
}

// resolveConflicts gives new addresses to the pools whose own are another host's.
// Those that it cannot move are unusable. No session has begun.
func (d *Daemon) resolveConflicts(ctx context.Context, pools []*pool) error {
	var moving []*pool
	sound := slices.DeleteFunc(slices.Clone(pools), func(p *pool) bool { return p.unusable != nil })
	for _, p := range sound {
		// Where two of this host's pools overlap, nothing says which one a pointer means.
		twin := func(o *pool) bool { return o != p && o.manifest.Range().Overlaps(p.manifest.Range()) }
		if p.unusable = d.host.Conflict(p.manifest.Address); p.unusable != nil && !slices.ContainsFunc(pools, twin) {
			moving = append(moving, p)
		}
	}
	if len(moving) == 0 {
		return nil
	}
	batch, manifests, err := d.planMoves(ctx, sound, moving)
	if err != nil {
		for _, p := range moving {
			p.unusable = fmt.Errorf("%w; it moves when the daemon next starts, and cannot now: %v", p.unusable, err)
		}
		return nil
	}
	if err := batch.Finish(); err != nil {
		return err
	}
	for _, p := range moving {
		d.log.Warn("pool moved", "pool", p.name(), "to", fmt.Sprintf("%#x", manifests[p].Address), "because", p.unusable)
		d.host.ReleasePool(p.manifest.Address)
		p.unusable = nil
	}
	for p, m := range manifests {
		p.manifest = *m
	}
	return nil
}

// planMoves commits new manifests for the pools that move, and for those that may point into them.
func (d *Daemon) planMoves(ctx context.Context, pools, moving []*pool) (_ *store.Batch, manifests map[*pool]*store.Manifest, err error) {
	manifests = map[*pool]*store.Manifest{}
	for _, p := range pools {
		if m := p.manifest; !m.SelfContained || slices.Contains(moving, p) {
			if err := p.pinned(control.PinMapped); err != nil {
				return nil, nil, err
			}
			manifests[p] = &m
		}
	}
	batch, err := d.store.NewBatch()
	if err != nil {
		return nil, nil, err
	}
	var moves []relocate.Move
	defer func() {
		for i := 0; err != nil && i < len(moves); i++ {
			d.host.ReleasePool(moves[i].To)
		}
		batch.Discard()
	}()
	for _, p := range moving { // no grant overlaps a conflict
		m := manifests[p]
		if m.Address, err = d.host.GrantPool(ctx, m.Size); err != nil {
			return nil, nil, err
		}
		moves = append(moves, relocate.Move{From: p.manifest.Address, To: m.Address, Size: m.Size})
	}
	for p, m := range manifests {
		m.Stages = append(slices.Clip(m.Stages), relocate.Stage{Was: p.manifest.Address, Now: m.Address, Moves: moves})
		err = errors.Join(err, batch.Amend(m))
	}
	if err == nil {
		err = batch.Commit()
	}
	return batch, manifests, err
}
