// Package tagheap allocates within one slice of bytes, which holds all of its state,
// so the slice can be copied, mapped anywhere, or rolled back. docs/fams.md lays it out.
//
//	block  a tag, and then an object or free room
//	tag    a word with a block's size, whether it is free and whether the one before it is
//	class  the free blocks of some sizes, in a list
//	top    where the blocks end
//
// No two free blocks are adjacent, and none is last. Allocating and freeing take a
// fixed number of steps. The bytes may be damaged: that is an error, and never
// makes it loop or leave the slice.
package tagheap

import (
	"encoding/binary"
	"math/bits"

	"example.com/rpcool/internal/dirty"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
)

// Offsets of the words that start a heap. All zeros is an empty one.
const (
	magicAt  = 0
	RootAt   = 8  // the root object's offset
	SchemaAt = 16 // that of the description of its type, later in the same object
	topAt    = 24
	filledAt = 32 // three words, with a bit for each class that has a block
	listsAt  = 64 // the first block of each class

	classes = 164
	// Start is the offset of the first block.
	Start = listsAt + 8*classes
)

// magic's last byte is the version.
const magic = "RPCoolH1"

const (
	isFree     = 1 << 0
	afterFree  = 1 << 1
	checkShift = 41
	sizeMask   = 1<<checkShift - 8

	// A free block has its tag, the next and the previous of its class, and last its size.
	nextAt, previousAt = 8, 16
	minBlock           = 32

	// MaxBytes bounds an object.
	MaxBytes = 1<<40 - Start - minBlock
)

// Heap is one operation on a heap. It marks what it writes.
type Heap struct {
	b     []byte
	top   uint64
	wrong uint64 // one more than the offset of the first damage that it met
}

// At returns the heap in b.
func At(b []byte) (Heap, error) {
	h := Heap{b: b, top: Start}
	if len(b) >= Start && string(b[:len(magic)]) == magic {
		if h.top = h.Word(topAt); h.top < Start || h.top > uint64(len(b)) || h.top%8 != 0 {
			h.damaged(topAt)
		}
		return h, h.err()
	}
	if len(b) >= Start && string(b[:len(magic)-1]) == magic[:len(magic)-1] {
		return h, errs.Version.Errorf("the heap has format %q, and this release reads format %q; use a later release", b[len(magic)-1], magic[len(magic)-1])
	}
	for _, c := range b[:min(len(b), Start)] {
		if c != 0 {
			return h, errs.Damaged.Errorf("the contents start with something other than a heap; use a new file for one")
		}
	}
	return h, nil
}

func (h *Heap) damaged(off uint64) {
	if h.wrong == 0 {
		h.wrong = off + 1
	}
}

func (h *Heap) err() error {
	if h.wrong == 0 {
		return nil
	}
	return errs.Damaged.Errorf("the heap is wrong at offset %d; was an object written past its end, or after it was freed? Roll back, or restore the file", h.wrong-1)
}

// Word returns one of the words that start the heap, or of a block that was checked.
func (h *Heap) Word(off uint64) uint64 {
	if off+8 > uint64(len(h.b)) {
		return 0
	}
	return binary.LittleEndian.Uint64(h.b[off:])
}

// SetWord changes such a word, unless damage was met.
func (h *Heap) SetWord(off, v uint64) {
	if h.wrong == 0 && h.Word(off) != v {
		binary.LittleEndian.PutUint64(h.b[off:], v)
		dirty.Mark(mem.Addr(&h.b[off]), 8)
	}
}

// tagOf has a check of the block's place and size, which is never 0.
func tagOf(off, size, flags uint64) uint64 {
	return ((off*0x9e3779b97f4a7c15^size)*0xbf58476d1ce4e5b9|1<<63)>>checkShift<<checkShift | size | flags
}

