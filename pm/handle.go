package pm

import (
	"unsafe"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/txn"
)

// Handle is a pointer from Go memory into a pool that knows when its object has
// gone. It does not keep the object. It may be copied, is safe for many
// goroutines, needs no closing, and cannot be stored in a pool.
type Handle[T any] struct {
	object *txn.Watch
	addr   uintptr
}

// NewHandle returns a handle for *p, which is an object of pool or a part of one.
// Call it in the view or transaction in which p was read. A read-only opener may.
func NewHandle[T any](pool *Pool, p *T) (Handle[T], error) {
	object, err := pool.member().Watch(mem.Addr(p), unsafe.Sizeof(*p))
	if err != nil {
		return Handle[T]{}, err
	}
	return Handle[T]{object, mem.Addr(p)}, nil
}

// Get returns the pointer, which is good until the view or transaction around the
// call ends. Outside any, Get waits as View does, and the answer may not last.
//
// The error is ErrFreed once any process has freed the object, even if another
// has taken its place, and ErrClosed once the handle's Pool is closed.
func (h Handle[T]) Get() (*T, error) {
	if h.object == nil {
		return nil, errs.BadPointer.Errorf("the handle is empty; make one with NewHandle")
	}
	if err := h.object.Err(); err != nil {
		return nil, err
	}
	return mem.At[T](h.addr), nil
}
