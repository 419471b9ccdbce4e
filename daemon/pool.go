package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"time"

	"example.com/rpcool/internal/cluster"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/quota"
	"example.com/rpcool/internal/store"
)

// pool is a pool in the data directory.
//
//	stored --first opener: recover, relocate, verify, load--> active --last leaves: recover--> stored
//
// A pool is quarantined for as long as those steps fail. Nothing records that:
// each attempt looks again, and changes no file that is damaged.
type pool struct {
	key string
	dir store.Dir

	work      sync.Mutex // held for all work on its files; taken before Daemon.mu
	removed   bool
	ours      bool       // no member of an earlier run is left
	recovered bool       // since the daemon started
	item      quota.Item // its size
	stored    refunds    // its owner's
	decisions [][16]byte // that its logs may name until it is next recovered

	// These change under both mutexes.
	manifest store.Manifest
	unusable error // found at the daemon's start, in its manifest or its addresses
	problem  error
	active   *active
	totals   gate.Totals // as of when it was last active
	replays  uint64

	moves   control.TierStatus // its counts and its problem; changes under Daemon.mu
	refused time.Time          // when it was last closed and could not be moved; only balance uses it

	noRoom, noRoomInSlow bool // whether that problem is a full tier, and which; likewise under Daemon.mu
}

const (
	defaultPoolBytes = 16 << 30
	maxPools         = 4096
)

var errTooManyPools = errs.Limit.Errorf("the daemon has %d pools; remove some", maxPools)

// loadPools reads the manifests, and returns the pools' addresses.
func (d *Daemon) loadPools() (ranges []mem.Range, err error) {
	keys, err := d.store.Keys()
	if err != nil {
		return nil, err
	}
	for _, key := range keys {
		p := &pool{key: key, dir: d.store.Dir(key)}
		if p.manifest, p.unusable = p.dir.Manifest(); p.manifest.Size > 0 {
			ranges = append(ranges, p.manifest.Range())
		}
		p.item = quota.Item{Resource: quota.Mapped, Amount: p.manifest.Size}
		p.stored = refunds{d.book.Force(&p.item, d.user(p.manifest.UID))}
		d.pools[key] = p
	}
	d.oldDecisions, err = d.store.Decisions()
	d.unrecovered = len(keys)
	return ranges, err
}

// recoverPools repairs what the last run left, without waiting for an opener.
func (d *Daemon) recoverPools(pools []*pool) {
	for _, p := range pools {
		if p.work.Lock(); d.ctx.Err() == nil && p.unusable == nil && p.active == nil && !p.recovered && !p.removed {
			if files, _, err := d.recoverPool(p); err == nil {
				_ = files.Close() // they were synced
			}
		}
		p.work.Unlock()
	}
}

// recoverPool returns a pool's files with their logs applied. It needs pool.work.
func (d *Daemon) recoverPool(p *pool) (files *store.Files, segment uint64, err error) {
	interrupted := !p.ours && p.dir.Active() != "" // an earlier run left it open
	if !p.ours {
		if err := p.pinned(control.PinActive); err != nil {
			return nil, 0, err
		}
		p.ours = true
	}
	if err = p.dir.SetActive(""); err == nil {
		d.tiers.slow.DropWorking(&p.manifest)
		files, err = d.openFiles(p)
	}
	if err == nil {
		if segment, err = files.Recover(); err != nil {
			_ = files.Close() // the first error says more
		}
	}
	if err = d.setProblem(p, err); err != nil {
		return nil, 0, err
	}
	if d.recovered(p); interrupted {
		d.mu.Lock()
		p.replays++
		d.mu.Unlock()
	}
	return files, segment, nil
}

func (d *Daemon) openFiles(p *pool) (*store.Files, error) {
	files, err := d.store.Open(&p.manifest)
	if err != nil {
		return nil, err
	}
	if err := files.JoinSlow(d.tiers.slow, &p.manifest); err != nil {
		_ = files.Close() // the first error says more
		return nil, err
	}
	return files, nil
}

// setProblem records how work on p ended. It needs pool.work.
func (d *Daemon) setProblem(p *pool, err error) error {
	if errors.Is(err, errs.Damaged) {
		err = fmt.Errorf("%w; the pool %q is quarantined: close it everywhere, and if it then still does not open, restore its directory from a backup, or remove it with `rpcool pool rm`", err, p.name())
	}
	if err != nil {
		d.log.Error("pool out of service", "pool", p.name(), "error", err)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	p.problem = err
	return err
}

func (p *pool) name() string { return cmp.Or(p.manifest.Name, p.key) }

// pinned returns an error if a member from an earlier run has that kind of pin.
func (p *pool) pinned(kind int64) error {
	f, err := p.dir.OpenPin()
	if err != nil {
		return errs.Storage.Errorf("%w", err)
	}
	start, held, err := lockAt(f, kind, control.PinMapped)
	if err := errors.Join(err, f.Close()); err != nil {
		return errs.Storage.Errorf("%w", err)
	}
	if held {
		return errs.Busy.Errorf("process %d still uses the pool %q, which an earlier daemon gave it", start-kind, p.name())
	}
	return nil
}

// lockPool returns the pool called name with pool.work held. If create is not nil
// and there is none, that makes it.
func (s *session) lockPool(name string, create func(*pool) error) (*pool, error) {
	if err := cluster.CheckName(name); err != nil {
		return nil, err
	}
	for key := store.Key(name); ; {
		s.mu.Lock()
		p := s.pools[key]
		if byKey := s.pools[name]; p == nil && byKey != nil && byKey.manifest.Name == "" {
			p = byKey
		}
		fresh := p == nil && create != nil && len(s.pools) < maxPools
		if fresh {
			p = &pool{key: key, dir: s.store.Dir(key), ours: true, recovered: true}
			p.work.Lock()
			s.pools[key] = p
		}
		s.mu.Unlock()

		switch {
		case fresh:
			if err := create(p); err != nil {
				s.forget(p)
				p.work.Unlock()
				return nil, err
			}
			return p, nil
		case p == nil && create != nil:
			return nil, errTooManyPools
		case p == nil:
			return nil, errs.NotFound.Errorf("there is no pool %q; open it with pm.Create, or see `rpcool pool ls`", name)
		}
		if p.work.Lock(); !p.removed {
			return p, nil
		}
		p.work.Unlock()
	}
}

func (d *Daemon) forget(p *pool) {
	d.recovered(p)
	p.stored.settle()
	d.mu.Lock()
	defer d.mu.Unlock()
	p.removed = true
	delete(d.pools, p.key)
}
