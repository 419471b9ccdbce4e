package txn

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
	"weak"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/puddle"
)

// Watch tells one object from the later ones at its address. It lasts until it
// is unreachable or its opening closes.
type Watch struct{ *watchEntry }

// watchEntry is a Watch's place in the shared table, which may be given back first.
type watchEntry struct {
	pool     *Pool
	off      uintptr     // of the slot
	head     puddle.Word // of its run, as if not full
	place    gate.Watch
	user     weak.Pointer[Watch]
	released atomic.Bool // the place may now be that of a later object in the slot
}

// watchCache lets all who watch one object share an entry.
type watchCache struct {
	mu       sync.Mutex
	bySlot   map[uintptr]*watchEntry // those that are not released
	fullTill time.Time               // collecting has just been in vain
}

// reclaimPause keeps a program that is at the limit from collecting at each try.
const reclaimPause = time.Second

// covers reports whether s is the watched slot, and was given to no other object. The pool must be mapped.
func (e *watchEntry) covers(s puddle.Slot) bool {
	return s.Off == e.off && s.Head.WithFull(false) == e.head && e.pool.Gate.Intact(e.place, e.off) && !e.released.Load()
}

// stale reports whether the object's memory was reused or given back. The pool must be mapped.
func (e *watchEntry) stale() bool {
	s, _ := e.pool.Locate(e.off)
	return !e.covers(s)
}

// watch needs the pool to stay mapped.
func (p *Pool) watch(s puddle.Slot) (*Watch, error) {
	c := &p.watches
	c.mu.Lock()
	defer c.mu.Unlock()
	if old := c.bySlot[s.Off]; old != nil {
		if w := old.user.Value(); w != nil && w.covers(s) {
			return w, nil
		}
		old.release()
	}
	place, ok := p.Gate.Watch(s.Off)
	if !ok {
		p.reclaimWatches()
		place, ok = p.Gate.Watch(s.Off)
	}
	if !ok {
		return nil, errs.Limit.Errorf("about %d objects of the pool %q have a Handle or a Volatile in use; keep fewer",
			p.Gate.MaxWatches(), p.Name)
	}
	e := &watchEntry{pool: p, off: s.Off, head: s.Head.WithFull(false), place: place}
	w := &Watch{e}
	if c.bySlot == nil {
		c.bySlot = map[uintptr]*watchEntry{}
	}
	e.user, c.bySlot[s.Off] = weak.Make(w), e
	runtime.AddCleanup(w, (*watchEntry).end, e)
	return w, nil
}

// reclaimWatches releases the entries that are of no more use. It needs the cache's mutex.
func (p *Pool) reclaimWatches() {
	c, own, oldest := &p.watches, ownScope(), p.Gate.OldestHold()
	if time.Now().After(c.fullTill) {
		runtime.GC() // Go would not collect for the table's sake
	}
	l := own.lane(p)
	alone := l != nil && !l.parallel() || own.viewing(p) // or a slot that seems free may have another's born object
	before := len(c.bySlot)
	for _, e := range c.bySlot {
		s, live := p.Locate(e.off)
		if e.user.Value() == nil || !e.covers(s) || alone && !live && (l == nil || !l.born(s)) && p.note(s.Run).FreedAt < oldest {
			e.release()
		}
	}
	if now := time.Now(); len(c.bySlot) == before && now.After(c.fullTill) {
		c.fullTill = now.Add(reclaimPause)
	}
}

// release needs the cache's mutex, and the pool mapped.
func (e *watchEntry) release() {
	if !e.released.Swap(true) {
		e.pool.Gate.Unwatch(e.place)
		delete(e.pool.watches.bySlot, e.off)
	}
}

func (e *watchEntry) end() {
	p := e.pool
	if p.enter() != nil {
		return // the entries of a member go with it
	}
	defer p.leave()
	p.watches.mu.Lock()
	defer p.watches.mu.Unlock()
	e.release()
}

// inspect gives fn the slot at off as the goroutine's transaction or view sees it,
// or as a view of its own does.
func (p *Pool) inspect(off uintptr, fn func(s puddle.Slot, live bool) error) error {
	if err := p.enter(); err != nil { // the goroutine may be inside by another opening
		return err
	}
	defer p.leave()
	return p.ViewRoots(context.Background(), func() error {
		if l := ownScope().lane(p); l != nil {
			return fn(l.locate(off))
		}
		return fn(p.Locate(off))
	})
}

// Watch starts to watch the object that holds size bytes at addr.
func (p *Pool) Watch(addr, size uintptr) (w *Watch, err error) {
	off := addr - p.Base
	err = p.inspect(off, func(s puddle.Slot, live bool) (err error) {
		if s.Admit(live, off, size) != nil {
			return errs.BadPointer.Errorf("%d bytes at %#x were freed, or are not within an object of the pool %q", size, addr, p.Name)
		}
		w, err = p.watch(s)
		return err
	})
	return w, err
}

// Err returns nil if the object is still there.
func (w *Watch) Err() error {
	defer runtime.KeepAlive(w) // or its entry could go to another
	return w.pool.inspect(w.off, func(s puddle.Slot, live bool) error {
		if !live || !w.covers(s) {
			return errs.Freed.Errorf("the handle's object, at %#x in the pool %q, was freed", w.pool.Base+w.off, w.pool.Name)
		}
		return nil
	})
}
