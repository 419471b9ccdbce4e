package daemon

import (
	"errors"
	"os"
	"sync"
	"sync/atomic"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/plog"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/shelf"
	"example.com/rpcool/internal/store"
	"example.com/rpcool/internal/window"
)

// active is what a pool has while it is open somewhere.
type active struct {
	mode         media.Mode
	files        *store.Files
	working      *os.File    // in disk-sync mode, the copy that members map
	shelf        shelf.Shelf // and its undo logs
	board, lobby *os.File
	roster       *gate.Roster
	tiered       *tiered   // or nil
	members      []*member // changes under pool.work and Daemon.mu

	folding  sync.Mutex // not pool.work: a dead writer's rollback does not wait for a fold
	closed   bool       // guarded by folding
	queued   atomic.Bool
	unfolded atomic.Uint64
}

// image returns the file that members map.
func (a *active) image() *os.File {
	if a.working != nil {
		return a.working
	}
	return a.files.All[0]
}

// contents returns what members see.
func (a *active) contents() media.File {
	if a.tiered != nil {
		return a.tiered.File
	}
	return media.OS{File: a.image()}
}

// activate needs pool.work. Unless it is for a member, the pool gets no room to grow in the fast tier.
func (d *Daemon) activate(p *pool, forMember bool) (err error) {
	a := new(active)
	if a.mode, err = p.dir.Mode(p.manifest.Asked); err != nil {
		return d.setProblem(p, err)
	}
	var segment uint64
	if a.files, segment, err = d.recoverPool(p); err != nil {
		return err
	}
	if a.files.Tiers != nil && len(p.manifest.Stages) > 0 { // or a power failure could bring back chunks with the old pointers
		err = a.files.Tiers.Settle()
	}
	if err == nil {
		err = d.relocate(p, a.files)
	}
	if err == nil {
		err = d.chooseFiles(p, a)
	}
	if err == nil {
		err = a.files.Verify(&p.manifest, func(image *puddle.Image) error {
			if err := a.makeCopy(image.Size); err != nil {
				return err
			}
			if err := d.placeChunks(p, a, forMember); err != nil {
				return err
			}
			return a.load(image)
		})
	}
	if err == nil {
		err = a.startBoard(uintptr(p.manifest.Size), segment)
	}
	if err == nil {
		err = errors.Join(d.seatMover(p, a, 0), p.dir.SetActive(a.identity()))
	}
	if err != nil {
		a.close()
		d.countClosed(p)
		return d.setProblem(p, err)
	}
	if a.mode != media.DiskSync {
		p.dir.KeepBallast()
	}
	a.roster.Carry(p.totals)
	defer d.tiers.poke()
	d.mu.Lock()
	defer d.mu.Unlock()
	p.active = a
	return nil
}

// makeCopy makes an empty working copy, in disk-sync mode.
func (a *active) makeCopy(size uintptr) (err error) {
	if a.mode != media.DiskSync {
		return nil
	}
	if a.working, err = window.NewFile("rpcool-pool", size); err == nil {
		a.shelf.File, err = shelf.NewFile()
	}
	if err != nil {
		return errs.Limit.Errorf("the daemon cannot make a working copy: %w", err)
	}
	return nil
}

// load backs the puddles with blocks, which a sparse copy lacks, and gives back
// those that a crash left between them. It fills the working copy, if there is one.
func (a *active) load(image *puddle.Image) error {
	var end uintptr
	keep := func(off, size uintptr) error {
		if off > end {
			_ = a.files.Data.Discard(int64(end), int64(off-end)) // a failure only wastes blocks
		}
		end = off + size
		if err := a.files.Data.Reserve(int64(off), int64(size)); err != nil || a.working == nil {
			return err
		}
		return a.contents().Write(mem.Bytes(image.Mem+off, size), int64(off))
	}
	for off, size := range image.Extents() {
		if err := keep(off, size); err != nil {
			return err
		}
	}
	_ = a.files.Data.Discard(int64(end), int64(image.Size-end)) // likewise
	return nil
}

func (a *active) startBoard(size uintptr, segment uint64) (err error) {
	boardBytes, lobbyBytes := gate.FileBytes(size)
	if a.board, err = window.NewFile("rpcool-board", boardBytes); err == nil {
		a.lobby, err = window.NewFile("rpcool-lobby", lobbyBytes)
	}
	if err != nil {
		return errs.Limit.Errorf("the daemon cannot make a pool's locks: %w", err)
	}
	shared, err := gate.Map(a.board, a.lobby, size, false)
	if err != nil {
		return err
	}
	if a.roster = gate.NewRoster(shared); a.mode != media.DiskSync {
		return nil
	}
	a.unfolded.Store(segment)
	shared.StartLog(segment)
	return errors.Join(a.trimRedo(0), a.trimRedo(1))
}

// trimRedo takes back the room that a large transaction took in a folded file.
func (a *active) trimRedo(segment uint64) error {
	size, err := a.files.TrimRedo(segment, 2*plog.SegmentBytes)
	a.roster.Filled[segment%2].Store(size)
	return err
}

func (a *active) close() {
	a.tiered.close()
	a.folding.Lock()
	defer a.folding.Unlock()
	if a.closed = true; a.roster != nil {
		_ = a.roster.Close()
	}
	_ = errors.Join(a.files.Close(), control.CloseFiles(a.working, a.shelf.File, a.board, a.lobby)) // nothing unsynced counts
}

// deactivate follows the last member. It needs pool.work.
func (d *Daemon) deactivate(p *pool) {
	a := p.active
	d.mu.Lock()
	p.active, p.totals = nil, a.roster.Totals()
	d.mu.Unlock()
	if a.close(); d.ctx.Err() != nil { // its members may be running still
		return
	}
	defer d.countClosed(p)
	p.ours = true // every member is known to have gone
	if files, _, err := d.recoverPool(p); err == nil {
		_ = files.Close() // they were synced
	}
}

// fold moves the ended segment of the redo log, if there is one, into the data file.
func (d *Daemon) fold(p *pool, a *active) {
	if a.mode != media.DiskSync || a.queued.Swap(true) {
		return
	}
	d.workers.Go(func() {
		if err := a.fold(); err != nil {
			p.work.Lock()
			defer p.work.Unlock()
			if p.active == a {
				d.fail(p, err)
			}
		}
	})
}

func (a *active) fold() error {
	a.folding.Lock()
	defer a.folding.Unlock()
	a.queued.Store(false)
	segment := a.unfolded.Load()
	if a.closed || a.roster.Failed.Load() != 0 || a.roster.Tail.Load().Segment(segment) == segment {
		return nil
	}
	err := a.files.Fold(segment)
	if err == nil {
		err = a.trimRedo(segment)
	}
	if err != nil {
		a.roster.Failed.CompareAndSwap(0, gate.StorageFailed) // before another fold can try
		return err
	}
	a.unfolded.Store(segment + 1)
	a.roster.Unfolded.Store(segment + 1)
	a.roster.Wake()
	return nil
}

// fail stops an active pool. It needs pool.work.
func (d *Daemon) fail(p *pool, err error) {
	_ = d.setProblem(p, err)
	p.active.roster.Failed.CompareAndSwap(0, gate.StorageFailed)
	p.active.roster.Wake()
}

func errStorageFailed(p *pool) error {
	return errs.Storage.Errorf("a write to the files of the pool %q failed; see to the disk, and close the pool everywhere before opening it again", p.name())
}
