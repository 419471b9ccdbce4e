// Package arena is the one concrete allocator behind heap.Allocator. Buffers,
// calls and heaps each embed one, so the common allocation is a comparison and
// an addition, and only the rest goes through their Backing.
package arena

import (
	"unsafe"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/graph"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/window"
)

// Mode says where an arena's objects come from.
type Mode uint8

// The modes.
const (
	Bump   Mode = iota // cut from Next..End, and given back all at once
	Blocks             // each from Backing.Alloc, and freed alone
	Go                 // typed objects on the Go heap
)

// Backing is the owner of an arena's memory.
type Backing interface {
	// Alloc returns size bytes, 8-aligned and not cleared. In Bump mode it is
	// called when Next..End lacks room, and may move both. In Blocks mode the
	// bytes are for values of unit.
	Alloc(size uintptr, unit *layout.Type) (uintptr, error)
	Free(addr uintptr) error
	// Keeps reports whether the arena's objects may point at these bytes.
	Keeps(addr, size uintptr) bool
	// Err is not nil once the owner is closed.
	Err() error
}

// Journal is a transaction.
type Journal interface {
	// Log is told of bytes before they change, so that the change can be undone.
	// If it cannot take them it does not return.
	Log(addr, size uintptr)
	// Release ends counted references. With all, a value whose last one ends is
	// freed as by FreeAll.
	Release(refs []graph.Counted, all bool) error
}

// Arena is for one goroutine in Bump mode. In the others it is as safe for
// many as its Backing.
type Arena struct {
	Next, End uintptr // Next <= End, 8-aligned; both 0 unless in Bump mode and open
	Mode      Mode
	Backing   Backing // may be nil in Go mode
	Journal   Journal // nil but in a transaction
}

// Handle makes a type that embeds it a Source, without exporting any method.
type Handle struct{ a Arena }

func (h *Handle) arena() *Arena { return &h.a }

// Source is whatever embeds a Handle.
type Source interface{ arena() *Arena }

// Of returns s's arena.
func Of(s Source) *Arena { return s.arena() }

// maxBytes bounds one allocation.
const maxBytes = window.End - window.Base

var errUnopened = errs.Closed.Errorf("the allocator was never opened; get one from a connection, a call or a server")

// Err returns why a cannot be used, or nil.
func (a *Arena) Err() error {
	switch {
	case a.Backing != nil:
		return a.Backing.Err()
	case a.Mode != Go:
		return errUnopened
	}
	return nil
}

// Take returns size bytes, 8-aligned and not cleared, in Bump or Blocks mode.
// For none it returns window.Empty.
func (a *Arena) Take(size uintptr, unit *layout.Type) (uintptr, error) {
	// A size of 0, or one that overflows when rounded, fails this test too.
	if need := mem.AlignUp(size, 8); need-1 < a.End-a.Next {
		a.Next += need
		return a.Next - need, nil
	}
	switch err := a.Err(); {
	case err != nil:
		return 0, err
	case size == 0:
		return window.Empty, nil
	case size > maxBytes:
		return 0, errs.Full.Errorf("%d bytes is more than any heap holds", size)
	}
	return a.Backing.Alloc(mem.AlignUp(size, 8), unit)
}

// prefetchBytes is how far ahead a buffer takes its lines back from the peer that last read them.
const prefetchBytes = 1024

// New returns n zeroed values of t.
func (a *Arena) New(t *layout.Type, n uintptr) (unsafe.Pointer, error) {
	if n > 1 && t.Size > maxBytes/n {
		return nil, errs.Full.Errorf("%d values of %s are more than any heap holds", n, t.Name())
	}
	if a.Mode == Go {
		if err := a.Err(); err != nil {
			return nil, err
		}
		return t.Unit.NewGo(n * t.Count), nil
	}
	addr, err := a.Take(n*t.Size, t.Unit)
	if err != nil {
		return nil, err
	}
	if a.Mode == Bump {
		mem.PrefetchWrite(addr + prefetchBytes)
	}
	clear(mem.Bytes(addr, n*t.Size))
	return mem.Pointer(addr), nil
}
