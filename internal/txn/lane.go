package txn

import (
	"context"
	"fmt"

	"example.com/rpcool/internal/arena"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/plog"
	"example.com/rpcool/internal/puddle"
)

// lane runs one transaction at a time.
type lane struct {
	*Pool
	handle Handle
	undo   *plog.Lane
	scope  *scope // nil between transactions
	ctx    context.Context

	edits  []edit
	recent [64]int32 // by a hash of the offset, where an edit may be
	blind  []stroke  // of the system lane: what needs no undoing

	committing bool // it has the commit lock
	inDoubt    bool // only the daemon can end its transaction

	// In a tiered pool.
	bulk      uintptr // bytes of the transaction's large objects
	slowDirty bool    // it has flushed something in the slow tier

	allocator
	rooted  rooted
	mutexes []*gate.Held
	locked  offsets
}

// edit is a range whose old bytes start at a place in the undo log.
type edit struct {
	off, size uintptr
	at        int64
	object    uintptr // the offset of its slot; 0 for the allocator's own words
	t         *puddle.Type
}

// stroke is a range that a commit must make durable, or give or take blocks for.
type stroke struct {
	kind      plog.Kind
	off, size uintptr
}

func (p *Pool) newLane(ctx context.Context) (*lane, error) {
	room, err := p.Host.NewLog(ctx)
	if err != nil {
		return nil, err
	}
	l := &lane{Pool: p}
	if l.undo, err = plog.NewLane(room, p.salt, p.Cache); err != nil {
		_ = room.Close() // the first error says more
		return nil, err
	}
	l.handle.lane, l.claims = l, map[uintptr]*claim{}
	*arena.Of(&l.handle) = arena.Arena{Mode: arena.Blocks, Backing: l, Journal: l}
	p.lanesMu.Lock()
	defer p.lanesMu.Unlock()
	p.lanes = append(p.lanes, l)
	return l, nil
}

func (l *lane) parallel() bool { return l != l.sole }

var errOver = errs.Closed.Errorf("the transaction is over; a *Tx must not outlive its function")

// Err is for arena.Backing.
func (l *lane) Err() error {
	if l.scope == nil {
		return errOver
	}
	return nil
}

// Log protects size bytes at addr, in any of the transaction's pools, or aborts.
func (l *lane) Log(addr, size uintptr) {
	s := l.scope
	switch {
	case s == nil:
		panic(errOver)
	case size == 0:
		return
	case !l.Holds(addr, size):
		if addr < mem.PageBytes {
			s.abort(errs.BadPointer.Errorf("cannot change %d bytes through a nil pointer; a new root is all zeros, so make its objects with heap.New first", size))
		}
		other := s.laneAt(addr)
		if other == nil || other == l {
			s.abort(errs.BadPointer.Errorf("cannot change %d bytes at %#x, which are not in the pool %q; "+
				"store to Go values directly, and take in another pool with UpdateAll", size, addr, l.Name))
		}
		other.Log(addr, size)
		return
	}
	off := addr - l.Base
	if l.logged(off, size) {
		return
	}
	slot, live := l.Locate(off)
	if !live && l.born(slot) && slot.Holds(off, size) {
		return
	}
	if !live || !slot.Holds(off, size) || slot.Head.Type() == 0 || l.freed.has(slot.Off) {
		if l.debug != nil && slot.Holds(off, size) && slot.Head.Type() != 0 {
			s.abort(errs.BadPointer.Errorf("%w: %s cannot change: its bytes were freed", errs.Freed, l.describe(off)))
		}
		s.abort(errs.BadPointer.Errorf("cannot change %d bytes at %#x: they were freed, or are not within one object", size, addr))
	}
	t, err := l.typeOf(slot.Head.Type())
	if err == nil {
		err = l.record(off, size, slot.Off, t)
	}
	if c := l.latest; err == nil && l.Cache != nil && c != nil && c.touched && c.head.Kind() == puddle.Block && !l.parallel() {
		// Nobody else can change it before the commit, which then needs no fence for it.
		err = l.logBitmap(c.run, c.head)
	}
	if err != nil {
		s.abort(fmt.Errorf("logging %d bytes: %w", size, err))
	}
	l.undo.Settle()
}

func (l *lane) hint(off uintptr) *int32 { return &l.recent[uint64(off)*0x9e3779b97f4a7c15>>58] }

// logged reports whether a recent edit covers the range. Missing one only costs room.
func (l *lane) logged(off, size uintptr) bool {
	i := uint(*l.hint(off))
	return i < uint(len(l.edits)) && l.edits[i].off == off && l.edits[i].size >= size
}

// record adds an edit. The range may change once the log has settled.
func (l *lane) record(off, size, object uintptr, t *puddle.Type) error {
	at, err := l.undo.Add(plog.Undo, uint64(off), mem.Bytes(l.Base+off, size))
	if err != nil {
		return err
	}
	*l.hint(off) = int32(len(l.edits))
	l.edits = append(l.edits, edit{})
	e := &l.edits[len(l.edits)-1] // filled in place: a copy would stall on these stores
	e.off, e.size, e.at, e.object, e.t = off, size, at, object, t
	return nil
}

// recordWords is record for n of the allocator's words.
func recordWords[W ~uint64](l *lane, first *W, n uintptr) error {
	if off := mem.Addr(first) - l.Base; !l.logged(off, 8*n) {
		return l.record(off, 8*n, 0, nil)
	}
	return nil
}

// restore puts the old bytes back, and empties the undo log.
func (l *lane) restore() {
	for i := len(l.edits) - 1; i >= 0; i-- {
		e := &l.edits[i]
		for done, at := uintptr(0), e.at; done < e.size; at += plog.MaxEntryBytes {
			done += uintptr(copy(mem.Bytes(l.Base+e.off+done, e.size-done), l.undo.Old(at)))
		}
		if l.Cache != nil {
			l.flushRange(e.off, e.size)
		}
	}
	if l.slowDirty && l.settleSlow() != nil {
		l.inDoubt = true // its log stays
		return
	}
	if !l.undo.Empty() {
		l.undo.Settle()
	}
	l.forget()
}

// forget empties the undo log.
func (l *lane) forget() {
	if !l.undo.Empty() {
		l.undo.Clear()
	}
	l.edits, l.blind = emptied(l.edits), l.blind[:0]
}

// emptied returns s with no elements, and without its room if that is large.
func emptied[T any](s []T) []T {
	if cap(s) > 1<<14 {
		return nil
	}
	return s[:0]
}

// end leaves the pool.
func (l *lane) end(committed bool) {
	l.scope, l.ctx, l.bulk = nil, nil, 0
	if l.inDoubt { // its locks stay until the daemon has dismissed this member
		l.Gate.Stop(l.failed())
		return
	}
	if !l.parallel() {
		l.Gate.Count(committed)
		l.Gate.Leave()
		return
	}
	l.Gate.Unlock(l.mutexes)
	l.mutexes = emptied(l.mutexes)
	l.locked.clear()
	l.Gate.CountParallel(committed)
	l.Gate.LeaveParallel()
	l.rest(l)
}
