// Package parity has types on which vet and the library must agree.
package parity

import (
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
	"unique"
	"unsafe"
	"weak"

	"example.com/rpcool/heap"
)

type (
	cycle struct {
		Next *cycle
		Rest []cycle
		When heap.Time
		N    atomic.Int64
		D    time.Duration
	}
	ownTime  time.Time
	alias    = time.Time
	function func()
	deep     struct{ A [2][]*struct{ b chan int } }
	embeds   struct{ sync.Mutex }
	atLimit  struct{ A [1 << 20]string }
	tooLarge struct {
		A [1 << 20]string
		B int
	}
	numbers struct{ A [1 << 21]byte }
	empties struct{ A [1 << 21]struct{} }
	blank   struct{ _ int }
)

func try[T any]() error {
	_, err := heap.Slice[T](heap.Private, 0)
	return err
}

func key[K comparable]() error {
	var m heap.Map[K, int]
	return m.Put(heap.Private, *new(K), 1)
}

// Errors returns the library's verdicts, which are on consecutive lines.
func Errors() []error {
	return []error{
		try[cycle](),
		try[ownTime](),
		try[alias](),
		try[function](),
		try[deep](),
		try[embeds](),
		try[atLimit](),
		try[tooLarge](),
		try[numbers](),
		try[empties](),
		try[complex128](),
		try[uintptr](),
		try[error](),
		try[map[string]int](),
		try[unsafe.Pointer](),
		try[*time.Location](),
		try[netip.Addr](),
		try[unique.Handle[int]](),
		try[weak.Pointer[int]](),
		try[atomic.Pointer[int]](),
		try[[0]func()](),
		key[string](),
		key[[2]uintptr](),
		key[float32](),
		key[*int](),
		key[blank](),
	}
}
