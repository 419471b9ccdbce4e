package txn

import (
	"context"

	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/plog"
	"example.com/rpcool/internal/puddle"
)

func (l *lane) lockCommit() error {
	if l.committing || l == l.system { // the caller of that lane has the lock
		return nil
	}
	err := l.Gate.LockCommit(l.ctx)
	l.committing = err == nil
	return err
}

func (l *lane) unlockCommit() {
	if l.committing {
		l.committing = false
		l.Gate.UnlockCommit()
	}
}

func (l *lane) allocates() bool { return len(l.touched)+len(l.freed.list) > 0 }

func (l *lane) changed() bool { return len(l.edits) > 0 || l.allocates() }

// commit makes the transaction count. After an error it needs rollBack.
func (l *lane) commit() error {
	if !l.changed() {
		return nil
	}
	if err := l.checkRoots(); err != nil {
		return err
	}
	if l.Tiers != nil {
		l.predictor.Committed(l.bytesWritten())
	}
	if len(l.edits)+len(l.touched) == 0 && len(l.freed.list) == 1 && l.Mode != media.DiskSync {
		if done, err := l.freeOne(l.freed.list[0]); done || err != nil {
			return err
		}
	}
	err := l.stage()
	if err == nil {
		err = l.persist()
	}
	if err == nil {
		l.conclude(true)
	}
	return err
}

// freeOne commits a lone free with no log, if it changes only one word.
func (l *lane) freeOne(off uintptr) (done bool, _ error) {
	if err := l.lockCommit(); err != nil {
		return false, err
	}
	s, live := l.Locate(off)
	word := mem.Addr(l.Page(s.Run))
	if s.Head.Kind() == puddle.Block {
		word = mem.Addr(&l.Bitmap(s.Run)[s.Index()/puddle.SlotsPerWord])
	}
	if !live || s.Off != off || s.Head.Kind() == puddle.Block && s.Head.Full() ||
		l.Tiers != nil && (l.Tiers.AnySlow(s.Run, 1) || l.Gate.Failed.Load() != 0) {
		return false, nil
	}
	if l.setAllocations(); l.Cache != nil {
		l.Cache.Flush(word, 8)
		l.Cache.Fence()
	}
	l.conclude(true)
	return true, nil
}

// stage leaves the pool as it will be once the transaction has committed.
func (l *lane) stage() error {
	if err := l.checkPointers(); err != nil || !l.allocates() && l.Mode != media.DiskSync {
		return err
	}
	if err := l.lockCommit(); err != nil {
		return err
	}
	return l.stageAllocations()
}

func (l *lane) stageAllocations() error {
	if err := l.logAllocations(); err != nil {
		return err
	}
	if l.undo.Settled != l.undo.At {
		l.undo.Settle()
	}
	l.setAllocations()
	return nil
}

// eachStroke calls f for all that the transaction must make durable.
func (l *lane) eachStroke(f func(kind plog.Kind, off, size uintptr)) {
	for _, s := range l.blind {
		f(s.kind, s.off, s.size)
	}
	l.eachBorn(func(_ *claim, off, size uintptr) { f(plog.Redo, off, size) })
	for i := range l.edits {
		f(plog.Redo, l.edits[i].off, l.edits[i].size)
	}
}

// flush makes the new bytes durable in place, if the mode does that.
func (l *lane) flush() error {
	if l.Cache == nil {
		return nil
	}
	l.eachStroke(func(kind plog.Kind, off, size uintptr) {
		if kind == plog.Redo {
			l.flushRange(off, size)
		}
	})
	l.Cache.Fence()
	return l.settleSlow()
}

// persist passes the commit point.
func (l *lane) persist() error {
	switch {
	case len(l.edits) == 0:
	case l.Mode == media.DiskSync:
		if err := l.writeRedo(nil); err != nil {
			return err
		}
		l.publishRedo()
	default:
		if err := l.flush(); err != nil {
			return err
		}
	}
	l.forget()
	return nil
}

func (l *lane) rollBack() {
	if l.restore(); l.inDoubt {
		return
	}
	if l.allocates() && !l.committing {
		if l.ctx = context.WithoutCancel(l.ctx); l.lockCommit() != nil {
			// The pool has stopped, and the daemon ends the claims.
			l.allocator = allocator{claims: map[uintptr]*claim{}}
		}
	}
	l.conclude(false)
}

// conclude brings the allocator's caches up to date, and gives up the commit lock.
func (l *lane) conclude(committed bool) {
	if l.committing {
		if l.debug != nil {
			l.debug.poisonFreed(l, committed)
		}
		l.settleClaims(committed)
		l.tidy(l.ctx)
		l.unlockCommit()
	}
}
