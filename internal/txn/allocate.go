package txn

import (
	"math/bits"

	"example.com/rpcool/internal/class"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
)

// allocator is a lane's cache of runs, and what its transaction took and freed.
type allocator struct {
	shelves []*shelf           // by layout.Type.ID
	records shelf              // for the catalog
	claims  map[uintptr]*claim // by run
	latest  *claim
	unused  *claim   // abandoned, and kept to save an allocation
	touched []*claim // by this transaction
	freed   offsets
	// vacated has, by first word, the claims that left their shelves full and are so no longer.
	vacated map[puddle.Word][]*claim
}

// shelf has the claim that serves each size class of one type.
type shelf struct {
	t       *puddle.Type
	current [class.Count]*claim
}

// claim is a run that this lane allocates from.
type claim struct {
	run     uintptr
	head    puddle.Word // as if not full
	t       *puddle.Type
	size    uintptr       // of an object: the part of a slot that a commit makes durable
	taken   puddle.Bitmap // in use when the run was claimed, or handed out since
	born    puddle.Bitmap
	touched bool
	place   int  // in the lane's touched
	shelved bool // it is current, and outlives the transaction
}

// Alloc is for arena.Backing.
func (l *lane) Alloc(size uintptr, unit *layout.Type) (uintptr, error) {
	if unit.ID >= len(l.shelves) || l.shelves[unit.ID] == nil {
		t, err := l.storedType(l.ctx, unit)
		if err != nil {
			return 0, err
		}
		l.shelves = append(l.shelves, make([]*shelf, max(unit.ID+1-len(l.shelves), 0))...)
		l.shelves[unit.ID] = &shelf{t: t}
	}
	return l.alloc(l.shelves[unit.ID], size)
}

func (l *lane) alloc(sh *shelf, size uintptr) (_ uintptr, err error) {
	var c *claim
	if size > class.MaxBytes {
		c, err = l.claimLarge(sh.t, size)
	} else if c = sh.current[class.Of(size)]; c == nil || c.taken.FirstFree() >= c.head.Slots() {
		c, err = l.restock(sh, class.Of(size))
	}
	if err != nil {
		return 0, err
	}
	i := c.taken.FirstFree()
	c.taken.Toggle(i)
	c.born.Toggle(i)
	if !c.touched {
		c.touched, c.place, l.touched = true, len(l.touched), append(l.touched, c)
	}
	l.latest = c
	addr := l.Base + puddle.SlotOf(c.run, c.head, i).Off
	if l.Gate.Watched() {
		l.Gate.Reuse(addr - l.Base)
	}
	if len(c.t.Series) > 0 && size < c.size { // the rest of the slot counts as values too
		clear(mem.Bytes(addr+size, c.size-size))
	}
	return addr, nil
}

// restock gives a shelf a claim with a free slot.
func (l *lane) restock(sh *shelf, cls int) (*claim, error) {
	if err := l.lockCommit(); err != nil {
		return nil, err
	}
	defer l.unlockCommit()
	if old := sh.current[cls]; old != nil {
		if l.Used(old.run, *l.Page(old.run))+old.born.Used() < old.head.Slots() && l.note(old.run).FreedAt < l.Gate.OldestHold() {
			for i, w := range l.Bitmap(old.run) {
				old.taken[i] = w ^ old.born[i]
			}
			return old, nil
		}
		if old.shelved, sh.current[cls] = false, nil; !old.touched {
			l.abandon(old)
		}
	}
	head := puddle.MakeWord(puddle.Block, sh.t.ID, uintptr(cls))
	if list := l.vacated[head]; len(list) > 0 {
		c := list[len(list)-1]
		l.vacated[head], c.shelved, sh.current[cls] = list[:len(list)-1], true, c
		return c, nil
	}
	run, err := l.findRun(l.ctx, head)
	if err != nil {
		return nil, err
	}
	c := l.claim(run, sh.t, class.Shapes[cls].SlotBytes)
	c.taken, c.shelved, sh.current[cls] = *l.Bitmap(run), true, c
	return c, nil
}

