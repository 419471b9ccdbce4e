package puddle

import (
	"iter"

	"example.com/rpcool/internal/class"
	"example.com/rpcool/internal/mem"
)

// Image is a pool's bytes in memory. Every method but Verify needs an image that
// has passed it.
type Image struct {
	mem.Range         // the pool's addresses
	Mem       uintptr // where the image is; a program has it at Base
}

// Header returns the pool's header.
func (m *Image) Header() *Header { return mem.At[Header](m.Mem) }

// Anchor returns the pool's anchor.
func (m *Image) Anchor() *Anchor { return mem.At[Anchor](m.Mem + AnchorOffset) }

// Top returns a bound on the chunks that are in puddles.
func (m *Image) Top() uintptr { return min(uintptr(m.Anchor().Top.Value()), m.Size/ChunkBytes) }

// Chunk returns a chunk's word in the directory.
func (m *Image) Chunk(chunk uintptr) *Word { return mem.At[Word](m.Mem + DirectoryOffset + 8*chunk) }

// Puddle returns the header of the puddle that starts at a chunk.
func (m *Image) Puddle(chunk uintptr) *Header { return mem.At[Header](m.Mem + chunk*ChunkBytes) }

// Page returns the word of the page at off, in the first chunk of a puddle.
func (m *Image) Page(off uintptr) *Word {
	return mem.At[Word](m.Mem + off&^(ChunkBytes-1) + HeaderBytes + off%ChunkBytes/mem.PageBytes*8)
}

// Bitmap returns the bitmap of the superblock at off.
func (m *Image) Bitmap(off uintptr) *Bitmap { return mem.At[Bitmap](m.Mem + off) }

// Slot is the room for one object. It has four fields, so that it stays in registers.
type Slot struct {
	Off, Size uintptr // Size is 0 if there is no such slot
	Run       uintptr // its run's offset
	Head      Word
}

// SlotOf returns a run's i'th slot.
func SlotOf(run uintptr, head Word, i uintptr) Slot {
	if head.Kind() == Large {
		return Slot{run, head.Count() * mem.PageBytes, run, head}
	}
	size := class.Shapes[head.Count()].SlotBytes
	return Slot{run + class.BitmapBytes + i*size, size, run, head}
}

// Holds reports whether the size bytes at off lie in s.
func (s Slot) Holds(off, size uintptr) bool {
	return mem.Range{Base: s.Off, Size: s.Size}.Holds(off, size)
}

// Index returns s's number in its run.
func (s Slot) Index() uintptr {
	if s.Head.Kind() == Large {
		return 0
	}
	return uintptr(uint32(s.Off-s.Run-class.BitmapBytes) / uint32(s.Size))
}

// Locate returns the slot that holds the byte at any offset, and whether an
// object is in it. It stays within the image while another process commits.
func (m *Image) Locate(off uintptr) (_ Slot, live bool) {
	if off >= m.Size {
		return Slot{}, false
	}
	chunk := off / ChunkBytes
	run := off &^ (mem.PageBytes - 1)
	switch w := *m.Chunk(chunk); {
	case w.Kind() == Block:
	case w.Kind() == Large:
		run = chunk*ChunkBytes + FirstPage*mem.PageBytes
	case w.Kind() == Tail && w.Count() <= chunk:
		run = (chunk-w.Count())*ChunkBytes + FirstPage*mem.PageBytes
	default:
		return Slot{}, false
	}
	head := *m.Page(run)
	if back := head.Count() * mem.PageBytes; head.Kind() == Tail && back <= run%ChunkBytes {
		run -= back
		head = *m.Page(run)
	}
	switch {
	case head.Kind() == Block && head.Count() < class.Count:
		shape := &class.Shapes[head.Count()]
		// An offset in the bitmap wraps around to a slot that does not exist.
		if i := uintptr(uint32(off-run-class.BitmapBytes) / uint32(shape.SlotBytes)); i < shape.Slots {
			return Slot{run + class.BitmapBytes + i*shape.SlotBytes, shape.SlotBytes, run, head}, m.Bitmap(run).Has(i)
		}
	case head.Kind() == Large && off-run < head.Count()*mem.PageBytes:
		return Slot{run, head.Count() * mem.PageBytes, run, head}, head.Full()
	}
	return Slot{}, false
}

// Used counts the objects in a run.
func (m *Image) Used(run uintptr, head Word) uintptr {
	switch {
	case head.Full():
		return head.Slots()
	case head.Kind() == Block:
		return m.Bitmap(run).Used()
	}
	return 0
}

// Puddles yields the first chunk of each puddle.
func (m *Image) Puddles() iter.Seq[uintptr] {
	return func(yield func(uintptr) bool) {
		for chunk := range m.Top() {
			if m.Chunk(chunk).Kind() >= Block && !yield(chunk) {
				return
			}
		}
	}
}

// Runs yields the offset and first word of each run in a puddle.
func (m *Image) Runs(chunk uintptr) iter.Seq2[uintptr, Word] {
	return func(yield func(uintptr, Word) bool) {
		for page := uintptr(FirstPage); page < Pages; page++ {
			run := chunk*ChunkBytes + page*mem.PageBytes
			if w := *m.Page(run); w.Kind() >= Block && !yield(run, w) {
				return
			}
		}
	}
}

// Objects yields the slot of each object, records of the catalog included.
func (m *Image) Objects() iter.Seq[Slot] {
	return func(yield func(Slot) bool) {
		for chunk := range m.Puddles() {
			for s := range m.ObjectsIn(chunk) {
				if !yield(s) {
					return
				}
			}
		}
	}
}

// ObjectsIn is Objects for one puddle.
func (m *Image) ObjectsIn(chunk uintptr) iter.Seq[Slot] {
	return func(yield func(Slot) bool) {
		for run, head := range m.Runs(chunk) {
			for i := range head.Slots() {
				if (head.Full() || head.Kind() == Block && m.Bitmap(run).Has(i)) && !yield(SlotOf(run, head, i)) {
					return
				}
			}
		}
	}
}

// Extents yields the offset and size of each part that storage backs: the prologue, and then the puddles.
func (m *Image) Extents() iter.Seq2[uintptr, uintptr] {
	return func(yield func(off, size uintptr) bool) {
		if !yield(0, Prologue(m.Size)) {
			return
		}
		for chunk := range m.Puddles() {
			if !yield(chunk*ChunkBytes, uintptr(m.Puddle(chunk).Size)) {
				return
			}
		}
	}
}

// Usage is how much a pool holds. It leaves out the catalog's records.
type Usage struct{ Objects, ObjectBytes, Puddles, PuddleBytes int64 }

// Usage counts what m holds.
func (m *Image) Usage() (u Usage) {
	for chunk := range m.Puddles() {
		u.Puddles++
		u.PuddleBytes += int64(m.Puddle(chunk).Size)
		for run, head := range m.Runs(chunk) {
			if head.Type() != 0 {
				n := int64(m.Used(run, head))
				u.Objects += n
				u.ObjectBytes += n * int64(SlotOf(run, head, 0).Size)
			}
		}
	}
	return u
}
