//go:build rpcool_instrumented

package fams

import (
	"reflect"
	"unsafe"

	"example.com/rpcool/internal/dirty"
)

// `rpcool instrument` sets the tag. The rest of this file is for the code that it
// writes: no other build has it, and it may change in any release.
const instrumented = true

// InFile reports whether p is worth a Mark. With it, other stores cost no call.
func InFile[T any](p *T) bool { return known(uintptr(unsafe.Pointer(p))) }

// known is not generic, so the compiler exports the body that it calls, and can inline that.
func known(addr uintptr) bool { return dirty.Known(addr) }

// Span is what a call was given, kept until the call returns. Its address is a
// number, so nothing escapes.
type Span struct{ addr, bytes uintptr }

// Done is the result of a step that must run at some place in an expression.
type Done struct{}

// Then returns v once the steps after it have run.
func Then[T any](v T, _ ...Done) T { return v }

// After returns v, which is evaluated after a step.
func After[T any](_ Done, v T) T { return v }

// Did makes a step of an expression.
func Did[T any](T) (_ Done) { return }

// Mark marks all of s.
func (s *Span) Mark() (_ Done) {
	if s.bytes != 0 {
		dirty.Mark(s.addr, s.bytes)
	}
	return
}

// MarkFirst marks at most so many bytes of s.
func (s *Span) MarkFirst(bytes uintptr) (_ Done) {
	dirty.Mark(s.addr, min(s.bytes, bytes))
	return
}

// Elements is a Span that knows the size of its elements.
type Elements struct {
	Span
	each uintptr
}

// Copied marks the n elements that copy stored.
func (e *Elements) Copied(n int) int {
	dirty.Mark(e.addr, uintptr(n)*e.each)
	return n
}

// HoldElements is HoldSlice for the destination of a copy.
func HoldElements[S ~[]T, T any](e *Elements, v S) S {
	e.each = unsafe.Sizeof(v[0])
	return HoldSlice(&e.Span, v)
}

// HoldPointer keeps *p in s, and returns p.
func HoldPointer[P ~*T, T any](s *Span, p P) P {
	*s = Span{uintptr(unsafe.Pointer(p)), unsafe.Sizeof(*p)}
	return p
}

// HoldSlice keeps the elements of v in s, and returns v.
func HoldSlice[S ~[]T, T any](s *Span, v S) S {
	*s = Span{uintptr(unsafe.Pointer(unsafe.SliceData(v))), uintptr(len(v)) * unsafe.Sizeof(v[0])}
	return v
}

// HoldAny keeps in s what v refers to, if it is a pointer or a slice, and returns v.
func HoldAny[T any](s *Span, v T) T {
	*s = spanOf(v)
	return v
}

// spanOf runs at every call of an interface's method, so it asks for sizes only in a file.
func spanOf(v any) Span {
	t := reflect.TypeOf(v)
	if t == nil {
		return Span{}
	}
	data := (*[2]unsafe.Pointer)(unsafe.Pointer(&v))[1] // a pointer itself, or that to a slice
	switch t.Kind() {
	case reflect.Pointer:
		if known(uintptr(data)) {
			return Span{uintptr(data), t.Elem().Size()}
		}
	case reflect.Slice:
		s := *(*[]byte)(data)
		if addr := uintptr(unsafe.Pointer(unsafe.SliceData(s))); known(addr) {
			return Span{addr, uintptr(len(s)) * t.Elem().Size()}
		}
	}
	return Span{}
}

// MarkEach marks what the elements of list refer to.
func MarkEach[S ~[]T, T any](list S) (_ Done) {
	for _, v := range list {
		s := spanOf(v)
		s.Mark()
	}
	return
}

// Appended marks what v has beyond s, if they start at the same place, and returns v.
func Appended[S ~[]T, T any](v S, s *Span) S {
	if bytes := uintptr(len(v)) * unsafe.Sizeof(v[0]); uintptr(unsafe.Pointer(unsafe.SliceData(v))) == s.addr && bytes > s.bytes {
		dirty.Mark(s.addr+s.bytes, bytes-s.bytes)
	}
	return v
}

// Count stores and marks the variable of a loop over an untyped constant.
func Count[T ~int | ~int8 | ~int16 | ~int32 | ~int64 | ~uint | ~uint8 | ~uint16 | ~uint32 | ~uint64 | ~uintptr, N int | rune](p *T, n N) {
	*p = T(n)
	Mark(p)
}