func (l *lane) claimLarge(t *puddle.Type, size uintptr) (*claim, error) {
	if size > l.Size {
		return nil, l.full(size)
	}
	if err := l.lockCommit(); err != nil {
		return nil, err
	}
	defer l.unlockCommit()
	if l.Tiers != nil {
		l.bulk += size
		l.streaming = l.predictor.Streams(size, l.bytesWritten())
		defer func() { l.streaming = false }()
	}
	slot := mem.AlignUp(size, mem.PageBytes)
	run, err := l.findRun(l.ctx, puddle.MakeWord(puddle.Large, t.ID, slot/mem.PageBytes))
	if err != nil {
		return nil, err
	}
	if len(t.Series) > 0 {
		size = slot
	}
	return l.claim(run, t, size), nil
}

// claim needs the commit lock.
func (l *lane) claim(run uintptr, t *puddle.Type, size uintptr) *claim {
	l.note(run).Claimant.Store(uint64(l.Gate.Token))
	c := l.unused
	if l.unused = nil; c == nil {
		c = new(claim)
	}
	c.run, c.head, c.t, c.size, c.taken = run, *l.Page(run), t, size, puddle.Bitmap{}
	l.claims[run] = c
	return c
}

// abandon ends a claim. It needs the commit lock.
func (l *lane) abandon(c *claim) {
	if delete(l.claims, c.run); l.latest == c {
		l.latest = nil
	}
	l.note(c.run).Claimant.Store(0)
	l.unused = c
	l.offer(c.run)
}

func (l *lane) claimAt(run uintptr) *claim {
	if l.latest != nil && l.latest.run == run {
		return l.latest
	}
	return l.claims[run]
}

// born reports whether this transaction made the object in s.
func (l *lane) born(s puddle.Slot) bool {
	c := l.claimAt(s.Run)
	return c != nil && c.born.Has(s.Index())
}

// locate is Locate as the transaction sees the pool.
func (l *lane) locate(off uintptr) (_ puddle.Slot, live bool) {
	s, live := l.Locate(off)
	if live {
		return s, len(l.freed.list) == 0 || !l.freed.has(s.Off)
	}
	return s, l.born(s)
}

// Keeps is for arena.Backing.
func (l *lane) Keeps(addr, size uintptr) bool {
	s, live := l.locate(addr - l.Base)
	return l.scope != nil && s.Admit(live, addr-l.Base, size) == nil
}

// Free is for arena.Backing. Freeing what is not allocated dooms the transaction.
func (l *lane) Free(addr uintptr) error {
	if other := l.scope.laneAt(addr); other != nil {
		l = other
	}
	s, live := l.locate(addr - l.Base)
	switch {
	case !l.Holds(addr, 1):
		return l.scope.doom(errs.BadPointer.Errorf("cannot free %#x, which is not in the pool %q", addr, l.Name))
	case !live || s.Head.Type() == 0:
		return l.scope.doom(l.doubleFree(addr - l.Base))
	case s.Off != addr-l.Base:
		return errs.BadPointer.Errorf("cannot free %#x, which is inside an object; free it by its start", addr)
	case l.born(s):
		if l.debug != nil {
			l.debug.poisonBorn(s)
		}
		l.freeBorn(l.claimAt(s.Run), s.Index())
	default:
		l.freed.add(s.Off)
	}
	return nil
}

// freeBorn makes a slot of c free for the rest of the transaction.
func (l *lane) freeBorn(c *claim, slot uintptr) {
	vacated := !c.shelved && c.taken.FirstFree() >= c.head.Slots()
	c.born.Toggle(slot)
	c.taken.Toggle(slot)
	switch {
	case !vacated:
	case c.head.Kind() == puddle.Block: // it stays claimed, as its bitmap may be in the undo log
		if l.vacated == nil {
			l.vacated = map[puddle.Word][]*claim{}
		}
		l.vacated[c.head] = append(l.vacated[c.head], c)
	case l.lockCommit() == nil: // or the transaction's end gives it back
		defer l.unlockCommit()
		last := l.touched[len(l.touched)-1]
		l.touched[c.place], last.place = last, c.place
		l.touched, c.touched = l.touched[:len(l.touched)-1], false
		l.abandon(c)
		l.tidy(l.ctx)
	}
}

