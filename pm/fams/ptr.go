package fams

import (
	"unsafe"

	"example.com/rpcool/internal/errs"
)

// Ptr refers to a T by its offset in a heap. The zero value is nil. A root's type
// is stored with the names of these types' fields, so those carry the version.
type Ptr[T any] struct {
	_     [0]*T // it takes no room, and makes T part of the stored type
	offV1 uint64
}

// Slice refers to adjacent values of T in a heap. The zero value is empty.
type Slice[T any] struct {
	first Ptr[T]
	n     uint64
}

// String refers to text in a heap. The zero value is empty.
type String struct{ text Slice[byte] }

// New returns a new T, zeroed.
func New[T any](h *Heap) (Ptr[T], error) {
	off, err := allocate[T](h, 1)
	return Ptr[T]{offV1: off}, err
}

// NewSlice returns n new values, zeroed.
func NewSlice[T any](h *Heap, n int) (Slice[T], error) {
	off, err := allocate[T](h, n)
	if err != nil {
		return Slice[T]{}, err
	}
	return Slice[T]{Ptr[T]{offV1: off}, uint64(n)}, nil
}

// NewString returns a copy of s.
func NewString(h *Heap, s string) (String, error) {
	text, err := NewSlice[byte](h, len(s))
	copy(MarkSlice(text.Get(h)), s)
	return String{text}, err
}

// outside is the panic for a reference that leaves the file.
type outside uint64

func (o outside) Unwrap() error { return errs.BadPointer }

func (o outside) Error() string {
	return errs.BadPointer.Errorf("fams: offset %d leads outside the file: that is closed, damaged, or another's", uint64(o)).Error()
}

// IsNil reports whether p refers to nothing.
func (p Ptr[T]) IsNil() bool { return p.offV1 == 0 }

// Get returns the object in h, or nil. It is valid until it is freed or the file is
// closed. Get panics, as an index out of range does, if p leads outside the file.
func (p Ptr[T]) Get(h *Heap) *T {
	if p.offV1 == 0 {
		return nil
	}
	if p.offV1>>62 != 0 || p.offV1+uint64(unsafe.Sizeof(*(*T)(nil))) > uint64(h.size.Load()) {
		panic(outside(p.offV1))
	}
	return (*T)(unsafe.Add(h.base, p.offV1))
}

// Free frees the object, but not those that it refers to. Freeing nil does nothing.
// Freeing twice is ErrBadPointer, unless another object has taken its place.
func (p Ptr[T]) Free(h *Heap) error { return h.free(p.offV1) }

// Len returns the number of values.
func (s Slice[T]) Len() int { return int(s.n) }

// Get returns the values in h, in place, and is otherwise as Ptr's.
func (s Slice[T]) Get(h *Heap) []T {
	first := s.first.Get(h)
	if first == nil {
		return nil
	}
	if s.n > (uint64(h.size.Load())-s.first.offV1)/max(uint64(unsafe.Sizeof(*first)), 1) && unsafe.Sizeof(*first) > 0 {
		panic(outside(s.first.offV1))
	}
	return unsafe.Slice(first, s.n)
}

// Free frees the values, as Ptr's does.
func (s Slice[T]) Free(h *Heap) error { return s.first.Free(h) }

// Len returns the number of bytes.
func (s String) Len() int { return s.text.Len() }

// Get returns the text in h without copying it, so the result is valid only until
// it is freed or rolled back, or the file is closed. strings.Clone keeps it longer.
func (s String) Get(h *Heap) string {
	b := s.text.Get(h)
	return unsafe.String(unsafe.SliceData(b), len(b))
}

// Free frees the text, as Ptr's does.
func (s String) Free(h *Heap) error { return s.text.Free(h) }
