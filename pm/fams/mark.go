package fams

import (
	"unsafe"

	"example.com/rpcool/internal/dirty"
	"example.com/rpcool/internal/mem"
)

// Mark says that *p is written, and returns p. It does nothing unless p is in an
// open file, so code may mark without knowing.
//
//	fams.Mark(node).Count++
//
// A mark lasts until the next Sync. If that may run meanwhile, mark after the store.
func Mark[T any](p *T) *T {
	dirty.Mark(mem.Addr(p), unsafe.Sizeof(*p))
	return p
}

// MarkSlice is Mark for the elements of s.
func MarkSlice[S ~[]T, T any](s S) S {
	dirty.Mark(mem.Addr(unsafe.SliceData(s)), uintptr(len(s))*unsafe.Sizeof(s[0]))
	return s
}