func (l *lane) doubleFree(off uintptr) error {
	what := "object"
	if s, _ := l.Locate(off); s.Size > 0 {
		if t, err := l.typeOf(s.Head.Type()); err == nil {
			what = t.Name
		}
	}
	return errs.BadPointer.Errorf("double free: the %s at %#x was freed already", what, l.Base+off)
}

// eachBorn calls f for each range of adjacent objects that the transaction made.
func (l *lane) eachBorn(f func(c *claim, off, size uintptr)) {
	for _, c := range l.touched {
		for w, word := range c.born {
			for word &= 1<<puddle.SlotsPerWord - 1; word != 0; {
				first := bits.TrailingZeros64(word)
				n := bits.TrailingZeros64(^(word >> first))
				f(c, puddle.SlotOf(c.run, c.head, uintptr(w*puddle.SlotsPerWord+first)).Off, uintptr(n)*c.size)
				word &^= (1<<n - 1) << first
			}
		}
	}
}

// logAllocations logs the words that setAllocations changes. It needs the commit lock.
func (l *lane) logAllocations() error {
	for _, c := range l.touched {
		born := c.born.Used()
		if born == 0 {
			continue
		}
		var err error
		if l.Used(c.run, c.head)+born == c.head.Slots() {
			err = recordWords(l, l.Page(c.run), 1)
		}
		if err == nil && c.head.Kind() == puddle.Block {
			err = l.logBitmap(c.run, c.head)
		}
		if err != nil {
			return err
		}
	}
	for _, off := range l.freed.list {
		s, live := l.Locate(off)
		if !live || s.Off != off { // by a parallel transaction
			return l.doubleFree(off)
		}
		var err error
		if s.Head.Full() {
			err = recordWords(l, l.Page(s.Run), 1)
		}
		if err == nil && s.Head.Kind() == puddle.Block {
			err = l.logBitmap(s.Run, s.Head)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (l *lane) logBitmap(run uintptr, head puddle.Word) error {
	return recordWords(l, &l.Bitmap(run)[0], (head.Slots()+puddle.SlotsPerWord-1)/puddle.SlotsPerWord)
}

// setAllocations makes the transaction's allocations and frees those of the pool.
func (l *lane) setAllocations() {
	for _, c := range l.touched {
		used := c.born.Used()
		if used > 0 && c.head.Kind() == puddle.Block {
			b := l.Bitmap(c.run)
			for i, w := range c.born {
				if w != 0 {
					b[i] ^= w
				}
			}
			used = b.Used()
		}
		if used == c.head.Slots() {
			*l.Page(c.run) = c.head.WithFull(true)
		}
	}
	if len(l.freed.list) == 0 {
		return
	}
	now := l.Gate.Clock.Add(1) - 1
	for _, off := range l.freed.list {
		s, _ := l.Locate(off)
		if l.note(s.Run).FreedAt = now; s.Head.Full() {
			*l.Page(s.Run) = s.Head.WithFull(false)
		}
		if s.Head.Kind() == puddle.Block {
			l.Bitmap(s.Run).Toggle(s.Index())
		}
	}
}

// settleClaims ends the transaction's use of its runs. It needs the commit lock.
func (l *lane) settleClaims(committed bool) {
	for _, c := range l.touched {
		if !committed {
			for i, w := range c.born {
				c.taken[i] ^= w
			}
		}
		if c.born, c.touched = (puddle.Bitmap{}), false; !c.shelved {
			l.abandon(c)
		}
	}
	for _, off := range l.freed.list {
		if s, _ := l.Locate(off); committed && s.Size > 0 {
			l.offer(s.Run)
		}
	}
	l.touched, l.vacated = emptied(l.touched), nil
	l.freed.clear()
}
