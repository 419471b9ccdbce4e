package daemon

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/publish"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/store"
	"example.com/rpcool/internal/tier"
)

// Tiers lets pools be larger than the memory that they are kept in.
type Tiers struct {
	// FastBytes is how much of the pools may be in the data directory, or in disk-sync
	// mode in memory: at least 2 MiB. With 0, a pool that is opened moves back there whole.
	FastBytes uint64
	Slow      string // the directory for the rest
}

// tiering is the daemon's part in that.
type tiering struct {
	tier.Balancer
	slow      store.Slow
	poked     chan struct{}
	threshold float64 // guarded by Daemon.mu
}

func (d *Daemon) checkTiers() error {
	cfg := d.cfg.Tiers
	switch {
	case cfg.Slow == "" && cfg.FastBytes == 0:
		return nil
	case cfg.Slow == "":
		return errors.New("a size for the fast tier needs a directory for the slow one; pass --slow-tier DIR")
	case cfg.FastBytes > 0 && cfg.FastBytes < puddle.ChunkBytes:
		return errs.Limit.Errorf("a fast tier of %d bytes; it must hold a puddle, which is 2 MiB", cfg.FastBytes)
	}
	dir, err := filepath.Abs(cfg.Slow)
	if err == nil {
		err = publish.Dir(dir)
	}
	if err == nil {
		err = unix.Access(dir, unix.W_OK|unix.X_OK)
	}
	if err != nil {
		return fmt.Errorf("the slow tier %s: %w", cfg.Slow, err)
	}
	d.tiers.slow, d.tiers.Size = store.Slow(dir), int(cfg.FastBytes/puddle.ChunkBytes)
	return nil
}

func (d *Daemon) startTiers(pools []*pool) {
	if d.tiers.Size == 0 {
		return
	}
	d.tiers.poked, d.tiers.threshold = make(chan struct{}, 1), d.tiers.Threshold()
	for _, p := range pools {
		d.countClosed(p)
	}
	d.workers.Go(d.balance)
}

// poke has the daemon look at the tiers soon.
func (t *tiering) poke() {
	select {
	case t.poked <- struct{}{}:
	default:
	}
}

// countClosed records what a pool that is not active has of the fast tier. It needs pool.work.
func (d *Daemon) countClosed(p *pool) {
	if d.tiers.Size == 0 {
		return
	}
	var chunks uint64
	if mode, err := p.dir.Mode(p.manifest.Asked); err == nil && mode != media.DiskSync {
		data, _ := p.dir.Bytes()
		// The file system's own blocks must not count as a chunk.
		chunks = (data - min(data, uint64(puddle.Prologue(uintptr(p.manifest.Size)))) + puddle.ChunkBytes/2) / puddle.ChunkBytes
	}
	d.tiers.Set(p.key, int(chunks))
	d.tiers.poke()
}

// balance runs until the daemon ends. While all fits, it runs only when a pool opens, closes or grows.
func (d *Daemon) balance() {
	const minPause, fullPause = 2 * time.Millisecond, 5 * time.Second
	for {
		var open []*tier.Pool
		var closed []*pool
		waiting := false // for room in the slow tier
		d.mu.Lock()
		for _, p := range d.pools {
			switch {
			case p.active != nil && p.active.tiered != nil && p.active.roster.Failed.Load() == 0:
				open = append(open, &p.active.tiered.Pool)
			case p.active == nil && p.unusable == nil && p.problem == nil && !p.manifest.Pinned:
				closed, waiting = append(closed, p), waiting || p.noRoom
			}
		}
		d.mu.Unlock()
		again, excess := d.tiers.Round(open)
		d.mu.Lock()
		d.tiers.threshold = d.tiers.Threshold()
		d.mu.Unlock()
		if excess > 0 && slices.ContainsFunc(closed, func(p *pool) bool { return d.demoteClosed(p, excess) }) {
			again = minPause
		} else if excess > 0 && waiting && again == 0 {
			again = fullPause
		}
		var due <-chan time.Time
		if again > 0 {
			due = time.After(again)
		}
		time.Sleep(minPause)
		select {
		case <-d.ctx.Done():
			return
		case <-d.tiers.poked:
		case <-due:
		}
	}
}

// closedChunks bounds what moves at once while an opener of the pool would have to wait.
const closedChunks = 16 * tier.GroupChunks

// demoteClosed moves some of a pool that nobody has open, and reports whether it did.
func (d *Daemon) demoteClosed(p *pool, chunks int) bool {
	if own, _ := d.tiers.Held(p.key); own == 0 || time.Since(p.refused) < time.Second || !p.work.TryLock() {
		return false
	}
	defer p.work.Unlock()
	moved := 0
	if p.active == nil && !p.removed && d.ctx.Err() == nil && d.activate(p, false) == nil {
		if t := p.active.tiered; t != nil {
			moved = d.tiers.Demote(&t.Pool, min(chunks, closedChunks))
		}
		d.deactivate(p)
	}
	if moved == 0 { // as when the slow tier is full
		p.refused = time.Now()
	}
	return moved > 0
}

func (s *session) pinPool(name string, pinned bool) error {
	if s.tiers.Size == 0 && pinned {
		return errs.Unsupported.Errorf("the daemon has one tier; start it with --fast-tier and --slow-tier")
	}
	defer s.tiers.poke()
	return s.amendPool(name, func(p *pool, m *store.Manifest) error {
		if m.Pinned = pinned; !pinned {
			return nil
		}
		s.mu.Lock()
		manifests := map[store.Dir]store.Manifest{p.dir: *m}
		for _, o := range s.pools {
			if o.manifest.Pinned {
				manifests[o.dir] = o.manifest
			}
		}
		s.mu.Unlock()
		var need uint64
		for dir, m := range manifests {
			data, _ := dir.Bytes()
			slow, _ := s.tiers.slow.Bytes(&m)
			need += (data + slow) / puddle.ChunkBytes
		}
		if room := uint64(tier.MaxThreshold * float64(s.tiers.Size)); need > room {
			return errs.Full.Errorf("the pinned pools would take %d bytes, and may have %d, which is 90%% of the fast tier; unpin one, or raise --fast-tier",
				need*puddle.ChunkBytes, room*puddle.ChunkBytes)
		}
		return nil
	})
}

// tierStatus needs Daemon.mu. It also returns the pool's working copy, or nil, for
// measureTiers, which completes it without that lock.
func (d *Daemon) tierStatus(p *pool) (_ *control.TierStatus, working *os.File) {
	if d.tiers.slow == "" {
		return nil, nil
	}
	st := p.moves
	if st.Pinned = p.manifest.Pinned; p.active != nil {
		working = p.active.working
	}
	return &st, working
}

func (d *Daemon) measureTiers(st *control.PoolStatus, m *store.Manifest, mode media.Mode, inMemory *os.File) {
	if st.Tiers == nil {
		return
	}
	stored, working := d.tiers.slow.Bytes(m)
	if st.Tiers.FastBytes = media.Allocated(inMemory.Stat()); mode != media.DiskSync {
		st.Tiers.FastBytes = st.Bytes
	}
	st.Tiers.SlowBytes, st.Bytes = stored+working, st.Bytes+stored
}
