package gate

import "example.com/rpcool/internal/mem"

// Watch tells its holder that a slot was given to another object. Whoever
// allocates the slot ends the watch first, so no kill can hide a reuse; and as
// the slot was free by then, no rollback can make that wrong.
//
//	vacant --Watch--> intact --Reuse--> ended --Unwatch, or the holder's death--> vacant
type Watch struct {
	holder *mem.Shared64 // a Token; its member takes and clears it
	off    *mem.Shared64 // the holder sets it, and a writer clears it
}

const watchBytes = 16

// watchTable is a hash table by offset. Readers have their own, so they cannot mislead a writer.
type watchTable struct {
	reach  *mem.Shared32 // no watch is this far from its home; it only grows
	base   uintptr
	count  uintptr // a power of two
	stride uintptr // from one word to the next
}

// maxReach bounds what watches add to an allocation.
const maxReach = 2 * MaxMembers

func watchCount(poolBytes uintptr) uintptr {
	n := uintptr(1 << 13)
	for n < 1<<20 && 2*n <= poolBytes>>10 {
		n *= 2
	}
	return n
}

// MaxWatches returns the size of each table.
func (s *Shared) MaxWatches() uintptr { return s.writersWatch.count }

func (t *watchTable) at(home uint64, step uint32) Watch {
	addr := t.base + (uintptr(home)+uintptr(step))&(t.count-1)*2*t.stride
	return Watch{mem.At[mem.Shared64](addr), mem.At[mem.Shared64](addr + t.stride)}
}

func watchHome(off uintptr) uint64 { return Rank(off) >> 32 }

// Watch starts to watch the slot at off, which has an object. It fails if there is no room.
func (g *Gate) Watch(off uintptr) (_ Watch, ok bool) {
	t, home := &g.writersWatch, watchHome(off)
	if g.member.readOnly.Load() != 0 {
		t = &g.readersWatch
	}
	for step := range uint32(maxReach) {
		w := t.at(home, step)
		if old := w.holder.Load(); g.Alive(Token(old)) || !w.holder.CompareAndSwap(old, uint64(g.Token)) {
			continue
		}
		for reach := t.reach.Load(); reach <= step && !t.reach.CompareAndSwap(reach, step+1); {
			reach = t.reach.Load()
		}
		w.off.Store(uint64(off))
		return w, true
	}
	return Watch{}, false
}

// Intact reports whether the slot that w was started for was not allocated since.
func (g *Gate) Intact(w Watch, off uintptr) bool {
	return w.off.Load() == uint64(off) && Token(w.holder.Load()) == g.Token
}

// Unwatch follows Watch.
func (g *Gate) Unwatch(w Watch) { w.holder.CompareAndSwap(uint64(g.Token), 0) }

// Watched reports whether anyone has ever watched a slot.
func (s *Shared) Watched() bool { return s.watchReach.Load()|s.lobby.watchReach.Load() != 0 }

// Reuse ends the watches of the slot at off, which a writer is about to allocate.
func (s *Shared) Reuse(off uintptr) {
	home := watchHome(off)
	for _, t := range [...]*watchTable{&s.writersWatch, &s.readersWatch} {
		for step := range min(t.reach.Load(), maxReach) {
			if w := t.at(home, step); w.off.Load() == uint64(off) {
				w.off.CompareAndSwap(uint64(off), 0)
			}
		}
	}
}
