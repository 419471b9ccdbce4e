// Package puddle is the stored form of a pool; docs/format.md lays it out. It
// only reads. Package txn writes.
//
//	chunk       2 MiB of a pool's addresses
//	directory   a word for each chunk, after the pool's header and anchor
//	puddle      one chunk with a header and a word for each page; or several
//	            chunks that hold a sole object
//	run         adjacent pages of a puddle for one type: a superblock, or a large object
//	superblock  a bitmap, then equal slots
//	catalog     two lists of records: types, and roots
//
// An offset is a distance from the pool's base. Only users' pointers are addresses.
package puddle

import (
	"hash/crc32"
	"math/bits"
	"unsafe"

	"example.com/rpcool/internal/class"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
)

// Version covers all of a pool's files.
const Version = 1

// Sizes and places.
const (
	ChunkBytes = 2 << 20
	MinBytes   = 4 * ChunkBytes
	MaxBytes   = 1 << 40

	Pages     = ChunkBytes / mem.PageBytes // in a chunk
	FirstPage = 2                          // a puddle's header and table come before it

	AnchorOffset    = mem.PageBytes
	DirectoryOffset = 2 * mem.PageBytes
	HeaderBytes     = unsafe.Sizeof(Header{})
)

// CheckSize returns an error unless a pool may have that many bytes of addresses.
func CheckSize(size uint64) error {
	if size < MinBytes || size > MaxBytes || size%ChunkBytes != 0 {
		return errs.Limit.Errorf("a pool of at most %d bytes; choose from 8 MiB to 1 TiB", size)
	}
	return nil
}

// Header starts a pool, and each of its puddles. It never changes.
type Header struct {
	Magic   [8]byte
	Version uint32
	Sum     uint32 // CRC-32C of the header with this field zero
	UUID    [16]byte
	Pool    [16]byte // the pool's UUID
	Address uint64
	Size    uint64 // of a pool, its addresses; of a puddle, its backed bytes
}

// The magic numbers.
var (
	PoolMagic   = [8]byte([]byte("RPCoolPl"))
	PuddleMagic = [8]byte([]byte("RPCoolPd"))
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Bytes returns h as it is stored.
func (h *Header) Bytes() []byte { return unsafe.Slice((*byte)(unsafe.Pointer(h)), HeaderBytes) }

// Summed returns h with its checksum.
func (h Header) Summed() *Header {
	h.Sum = 0
	h.Sum = crc32.Checksum(h.Bytes(), castagnoli)
	return &h
}

// Salt returns what the pool's logs start their checksums from.
func (h *Header) Salt() uint32 { return crc32.Checksum(h.UUID[:], castagnoli) }

// Anchor is what changes in a pool's first pages, besides the directory.
type Anchor struct {
	Types, Roots media.Word // offsets of the newest records, or 0
	Top          media.Word // no chunk from this one on is in a puddle
}

// Prologue returns the bytes before the puddles, in a pool of the given size.
func Prologue(size uintptr) uintptr {
	return mem.AlignUp(DirectoryOffset+size/ChunkBytes*8, mem.PageBytes)
}

// FirstChunk returns the lowest chunk that a puddle may have.
func FirstChunk(size uintptr) uintptr { return mem.AlignUp(Prologue(size), ChunkBytes) / ChunkBytes }

// Kind is the state of a chunk or of a page.
type Kind uint8

// The kinds.
const (
	Free  Kind = iota // the whole word is zero
	Tail              // its count is the distance to the first chunk or page
	Block             // a chunk: a puddle of runs. A page: a superblock, whose count is its class.
	Large             // a chunk: a puddle with a sole object. A page: a large object.
)

// TypeID numbers a pool's types from 1. Type 0 is that of the catalog's records.
type TypeID uint16

// Word describes a chunk or a page.
//
//	bits 0-28   count
//	bits 29-44  type
//	bit  45     full: no slot is free; of a large object, that it is allocated
//	bits 46-47  kind
//	bits 48-63  check
type Word media.Word

const (
	typeShift = 29
	fullBit   = 1 << 45
	kindShift = 46
)

// MakeWord returns a word that is not full.
func MakeWord(k Kind, t TypeID, count uintptr) Word {
	return Word(media.Seal(uint64(k)<<kindShift | uint64(t)<<typeShift | uint64(count)))
}

// Kind, Type, Count and Full return w's fields.
func (w Word) Kind() Kind     { return Kind(w >> kindShift & 3) }
func (w Word) Type() TypeID   { return TypeID(w >> typeShift) }
func (w Word) Count() uintptr { return uintptr(w & (1<<typeShift - 1)) }
func (w Word) Full() bool     { return w&fullBit != 0 }

var sealedFull = Word(media.Seal(fullBit))

// WithFull returns w with that field set. The check is linear, so it follows.
func (w Word) WithFull(full bool) Word {
	if full != w.Full() {
		w ^= sealedFull
	}
	return w
}

// Pages returns the length of the run that w starts.
func (w Word) Pages() uintptr {
	if w.Kind() == Block {
		return class.Shapes[w.Count()].Pages
	}
	return w.Count()
}

// Slots returns the number of objects that w's run has room for.
func (w Word) Slots() uintptr {
	if w.Kind() == Block {
		return class.Shapes[w.Count()].Slots
	}
	return 1
}

// Bitmap has a set bit for each slot in use, 63 to a word. A word's last bit
// gives it an even number of set bits.
type Bitmap [class.BitmapBytes / 8]uint64

// SlotsPerWord is how many slots a word of a Bitmap stands for.
const SlotsPerWord = 63

const parityBit = 1 << SlotsPerWord

// Has reports whether slot is in use.
func (b *Bitmap) Has(slot uintptr) bool { return b[slot/SlotsPerWord]>>(slot%SlotsPerWord)&1 != 0 }

// Toggle takes slot into use, or out of it.
func (b *Bitmap) Toggle(slot uintptr) { b[slot/SlotsPerWord] ^= 1<<(slot%SlotsPerWord) | parityBit }

// Used counts the slots in use.
func (b *Bitmap) Used() (n uintptr) {
	for _, w := range b {
		n += uintptr(bits.OnesCount64(w &^ parityBit))
	}
	return n
}

// FirstFree returns the lowest slot not in use, which may not exist.
func (b *Bitmap) FirstFree() uintptr {
	for i, w := range b {
		if free := ^w &^ parityBit; free != 0 {
			return uintptr(i*SlotsPerWord + bits.TrailingZeros64(free))
		}
	}
	return uintptr(len(b)) * SlotsPerWord
}

// sound reports whether each word has its parity, and no bit for a slot that does not exist.
func (b *Bitmap) sound(slots uintptr) bool {
	for _, w := range b {
		n := min(slots, SlotsPerWord)
		if slots -= n; bits.OnesCount64(w)%2 != 0 || w&^parityBit>>n != 0 {
			return false
		}
	}
	return true
}
