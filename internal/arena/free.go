package arena

import (
	"errors"
	"runtime"
	"slices"
	"unsafe"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/graph"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/window"
)

// Free gives back the object that starts at addr. Freeing 0 or window.Empty
// does nothing.
func (a *Arena) Free(addr uintptr) error {
	if err := a.Err(); err != nil || a.Mode == Go || addr == 0 || addr == window.Empty {
		return err
	}
	return a.Backing.Free(addr)
}

// FreeAll frees each of a's blocks that root reaches, through the Go heap and
// a's own blocks. It goes on after a block that cannot be freed. In a
// transaction, it releases counted references instead of following them.
func (a *Arena) FreeAll(root unsafe.Pointer, t *layout.Type) error {
	counted, err := a.FreeOwned(root, t)
	counted = slices.DeleteFunc(counted, func(c graph.Counted) bool { return !window.Contains(c.Cell) }) // of a detached copy
	if len(counted) > 0 {
		err = errors.Join(err, a.Journal.Release(counted, true))
	}
	return err
}

// FreeOwned is FreeAll that leaves the counted references to its caller.
func (a *Arena) FreeOwned(root unsafe.Pointer, t *layout.Type) ([]graph.Counted, error) {
	if err := a.Err(); err != nil || a.Mode != Blocks || root == nil || t.Size == 0 {
		return nil, err
	}
	src := pin(root)
	if window.Contains(src) && !a.Backing.Keeps(src, t.Size) {
		return nil, errs.BadPointer.Errorf("cannot free the %s at %#x: it was freed already, or is another allocator's", t.Name(), src)
	}
	addrs, counted, err := graph.Addresses(src, t, (*foreign)(a), a.Journal != nil)
	runtime.KeepAlive(root)
	if err != nil {
		return nil, err
	}
	// Downwards, so that an address inside a block is tried while the block is
	// still ours, and cannot have become the start of another goroutine's.
	type refusal struct {
		addr uintptr
		err  error
	}
	var refusals []refusal
	for _, addr := range slices.Backward(addrs) {
		if window.Contains(addr) && a.Backing.Keeps(addr, 1) {
			if err := a.Backing.Free(addr); err != nil {
				refusals = append(refusals, refusal{addr, err})
			}
		}
	}
	for _, r := range refusals {
		if a.Backing.Keeps(r.addr, 1) { // nothing pointed at its block's start
			return counted, r.err
		}
	}
	return counted, a.Err()
}

// foreign keeps a walk out of the shared memory that an arena does not own.
type foreign Arena

func (f *foreign) Keeps(addr, size uintptr) bool { return !f.Backing.Keeps(addr, size) }