// peek returns the size and flags of the block at off, or a size of 0 if there is none.
func (h *Heap) peek(off uint64) (size, flags uint64) {
	if off < Start || off >= h.top || off%8 != 0 {
		return 0, 0
	}
	tag := h.Word(off)
	if size, flags = tag&sizeMask, tag&(isFree|afterFree); size < minBlock || size > h.top-off || tag != tagOf(off, size, flags) {
		return 0, 0
	}
	return size, flags
}

// freeBlock returns the size of the block at off, to which the word at from leads. It must be free.
func (h *Heap) freeBlock(off, from uint64) uint64 {
	size, flags := h.peek(off)
	if size == 0 || flags != isFree || off+size == h.top {
		h.damaged(from)
		return 0
	}
	return size
}

// classOf gives each size below 256 a class, and then four to each power of two.
func classOf(size uint64) uint64 {
	if size < 256 {
		return size / 8
	}
	log := uint64(bits.Len64(size)) - 1
	return 32 + (log-8)*4 + size>>(log-2)&3
}

func (h *Heap) setList(class, first uint64) {
	h.SetWord(listsAt+8*class, first)
	at, bit := filledAt+class/64*8, uint64(1)<<(class%64)
	if first == 0 {
		h.SetWord(at, h.Word(at)&^bit)
	} else {
		h.SetWord(at, h.Word(at)|bit)
	}
}

// unlist takes a free block out of its class.
func (h *Heap) unlist(off, size uint64) {
	next, previous := h.Word(off+nextAt), h.Word(off+previousAt)
	if next != 0 && (h.freeBlock(next, off+nextAt) == 0 || h.Word(next+previousAt) != off) ||
		previous != 0 && (h.freeBlock(previous, off+previousAt) == 0 || h.Word(previous+nextAt) != off) ||
		previous == 0 && h.Word(listsAt+8*classOf(size)) != off {
		h.damaged(off + nextAt)
	}
	if next != 0 {
		h.SetWord(next+previousAt, previous)
	}
	if previous != 0 {
		h.SetWord(previous+nextAt, next)
	} else {
		h.setList(classOf(size), next)
	}
}

func (h *Heap) list(off, size uint64) {
	class := classOf(size)
	next := h.Word(listsAt + 8*class)
	if next != 0 && h.freeBlock(next, listsAt+8*class) != 0 {
		h.SetWord(next+previousAt, off)
	}
	h.SetWord(off+nextAt, next)
	h.SetWord(off+previousAt, 0)
	h.setList(class, off)
}

// sizeFree makes size bytes at off one free block, but for its place in a list.
func (h *Heap) sizeFree(off, size uint64) {
	h.SetWord(off, tagOf(off, size, isFree))
	h.SetWord(off+size-8, size)
}

// setFlags gives the block at off, which is in use, other flags.
func (h *Heap) setFlags(off, flags uint64) {
	size, old := h.peek(off)
	if size == 0 || old&isFree != 0 {
		h.damaged(off)
	}
	h.SetWord(off, tagOf(off, size, flags))
}

// fit returns a free block of at least need bytes, or 0.
func (h *Heap) fit(need uint64) (off, size uint64) {
	// Some of its own class may be too small, so it tries only the first.
	class := classOf(need)
	if off = h.Word(listsAt + 8*class); off != 0 {
		if size = h.freeBlock(off, listsAt+8*class); size >= need {
			return off, size
		}
	}
	for class++; class < classes; class += 64 - class%64 {
		if rest := h.Word(filledAt+class/64*8) >> (class % 64); rest != 0 {
			at := listsAt + 8*(class+uint64(bits.TrailingZeros64(rest)))
			off = h.Word(at)
			if size = h.freeBlock(off, at); size < need {
				h.damaged(at)
			}
			return off, size
		}
	}
	return 0, 0
}

