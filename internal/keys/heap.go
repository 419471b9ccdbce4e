package keys

import (
	"runtime"
	"sync"
	"sync/atomic"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
)

// oneFence is the unit of the count in Heap.state. The key lies below it.
const oneFence = 1 << 8

// Heap is a range that fences on other heaps deny.
//
//	shut, fenced  <--Enter, no key to take--  shut  --Enter-->  keyed  <--Enter, Leave-->  keyed, fenced
//	              ------the last Leave----->        <--evict--
//
// Pages are retagged only while state is 0, and only a holder of cache.mu moves
// state from 0. So the tag never changes under a fence.
type Heap struct {
	state atomic.Uint64 // running fences times oneFence, plus the heap's own key
	left  atomic.Uint64 // cache.clock at the last Leave
	pages mem.Range
	// removed is guarded by cache.mu.
	removed bool

	_ [mem.LineBytes]byte // keeps the state of two heaps off one line
}

// entry says which heap's pages may carry a key. A retagging that fails can
// leave some with the key and some without. The heap then stays the owner,
// with state 0, and its next Enter tags it again.
type entry struct {
	key   key
	owner *Heap
}

var cache struct {
	// clock counts the Enters that found no key. Warm fences only read it, so
	// they share no written line, and heaps left between two ticks tie.
	clock atomic.Uint64

	mu      sync.Mutex
	entries []entry
}

// Add tags r, which is whole pages, with the shut key. Enable must have succeeded.
//
// Until Remove, all of r must stay mapped for reading and writing: any Enter
// may retag it, which undoes an mprotect. Pages mapped anew within r have the
// default key, and no fence denies them until r is next retagged.
func Add(r mem.Range) (*Heap, error) {
	if !enabled.Load() {
		return nil, errs.Unsupported.Errorf("protection keys are not enabled")
	}
	if err := shut.tag(r); err != nil {
		return nil, err
	}
	return &Heap{pages: r}, nil
}

// Remove gives up h's key. Call it before h is unmapped, with no fence running
// on h. The pages keep the shut key, and Enter fails with errs.Closed.
func (h *Heap) Remove() {
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if h.removed {
		return
	}
	if !h.retire() {
		panic("keys: Remove of a heap with a running fence")
	}
	h.removed = true
	// If the pages cannot be shut, nobody gets their key again.
	if e := entryOf(h); e != nil && shut.tag(h.pages) == nil {
		e.owner = nil
	}
}

// Fence is one thread's stay in one heap.
type Fence struct {
	heap    *Heap // nil if it denies nothing
	outer   rights
	whole   bool
	counted bool // in crowd
}

// maxCrowd bounds the threads that fences hold, because Go ends a process that has 10,000.
const maxCrowd = 4096

// crowd counts the fences, but for those that were alone on a key, which so write no shared line.
var crowd atomic.Int32

// Enter locks the goroutine to its thread, and denies that thread every added
// heap but h. It never waits for another fence to end. Fences may nest; the
// inner one decides.
func (h *Heap) Enter() (Fence, error) {
	k, ok := h.join()
	if !ok {
		var err error
		if k, err = h.admit(); err != nil {
			return Fence{}, err
		}
	}
	counted := k == 0 || h.state.Load() >= 2*oneFence
	if counted && crowd.Add(1) > maxCrowd {
		crowd.Add(-1)
		h.state.Add(^uint64(oneFence - 1))
		return Fence{}, nil
	}
	// No new thread inherits these rights: for a locked goroutine, runtime.newm
	// has the template thread make it, and LockOSThread starts that thread first.
	runtime.LockOSThread()
	f := Fence{heap: h, outer: readRights(), whole: k != 0, counted: counted}
	if !f.whole {
		k = shut
	}
	writeRights((f.outer | allBits) &^ k.bits())
	return f, nil
}

// Whole reports whether f denies every other heap. If it does not, the thread
// keeps the heaps that have no key of their own. That happens when every key is
// in a fence on another heap, and lasts until no fence is running on this one.
// Past maxCrowd, the thread keeps every heap.
func (f Fence) Whole() bool { return f.whole }

// Leave restores the thread's rights and unlocks it. The goroutine that entered
// must call it once, innermost fence first, even after a panic.
func (f Fence) Leave() {
	if f.heap == nil {
		return
	} else if f.counted {
		crowd.Add(-1)
	}
	writeRights(readRights()&^allBits | f.outer&allBits)
	runtime.UnlockOSThread()
	if now := cache.clock.Load(); f.heap.left.Load() != now {
		f.heap.left.Store(now)
	}
	f.heap.state.Add(^uint64(oneFence - 1))
}

// join counts a fence and returns h's own key, if any. It fails if state is 0.
func (h *Heap) join() (key, bool) {
	for {
		s := h.state.Load()
		if s == 0 {
			return 0, false
		}
		if h.state.CompareAndSwap(s, s+oneFence) {
			return key(s), true
		}
	}
}

// retire sets state to 0, unless a fence is running. The caller holds cache.mu.
func (h *Heap) retire() bool {
	s := h.state.Load()
	return s < oneFence && h.state.CompareAndSwap(s, 0)
}

// admit is join for a heap that may need a key.
func (h *Heap) admit() (key, error) {
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if h.removed {
		return 0, errs.Closed.Errorf("heap %v was removed", h.pages)
	}
	if k, ok := h.join(); ok {
		return k, nil
	}
	cache.clock.Add(1)
	e := entryOf(h)
	if e == nil {
		e = entryOf(nil)
	}
	if e == nil {
		e = evict()
	}
	if e == nil {
		h.state.Store(oneFence)
		return 0, nil
	}
	e.owner = h
	if err := e.key.tag(h.pages); err != nil {
		return 0, err
	}
	h.state.Store(oneFence + uint64(e.key))
	return e.key, nil
}

// entryOf returns an entry whose owner is h, or nil. The caller holds cache.mu.
func entryOf(h *Heap) *entry {
	for i := range cache.entries {
		if e := &cache.entries[i]; e.owner == h {
			return e
		}
	}
	return nil
}

// evict shuts the heap that has been idle longest and returns its entry, or nil
// if none can be shut. The caller holds cache.mu, and every entry has an owner.
func evict() *entry {
	var tried rights
	for {
		var oldest *entry
		for i := range cache.entries {
			e := &cache.entries[i]
			if tried&e.key.bits() != 0 || e.owner.removed {
				continue
			}
			if oldest == nil || e.owner.left.Load() < oldest.owner.left.Load() {
				oldest = e
			}
		}
		if oldest == nil {
			return nil
		}
		if oldest.owner.retire() && shut.tag(oldest.owner.pages) == nil {
			oldest.owner = nil
			return oldest
		}
		tried |= oldest.key.bits()
	}
}
