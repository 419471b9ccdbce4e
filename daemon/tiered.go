package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/tier"
	"example.com/rpcool/internal/window"
)

// tiered is what an active pool has if it is in two files.
type tiered struct {
	tier.Pool
	slow   *os.File
	isCopy bool // the slow file is part of the working copy, and is this one's to close
	stop   context.CancelFunc
}

// chooseFiles has a recovered pool stored in as many tiers as it should be. In
// disk-sync mode that is one: there the working copy is what has two.
func (d *Daemon) chooseFiles(p *pool, a *active) error {
	f, slow := a.files, d.tiers.slow
	switch split := d.tiers.Size > 0 && a.mode != media.DiskSync; {
	case split && f.Tiers == nil:
		return f.Split(slow, &p.manifest)
	case !split && f.Tiers != nil:
		return f.Gather(slow, &p.manifest)
	}
	return nil
}

// openTiers sets a.tiered, but for its seat.
func (d *Daemon) openTiers(p *pool, a *active, create bool) error {
	t := &tiered{slow: a.files.SlowFile(), isCopy: a.mode == media.DiskSync}
	if t.File = a.files.Tiers; t.isCopy {
		slow, err := d.tiers.slow.OpenWorking(&p.manifest, create)
		if err != nil {
			return err
		}
		t.slow, t.File = slow.File, tier.NewFile(media.OS{File: a.working, Label: "the pool's copy in memory"}, slow, uintptr(p.manifest.Size))
	} else if t.File == nil {
		return errs.Damaged.Errorf("the pool %q has lost its file of places", p.name())
	}
	t.Ctx, t.stop = context.WithCancel(d.ctx)
	a.tiered = t
	if a.mode == media.CacheFlush {
		if _, err := media.Choose(t.slow, media.DiskSync); err != nil {
			return fmt.Errorf("the slow tier: %w", err)
		}
	}
	return nil
}

// placeChunks decides where a pool starts, before it is loaded.
func (d *Daemon) placeChunks(p *pool, a *active, spares bool) error {
	if d.tiers.Size == 0 {
		return nil
	}
	if err := d.openTiers(p, a, true); err != nil {
		return err
	}
	t := a.tiered
	used, err := tier.NewFile(a.files.Data, nil, uintptr(p.manifest.Size)).Used()
	if err != nil {
		return err
	}
	var unplaced []uintptr
	if t.isCopy {
		unplaced = t.In(false, func(chunk uintptr) bool { return used[chunk] })
	}
	if err := d.tiers.Allot(p.key, t.File, used, unplaced, spares); err != nil {
		return err
	}
	t.Sweep()
	return nil
}

// seatMover completes a.tiered, if there is one, with a new seat or an earlier daemon's.
func (d *Daemon) seatMover(p *pool, a *active, seat gate.Token) (err error) {
	t := a.tiered
	if t == nil {
		return nil
	}
	fresh := seat == 0
	if fresh {
		if seat, err = a.roster.Admit(os.Getpid(), gate.MoverHost, false); err != nil {
			return err
		}
	}
	t.Key, t.Gate = p.key, gate.New(a.roster.Shared, seat)
	t.Arriving, t.Evict = func(off, size int64) { commitHuge(a.image(), off, size) }, t.evict
	t.Pinned = func() bool {
		d.mu.Lock()
		defer d.mu.Unlock()
		return p.manifest.Pinned
	}
	t.Moved = func(chunks int, toSlow bool, err error) { d.noteMove(p, chunks, toSlow, err) }
	if fresh {
		t.Publish()
	}
	return nil
}

// resumeTiers takes over from an earlier daemon's mover, which may be keeping writers out.
func (d *Daemon) resumeTiers(p *pool, a *active, seat gate.Token) error {
	if err := d.openTiers(p, a, false); err != nil {
		return err
	}
	if err := d.seatMover(p, a, seat); err != nil {
		return err
	}
	t := a.tiered
	if t.isCopy {
		t.Follow(t.Gate.Tiers.Slow)
	}
	d.tiers.Set(p.key, t.FastChunks())
	t.Busy.Lock()
	d.workers.Go(func() {
		defer d.tiers.poke()
		defer t.Busy.Unlock()
		if err := t.Resume(t.Ctx); err != nil {
			t.Moved(0, false, err)
		}
	})
	return nil
}

// commitHuge gives a range of a file in memory huge pages, as a writer would have. A failure only costs speed.
func commitHuge(f *os.File, off, size int64) {
	r, err := mem.Reserve(uintptr(size), puddle.ChunkBytes)
	if err != nil {
		return
	}
	if r.Map(int(f.Fd()), off, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED) == nil {
		_ = window.CommitHuge(r)
	}
	_ = r.Unmap()
}

// evict takes a range of the slow file out of the kernel's cache, as far as nobody maps it.
// If a copy's pages could not be written, the kernel may drop them, and writers would commit what they read in their place.
func (t *tiered) evict(off, size int64) error {
	const wait = unix.SYNC_FILE_RANGE_WAIT_BEFORE | unix.SYNC_FILE_RANGE_WRITE | unix.SYNC_FILE_RANGE_WAIT_AFTER
	fd := int(t.slow.Fd())
	if t.isCopy {
		if err := unix.SyncFileRange(fd, off, size, wait); errors.Is(err, unix.EIO) || errors.Is(err, unix.ENOSPC) {
			return errs.Storage.Errorf("cannot write the slow tier's file %s: %w", t.slow.Name(), err)
		}
	}
	_ = unix.Fadvise(fd, off, size, unix.FADV_DONTNEED) // it is only advice
	return nil
}

// close waits until nothing moves.
func (t *tiered) close() {
	if t == nil {
		return
	}
	t.stop()
	t.Busy.Lock()
	defer t.Busy.Unlock()
	if t.isCopy {
		_ = t.slow.Close() // nothing in it counts
	}
}

// noteMove keeps the reason why data cannot move. A full tier stays that until some has gone there.
func (d *Daemon) noteMove(p *pool, chunks int, toSlow bool, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	m, bytes := &p.moves, uint64(chunks)*puddle.ChunkBytes
	if toSlow {
		m.DemotedBytes += bytes
	} else {
		m.PromotedBytes += bytes
	}
	full := errors.Is(err, errs.Full)
	switch {
	case err == nil && (!p.noRoom || chunks > 0 && toSlow == p.noRoomInSlow):
		m.Problem, p.noRoom = "", false
	case err == nil, p.noRoom && errors.Is(err, errs.Busy):
	default:
		if (m.Problem == "" || full != p.noRoom) && !errors.Is(err, errs.Busy) {
			d.log.Warn("cannot move a pool's data between tiers", "pool", p.name(), "error", err)
		}
		m.Problem, p.noRoom, p.noRoomInSlow = err.Error(), full, toSlow
	}
}
