package cases

import (
	"sync"
	"time"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/vet/testdata/lib"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
)

type (
	withMap     struct{ Inner *struct{ M []map[int]int } }
	withTime    struct{ At time.Time }
	withLock    struct{ mu sync.Mutex }
	pair[T any] struct{ A, B T }

	badVector struct{ V heap.Vector[func()] }    // want type
	badValue  struct{ M heap.Map[int, any] }     // want type
	badKey    struct{ M heap.Map[float64, int] } // want type `make keys of integers`
	floatKey  struct{ M heap.OrderedMap[float64, int] }
	badQueue  struct{ Q lib.Queue[chan int] } // want type
)

var (
	_ = rpcool.NewMethod[withTime, Request]("a")       // want type `withTime.At has type time.Time; use heap.Time`
	_ = rpcool.NewStreamMethod[Request, withLock]("b") // want type
)

func outer[T any](a heap.Allocator) { inner[pair[T]](a) }

func inner[T any](a heap.Allocator) { _ = lib.Make[T](a) }

func unshared[T, U any](a heap.Allocator, _ U) { _, _ = heap.New[T](a) }

func unshareable(a heap.Allocator) {
	_, _ = heap.New[withMap](a)         // want type `withMap.Inner.M\[\] has type map\[int\]int; use heap.Map`
	_, _ = heap.Slice[error](a, 1)      // want type
	_, _ = heap.Clone(a, &withTime{})   // want type
	_, _ = pm.Root[withLock](pool, "a") // want type
	_, _ = pm.Root[struct{}](pool, "a") // want type `could hold nothing`
	_ = lib.Make[withTime](a)           // want type
	outer[chan int](a)                  // want type
	box := &lib.Box[time.Time]{}
	_, _ = box.Share(a) // want type
	outer[heap.Time](a)
	unshared[int](a, time.Now())
}
