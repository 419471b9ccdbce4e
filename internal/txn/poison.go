package txn

import (
	"runtime/debug"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
)

// Debug mode fills a freed object with poisonByte, but for its references. Those
// keep their lengths, because the runtime dies of a huge one, and get an address
// in the kernel's half: following it faults, and the collector passes it over. The
// address has a tag, which is the low bits of the reference's own place.
const (
	poisonByte = 0xdb

	poisonBase     uintptr = 0xffff_8000_0000_0000
	poisonTagShift         = 24 // a fault may be this many bits past the address
	poisonTags             = 1 << 22
)

func isPoison(addr uintptr) bool { return (addr-poisonBase)>>poisonTagShift < poisonTags }

func poisonFor(off uintptr) uintptr { return poisonBase + off/8%poisonTags<<poisonTagShift }

func fillPoison(b []byte) {
	if len(b) > 0 {
		b[0] = poisonByte
	}
	for n := 1; n < len(b); n *= 2 {
		copy(b[n:], b[:n])
	}
}

// poison spoils a slot that nobody may read or allocate meanwhile.
func (p *Pool) poison(s puddle.Slot) {
	t, err := p.typeOf(s.Head.Type())
	if err != nil {
		return
	}
	from, end := s.Off, s.Off+s.Size
	for value := s.Off; len(t.Series) > 0 && value+t.Size <= end; value += t.Size {
		for _, ref := range t.Refs() {
			at := value + ref.Off
			fillPoison(mem.Bytes(p.Base+from, at-from))
			*mem.At[uintptr](p.Base + at), from = poisonFor(at), value+ref.End()
		}
	}
	fillPoison(mem.Bytes(p.Base+from, end-from))
}

// poisonBorn is for an object that its own transaction frees. The shadow follows, as the slot is no longer exempt.
func (d *debugger) poisonBorn(s puddle.Slot) {
	d.poison(s)
	d.mu.Lock()
	defer d.mu.Unlock()
	start := s.Run &^ (puddle.ChunkBytes - 1)
	if shadow := d.shadowOf(start); shadow != nil {
		copy(shadow[s.Off-start:], mem.Bytes(d.Base+s.Off, s.Size))
	}
}

// poisonFreed spoils what a commit freed, or a rollback unmade. l has the commit
// lock, so none of that is allocated again yet.
func (d *debugger) poisonFreed(l *lane, committed bool) {
	if !committed {
		for _, c := range l.touched {
			for i := range c.head.Slots() {
				if c.born.Has(i) {
					d.poison(puddle.SlotOf(c.run, c.head, i))
				}
			}
		}
		return
	}
	oldest := d.Gate.OldestHold()
	for _, off := range l.freed.list {
		if s, _ := d.Locate(off); d.note(s.Run).FreedAt < oldest {
			d.poison(s)
		} else {
			d.heldRuns[s.Run] = true
		}
	}
}

// poisonHeld spoils the free slots of the runs whose holds have ended. l has the commit lock, and has nothing born.
func (d *debugger) poisonHeld(l *lane) {
	oldest := d.Gate.OldestHold()
	for run := range d.heldRuns {
		note := d.note(run)
		if note.FreedAt >= oldest || l.parallel() && l.claims[run] == nil && d.Gate.Alive(gate.Token(note.Claimant.Load())) {
			continue
		}
		delete(d.heldRuns, run)
		if d.Chunk(run/puddle.ChunkBytes).Kind() < puddle.Block {
			continue
		}
		head := *d.Page(run)
		for i := uintptr(0); head.Kind() >= puddle.Block && !head.Full() && i < head.Slots(); i++ {
			if head.Kind() == puddle.Large || !d.Bitmap(run).Has(i) {
				d.poison(puddle.SlotOf(run, head, i))
			}
		}
	}
}

// catchPoison runs fn, in a transaction or a view, and makes a fault on poison its error.
func catchPoison(fn func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		r := recover()
		if fault, ok := r.(interface{ Addr() uintptr }); ok && isPoison(fault.Addr()) {
			err = errs.Freed.Errorf("%s was followed after its object was freed\n%s", poisoned(fault.Addr()), debug.Stack())
		} else if r != nil {
			panic(r)
		}
	}()
	return fn()
}

// poisoned names the reference that led to a fault, if it is in a pool that the goroutine is inside.
func poisoned(fault uintptr) string {
	tag, s := (fault-poisonBase)>>poisonTagShift, ownScope()
	open.mu.Lock()
	defer open.mu.Unlock()
	for _, p := range open.pools {
		if s.lane(p) == nil && !s.viewing(p) {
			continue
		}
		for off := tag * 8; off < p.Top()*puddle.ChunkBytes; off += poisonTags * 8 {
			if slot, _ := p.Locate(off); slot.Size > 0 && *mem.At[uintptr](p.Base + off) == poisonFor(off) {
				return p.describe(off)
			}
		}
	}
	return "a reference"
}