// Alloc returns the offset of size zero bytes, from 1 to MaxBytes. If the slice has
// no room, it changes nothing, and returns how long that must be.
func (h *Heap) Alloc(size uint64) (off, length uint64, _ error) {
	need := max(uint64(mem.AlignUp(uintptr(size), 8))+8, minBlock)
	off, has := h.fit(need)
	switch {
	case h.wrong != 0:
	case off == 0 && h.top+need > uint64(len(h.b)):
		return 0, h.top + need, nil
	case off == 0:
		off, h.top = h.top, h.top+need
		h.SetWord(magicAt, binary.LittleEndian.Uint64([]byte(magic)))
		h.SetWord(topAt, h.top)
	case has-need < minBlock:
		h.unlist(off, has)
		need = has
		h.setFlags(off+has, 0)
	default:
		h.unlist(off, has)
		h.sizeFree(off+need, has-need)
		h.list(off+need, has-need)
	}
	if h.wrong != 0 {
		return 0, 0, h.err()
	}
	block := h.b[off : off+need]
	binary.LittleEndian.PutUint64(block, tagOf(off, need, 0))
	clear(block[8:])
	dirty.Mark(mem.Addr(&block[0]), uintptr(need))
	return off + 8, 0, nil
}

// Room returns the bytes that the object at off may use, or 0 if there is no such object.
func (h *Heap) Room(off uint64) uint64 {
	if size, flags := h.peek(off - 8); size != 0 && flags&isFree == 0 {
		return size - 8
	}
	return 0
}

// Free frees the object at off.
func (h *Heap) Free(off uint64) error {
	if h.Room(off) == 0 {
		return errs.BadPointer.Errorf("there is no object at offset %d; was it freed already, or rolled back?", off)
	}
	off -= 8
	size, flags := h.peek(off)
	start, end, listed := off, off+size, uint64(0)
	if flags&afterFree != 0 {
		listed = h.Word(off - 8)
		if start -= listed; h.freeBlock(start, off-8) != listed || listed == 0 {
			h.damaged(off - 8)
		}
	}
	if h.wrong != 0 {
		return h.err()
	}
	if more, flags := h.peek(end); flags&isFree != 0 {
		h.unlist(end, more)
		h.SetWord(end, 0)
		end += more
	} else if end < h.top {
		h.setFlags(end, afterFree)
	}
	stays := listed != 0 && end < h.top && classOf(listed) == classOf(end-start)
	if listed != 0 && !stays {
		h.unlist(start, listed)
	}
	if h.SetWord(off, 0); end == h.top { // so that freeing it again is refused
		h.SetWord(start, 0)
		h.SetWord(topAt, start)
		h.top = start
		return h.err()
	}
	if h.sizeFree(start, end-start); !stays {
		h.list(start, end-start)
	}
	return h.err()
}

// Check verifies every block and list, and counts the objects and their bytes.
func (h *Heap) Check() (objects, bytes uint64, _ error) {
	var free, before uint64
	for off := uint64(Start); off < h.top && h.wrong == 0; {
		size, flags := h.peek(off)
		switch {
		case size == 0 || flags&afterFree != before:
			h.damaged(off)
		case flags&isFree == 0:
			objects, bytes, before = objects+1, bytes+size-8, 0
		case h.freeBlock(off, off) != h.Word(off+size-8):
			h.damaged(off + size - 8)
		default:
			free, before = free+1, afterFree
		}
		off += size
	}
	for class := range uint64(classes) {
		from, previous := listsAt+8*class, uint64(0)
		if (h.Word(from) != 0) != (h.Word(filledAt+class/64*8)>>(class%64)&1 != 0) {
			h.damaged(from)
		}
		for off := h.Word(from); off != 0 && h.wrong == 0; off = h.Word(from) {
			if free == 0 || classOf(h.freeBlock(off, from)) != class || h.Word(off+previousAt) != previous {
				h.damaged(from)
			}
			free, previous, from = free-1, off, off+nextAt
		}
	}
	if free != 0 {
		h.damaged(listsAt)
	}
	return objects, bytes, h.err()
}
