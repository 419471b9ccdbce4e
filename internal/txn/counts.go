package txn

import (
	"math/rand/v2"
	"unsafe"

	"example.com/rpcool/internal/arena"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/graph"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/window"
)

// Tally counts the references of one kind to a cell.
//
// Each has a random ticket. A plain copy has its original's, so once both are
// released the sum is wrong, and what seems to be the last reference is refused.
type Tally struct {
	N       int64
	Tickets uint64 // their sum
}

// Counts starts a cell, the object that counted references point to. The pointer
// to the value follows. Transactions change both; parallel ones hold countsMutex.
type Counts struct {
	ID           uint64 // random, and not 0: it tells the cell from a later one in its slot
	Strong, Weak Tally
}

type cell struct {
	Counts
	value uintptr // 0 once Strong.N is
}

// countsMutex is the offset of the one mutex for all of a pool's counts. One for
// each cell would be taken in an order that the program cannot choose.
const countsMutex = 0

func (c *Counts) tally(weak bool) *Tally {
	if weak {
		return &c.Weak
	}
	return &c.Strong
}

// Start counts the first reference to a new cell, and returns its ticket.
func (c *Counts) Start() uint64 {
	c.ID = rand.Uint64() | 1
	return c.Strong.add()
}

func (t *Tally) add() (ticket uint64) {
	ticket = rand.Uint64()
	t.N, t.Tickets = t.N+1, t.Tickets+ticket
	return ticket
}

// openCell checks a reference, and returns its cell, logged, and that cell's lane.
func (l *lane) openCell(r graph.Counted) (*lane, *cell, error) {
	owner := l.scope.laneAt(r.Cell)
	if owner == nil {
		advice := "take in its pool with UpdateAll"
		if !window.Contains(r.Cell) {
			advice = "a detached copy can only be read"
		}
		return nil, nil, errs.BadPointer.Errorf("the counted %s at %#x is not in the pool %q; %s", r.Value.Name(), r.Cell, l.Name, advice)
	}
	if err := owner.lock(owner.Base + countsMutex); err != nil {
		return nil, nil, err
	}
	c, off := mem.At[cell](r.Cell), r.Cell-owner.Base
	if s, live := owner.locate(off); !live || s.Off != off || !s.Holds(off, unsafe.Sizeof(*c)) || c.ID != r.ID {
		return nil, nil, miscounted(r)
	}
	if t := c.tally(r.Weak); t.N <= 0 || t.N == 1 && t.Tickets != r.Ticket {
		return nil, nil, miscounted(r)
	}
	owner.Log(r.Cell, unsafe.Sizeof(*c))
	return owner, c, nil
}

func miscounted(r graph.Counted) error {
	return errs.Freed.Errorf("a reference to the counted %s at %#x was released twice, or copied without Clone", r.Value.Name(), r.Cell)
}

// Share counts another reference to r's cell, and returns its ticket. If the value
// has gone, a strong one is not made. An error dooms the transaction.
func Share(h *Handle, r graph.Counted, weak bool) (ticket uint64, made bool, _ error) {
	l := h.lane
	if err := l.Err(); err != nil || r.Cell == 0 {
		return 0, false, err
	}
	_, c, err := l.openCell(r)
	if err != nil {
		return 0, false, l.scope.doom(err)
	}
	if !weak && c.Strong.N == 0 {
		return 0, false, nil
	}
	return c.tally(weak).add(), true, nil
}

// released is what Release leaves, so that a second can be told from that of an empty reference.
var released = graph.Reference{Ticket: 1}

// Release ends the reference at p, which is in one of the transaction's pools or
// in Go memory, and leaves it empty. An error dooms the transaction.
func Release(h *Handle, p unsafe.Pointer, weak bool, value *layout.Type, all bool) error {
	l, at := h.lane, (*graph.Reference)(p)
	if err := l.Err(); err != nil {
		return err
	}
	r := graph.Counted{Reference: *at, Weak: weak, Value: value}
	switch {
	case r.Reference == released:
		return l.scope.doom(errs.Freed.Errorf("the reference to a %s at %#x was released twice", value.Name(), uintptr(p)))
	case r.Cell == 0:
		return nil
	case window.Contains(uintptr(p)):
		l.Log(uintptr(p), unsafe.Sizeof(*at))
	}
	*(*unsafe.Pointer)(p) = nil // as a pointer, for the collector
	at.ID, at.Ticket = released.ID, released.Ticket
	return l.Release([]graph.Counted{r}, all)
}

// Release is for arena.Journal. refs is its stack, so a chain takes no recursion.
func (l *lane) Release(refs []graph.Counted, all bool) error {
	for len(refs) > 0 {
		last := len(refs) - 1
		held, err := l.drop(refs[last], all)
		if err != nil {
			return l.scope.doom(err)
		}
		refs = append(refs[:last], held...)
	}
	return nil
}

// drop ends one reference. If that frees the value, it returns those that the value held.
func (l *lane) drop(r graph.Counted, all bool) (held []graph.Counted, _ error) {
	owner, c, err := l.openCell(r)
	if err != nil {
		return nil, err
	}
	t, a := c.tally(r.Weak), arena.Of(&owner.handle)
	t.N, t.Tickets = t.N-1, t.Tickets-r.Ticket
	if value := c.value; !r.Weak && t.N == 0 {
		if c.value = 0; all {
			held, err = a.FreeOwned(mem.Pointer(value), r.Value)
		} else {
			held, err = countedIn(value, r.Value), a.Free(value)
		}
	}
	if err == nil && c.Strong.N == 0 && c.Weak.N == 0 {
		err = a.Free(r.Cell)
	}
	return held, err
}

// countedIn returns the references among the fields of the t at addr.
func countedIn(addr uintptr, t *layout.Type) (list []graph.Counted) {
	refs := t.Unit.Refs
	for at := addr; len(refs) > 0 && at < addr+t.Size; at += t.Unit.Size {
		for i := range refs {
			if graph.IsCounted(&refs[i]) {
				list = graph.AppendCounted(list, &refs[i], at)
			}
		}
	}
	return list
}
