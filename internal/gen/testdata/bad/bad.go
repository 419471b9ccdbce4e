// Package bad has types that cannot cross, and declares nothing.
package bad

import (
	"sync"
	"time"
	"unsafe"

	"example.com/rpcool/heap"
)

type (
	Good struct{ X int }
	Map  struct {
		Inner []struct{ Index map[string]int }
	}
	Clock    struct{ At *time.Time }
	Locked   struct{ mu sync.Mutex }
	Func     struct{ Hooks [2]func() }
	Iface    struct{ Err error }
	Chan     struct{ Done chan int }
	Unsafe   struct{ P unsafe.Pointer }
	FloatKey struct {
		M heap.Map[struct{ X float64 }, int]
	}
	Huge           struct{ Names [1 << 21]string }
	Generic[T any] struct{ V T }
	Empty          struct{}
)
