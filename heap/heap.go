package heap

import (
	"unsafe"

	"example.com/rpcool/internal/arena"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
)

// Allocator is a source of memory: a buffer, a call, a heap, a transaction or [Private].
// Only this module's types implement it.
type Allocator interface{ arena.Source }

// Private allocates on the Go heap, where freeing is left to the collector.
// It is safe for many goroutines.
var Private Allocator = newPrivate()

func newPrivate() *arena.Handle {
	h := new(arena.Handle)
	arena.Of(h).Mode = arena.Go
	return h
}

// Errors, for use with errors.Is.
var (
	// ErrFull means that the allocator has no room for the request.
	ErrFull error = errs.Full
	// ErrUnshareable means that a type has a field that cannot be shared.
	ErrUnshareable error = errs.Unshareable
	// ErrBadPointer means that an address or a length is not valid where it was used.
	ErrBadPointer error = errs.BadPointer
)

// New returns a zeroed T.
func New[T any](a Allocator) (*T, error) {
	t, err := layout.For[T]()
	if err != nil {
		return nil, err
	}
	p, err := arena.Of(a).New(t, 1)
	return (*T)(p), err
}

// Slice returns n zeroed values, with capacity n. It is not nil if n is 0. As
// with make, asking the Go heap for more than the host has ends the program.
func Slice[T any](a Allocator, n int) ([]T, error) {
	t, err := layout.For[T]()
	if err != nil {
		return nil, err
	}
	if n < 0 {
		return nil, errs.Limit.Errorf("a slice of %d values; the length must not be negative", n)
	}
	p, err := arena.Of(a).New(t, uintptr(n))
	if err != nil {
		return nil, err
	}
	return unsafe.Slice((*T)(p), n), nil
}

// String returns a copy of s.
func String(a Allocator, s string) (string, error) {
	ar := arena.Of(a)
	if s == "" {
		return "", ar.Err()
	}
	var b []byte
	if ar.Mode == arena.Go {
		if err := ar.Err(); err != nil {
			return "", err
		}
		b = make([]byte, len(s))
	} else {
		addr, err := ar.Take(uintptr(len(s)), layout.Text)
		if err != nil {
			return "", err
		}
		b = mem.Bytes(addr, uintptr(len(s)))
	}
	copy(b, s)
	return unsafe.String(&b[0], len(b)), nil
}

// Clone copies *p and all that it reaches into a. The copy of nil is nil.
//
// Cycles and sharing are kept, also between a struct and a pointer to its
// field, and between slices that overlap. A slice's capacity becomes its
// length. What a's heap already holds is not copied: the result points at it,
// and is p itself if that is held. An empty slice of such an array keeps its
// capacity, if a frees objects alone. A failure allocates nothing.
func Clone[T any](a Allocator, p *T) (*T, error) {
	t, err := layout.For[T]()
	if err != nil {
		return nil, err
	}
	out, err := arena.Of(a).Clone(unsafe.Pointer(p), t)
	return (*T)(out), err
}

// Detach is [Clone] to the Go heap, so the result outlives p's allocator. Its
// small objects are allocated in groups of up to 32 KiB, each of which the
// collector frees as a whole.
func Detach[T any](p *T) (*T, error) { return Clone(Private, p) }

// Free frees the object that starts at p, but not what it points at. For a
// slice, pass the address of its first element. Freeing nil does nothing, and
// buffers and calls give memory back only all at once.
func Free[T any](a Allocator, p *T) error {
	if unsafe.Sizeof(*p) == 0 {
		p = nil // it may have the address of the field that follows it
	}
	return arena.Of(a).Free(mem.Addr(p))
}

// FreeAll frees every object of a that p reaches, once each; *p itself may be
// on the Go heap. It does not enter other allocators' objects. Nothing else may
// still use what is freed, and that includes what a [Clone] left uncopied.
// In a transaction, a pm.Shared or pm.Weak is released, not followed.
//
// An object that is reached only past its start, as through s[1:], stays
// allocated and is reported as [ErrBadPointer]; the rest are freed.
func FreeAll[T any](a Allocator, p *T) error {
	t, err := layout.For[T]()
	if err != nil {
		return err
	}
	return arena.Of(a).FreeAll(unsafe.Pointer(p), t)
}
