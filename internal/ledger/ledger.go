// Package ledger keeps a connection's seals.
//
//	seal    pages of the heap that the sender has made read-only for itself
//	claim   the sender's word, in a request, that some bytes are sealed
//	entry   the receiver's record of a claim, which it holds while handlers run
//	grant   the daemon's leave for a confined sender to make pages writable
//	ledger  the entries and grants. The sender maps it read-only.
//
// A seal goes:
//
//	writable --mprotect--> sealed --entry held, kernel asked--> verified
//	writable <--mprotect, by grant if confined-- complete <--entry dropped--+
//
// The receiver holds an entry and then looks for grants; the daemon writes a grant
// and then looks for held entries. So at least one of them gives way.
// internal/models has the protocol, step for step.
//
// The layout is part of the control protocol's version.
package ledger

import (
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/mem"
)

// Limits.
const (
	MaxMethods = 254 // Sealed ones, of a server
	maxGrants  = 16
	maxKept    = 256                // entries that are remembered while not held
	maxEntries = 2*4096 + 2*maxKept // above the calls that a connection can have running
)

// Ledger is the shared file.
type Ledger struct {
	// The daemon writes these.
	Confined mem.Shared32 // 1 once it guards the heap
	Deserted mem.Shared32 // 1 once the receiver has gone, and its entries mean nothing
	_        [mem.LineBytes - 8]byte
	grants   [maxGrants]grant

	// The receiver writes the rest, but for entry.broken.
	methodCount mem.Shared64
	_           uint64
	methods     [MaxMethods]mem.Shared64 // hashes of the names of those that need a seal
	used        [maxGrants]mem.Shared64  // the serial of the grant that was last seen to have run
	reach       mem.Shared64             // no entry from this one on is in use
	_           [mem.LineBytes - 8]byte
	entries     [maxEntries]entry
}

// span is the pages of a shared mem.Range, or 0 for none. It is one word, so that no
// reader meets the base of one range with the size of another.
//
//	bits 0-28   how many
//	bits 29-63  the first, in the address space
type span struct{ word mem.Shared64 }

const spanCountBits = 29

func (s *span) load() mem.Range {
	w := uintptr(s.word.Load())
	return mem.Range{Base: w >> spanCountBits * mem.PageBytes, Size: w & (1<<spanCountBits - 1) * mem.PageBytes}
}

// store takes a range that starts a page.
func (s *span) store(r mem.Range) {
	s.word.Store(uint64(r.Base/mem.PageBytes<<spanCountBits | mem.AlignUp(r.Size, mem.PageBytes)/mem.PageBytes))
}

func (s *span) overlaps(r mem.Range) bool { return overlap(s.load(), r) }

type grant struct {
	span
	serial mem.Shared64 // rises before the span is stored
}

// pending reports whether a grant over any of r may still be used. It reads the serial
// first, or it could take a used grant's span for that of the next one in its place.
func (l *Ledger) pending(r mem.Range) bool {
	for i := range l.grants {
		if g := &l.grants[i]; g.serial.Load() != l.used[i].Load() && g.overlaps(r) {
			return true
		}
	}
	return false
}

type entry struct {
	span
	holds  mem.Shared32
	broken mem.Shared32 // the daemon has been asked for a grant over it
}

// FileBytes is the size of a ledger's file, which is sparse.
const FileBytes = (unsafe.Sizeof(Ledger{}) + mem.PageBytes - 1) &^ (mem.PageBytes - 1)

// Map maps a ledger. It touches no page.
func Map(f *os.File, writable bool) (*Ledger, error) {
	prot := unix.PROT_READ
	if writable {
		prot |= unix.PROT_WRITE
	}
	p, err := unix.MmapPtr(int(f.Fd()), 0, nil, FileBytes, prot, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map a connection's ledger: %w", err)
	}
	return (*Ledger)(p), nil
}

// Close unmaps l.
func (l *Ledger) Close() error { return unix.MunmapPtr(unsafe.Pointer(l), FileBytes) }

// Publish lists the methods that need a seal. A list only ever grows.
func (l *Ledger) Publish(methods []uint64) {
	for i, hash := range methods {
		l.methods[i].Store(hash)
	}
	l.methodCount.Store(uint64(len(methods)))
}

// NeedsSeal reports whether the receiver has listed a method.
func (l *Ledger) NeedsSeal(method uint64) bool {
	for i := range min(l.methodCount.Load(), MaxMethods) {
		if l.methods[i].Load() == method {
			return true
		}
	}
	return false
}

func (l *Ledger) inUse() []entry { return l.entries[:min(l.reach.Load(), maxEntries)] }

// Held reports whether a handler may be reading any of r.
func (l *Ledger) Held(r mem.Range) bool {
	for i := range l.inUse() {
		if e := &l.entries[i]; e.holds.Load() > 0 && e.overlaps(r) {
			return l.Deserted.Load() == 0
		}
	}
	return false
}

// Claim is a request's word for its seal, or 0 for none.
//
//	bits 0-35   the sealed bytes, in words
//	bits 36-61  their first page, in the heap
//	bit  62     the seal will outlast this call
//	bit  63     it has not been released since the last call that claimed it
type Claim uint64

// The flags of a Claim.
const (
	Kept      Claim = 1 << 62
	Unchanged Claim = 1 << 63

	pageShift = 36
)

// NewClaim returns the claim to bytes, which start a page of heap.
func NewClaim(heap, bytes mem.Range) Claim {
	return Claim((bytes.Base-heap.Base)/mem.PageBytes<<pageShift | bytes.Size/8)
}

// Bytes returns what c claims, which may lie outside heap.
func (c Claim) Bytes(heap mem.Range) mem.Range {
	c &^= Kept | Unchanged
	return mem.Range{Base: heap.Base + uintptr(c>>pageShift)*mem.PageBytes, Size: uintptr(c&(1<<pageShift-1)) * 8}
}
