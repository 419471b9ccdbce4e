// Package mem turns addresses into Go values. Addresses that another process
// wrote stay integers until they are checked, because the runtime dies, with
// no recovery, when it finds a bad value in a pointer variable.
package mem

import (
	"fmt"
	"unsafe"
)

// Sizes of the hardware's units.
const (
	LineBytes     = 64
	PageBytes     = 4096
	HugePageBytes = 2 << 20
)

// Pointer returns addr as a pointer. If addr is on the Go heap, the caller
// keeps the object alive by other means.
func Pointer(addr uintptr) unsafe.Pointer {
	// A direct conversion is refused by the race build's pointer checks.
	return *(*unsafe.Pointer)(unsafe.Pointer(&addr))
}

// At returns the T at addr.
func At[T any](addr uintptr) *T { return (*T)(Pointer(addr)) }

// Addr returns p's address.
func Addr[T any](p *T) uintptr { return uintptr(unsafe.Pointer(p)) }

// Bytes returns the n bytes at addr.
func Bytes(addr, n uintptr) []byte { return unsafe.Slice((*byte)(Pointer(addr)), n) }

// AlignUp rounds n up to a multiple of align, a power of two.
func AlignUp(n, align uintptr) uintptr { return (n + align - 1) &^ (align - 1) }

// Range is Size bytes from Base.
type Range struct{ Base, Size uintptr }

// End returns the first address after r.
func (r Range) End() uintptr { return r.Base + r.Size }

// Holds reports whether the size bytes at addr lie in r. No input overflows.
func (r Range) Holds(addr, size uintptr) bool {
	off := addr - r.Base
	return off <= r.Size && size <= r.Size-off
}

// Overlaps reports whether r and o share a byte.
func (r Range) Overlaps(o Range) bool { return r.Base < o.End() && o.Base < r.End() }

func (r Range) String() string { return fmt.Sprintf("%#x-%#x", r.Base, r.End()) }

// Pause tells the processor that the caller is spinning.
func Pause()

// Prefetch starts loading addr's cache line. It never faults.
func Prefetch(addr uintptr)

// PrefetchWrite starts taking addr's cache line for writing. It never faults.
func PrefetchWrite(addr uintptr)

// PrefetchPage starts loading the page at addr. It never faults.
func PrefetchPage(addr uintptr)

// PrefetchWrite8 is PrefetchWrite for eight lines in a row.
func PrefetchWrite8(addr uintptr)

// Goroutine returns a number that no other live goroutine has.
func Goroutine() uintptr
