package txn

import (
	"context"
	"runtime"
	"sync"
	"weak"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/puddle"
)

// Watch tells one object from the later ones at its address. It lasts until it
// is unreachable or its opening closes.
type Watch struct {
	pool  *Pool
	off   uintptr     // of the slot
	head  puddle.Word // of its run, as if not full
	entry gate.Watch
}

// watchCache lets all who watch one object share an entry.
type watchCache struct {
	mu     sync.Mutex
	bySlot map[uintptr]weak.Pointer[Watch]
}

// covers reports whether s is the watched slot, and was given to no other object. The pool must be mapped.
func (w *Watch) covers(s puddle.Slot) bool {
	return s.Off == w.off && s.Head.WithFull(false) == w.head && w.pool.Gate.Intact(w.entry, w.off)
}

// watch needs the pool to stay mapped.
func (p *Pool) watch(s puddle.Slot) (*Watch, error) {
	c := &p.watches
	c.mu.Lock()
	defer c.mu.Unlock()
	if w := c.bySlot[s.Off].Value(); w != nil && w.covers(s) {
		return w, nil
	}
	entry, ok := p.Gate.Watch(s.Off)
	if !ok {
		return nil, errs.Limit.Errorf("about %d objects of the pool %q have a Handle or a Volatile in use; keep fewer",
			p.Gate.MaxWatches(), p.Name)
	}
	w := &Watch{p, s.Off, s.Head.WithFull(false), entry}
	if c.bySlot == nil {
		c.bySlot = map[uintptr]weak.Pointer[Watch]{}
	}
	c.bySlot[s.Off] = weak.Make(w)
	runtime.AddCleanup(w, Watch.end, *w)
	return w, nil
}

func (w Watch) end() {
	p := w.pool
	if p.enter() == nil {
		p.Gate.Unwatch(w.entry)
		p.leave()
	}
	p.watches.mu.Lock()
	defer p.watches.mu.Unlock()
	if p.watches.bySlot[w.off].Value() == nil {
		delete(p.watches.bySlot, w.off)
	}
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
