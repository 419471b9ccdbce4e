package arena

import (
	"errors"
	"runtime"
	"unsafe"

	"example.com/rpcool/internal/graph"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/window"
)

// Clone copies the t at root, and all that it reaches, into a. What the
// backing keeps is pointed at, not copied. A failure takes no memory.
func (a *Arena) Clone(root unsafe.Pointer, t *layout.Type) (unsafe.Pointer, error) {
	if root == nil {
		return nil, nil
	}
	src := pin(root)
	defer runtime.KeepAlive(root)
	if t.Unit.Flat && a.Mode != Go && !window.Contains(src) {
		addr, err := a.Take(t.Size, t.Unit)
		if err != nil {
			return nil, err
		}
		copy(mem.Bytes(addr, t.Size), mem.Bytes(src, t.Size))
		return mem.Pointer(addr), nil
	}
	if err := a.Err(); err != nil {
		return nil, err
	}
	policy := graph.Policy{Keep: a.Backing, KeepRoom: a.Mode == Blocks}
	if a.Mode == Go {
		return graph.ToGo(src, t, policy)
	}
	plan, err := graph.Walk(src, t, policy)
	if err != nil {
		return nil, err
	}
	defer plan.Release()
	if a.Mode == Blocks {
		return a.toBlocks(plan)
	}
	addr, err := a.Take(plan.Size(), nil)
	if err != nil {
		return nil, err
	}
	return mem.Pointer(plan.ToBlock(addr)), nil
}

// toBlocks also undoes a copy that faults, as when the source was unmapped.
func (a *Arena) toBlocks(plan *graph.Plan) (_ unsafe.Pointer, err error) {
	undo := make([]uintptr, 0, 16)
	defer func() {
		var failed error
		for _, addr := range undo {
			if freeErr := a.Backing.Free(addr); failed == nil {
				failed = freeErr
			}
		}
		if failed != nil {
			err = errors.Join(err, failed)
		}
	}()
	root, err := plan.ToBlocks(func(size uintptr, unit *layout.Type) (uintptr, error) {
		addr, err := a.Take(size, unit)
		if err == nil {
			undo = append(undo, addr)
		}
		return addr, err
	})
	if err != nil {
		return nil, err
	}
	undo = nil
	return mem.Pointer(root), nil
}

var escape struct {
	never bool
	to    unsafe.Pointer
}

// pin returns p's address, and makes the compiler keep what p reaches off the
// stack. A walk holds addresses as integers, and a stack moves when it grows.
func pin(p unsafe.Pointer) uintptr {
	if escape.never {
		escape.to = p
	}
	return uintptr(p)
}
