package txn

import (
	"bytes"
	"errors"
	"fmt"
	"sort"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/window"
)

// checkPointers checks the references in what the transaction made or logged.
func (l *lane) checkPointers() (err error) {
	for i := range l.edits {
		e := &l.edits[i]
		if e.t != nil && len(e.t.Series) > 0 && !l.freed.has(e.object) {
			if err := l.checkRange(e.t, e.object, e.off, e.size, l.undo.Old(e.at)); err != nil {
				return err
			}
		}
	}
	l.eachBorn(func(c *claim, off, size uintptr) {
		for end := off + size; off < end && len(c.t.Series) > 0 && err == nil; off += c.size {
			err = l.checkRange(c.t, off, off, c.size/c.t.Size*c.t.Size, nil)
		}
	})
	return err
}

// checkRange checks the references that touch size bytes at off, in an object of
// values of t. old is a prefix of what the bytes were.
func (l *lane) checkRange(t *puddle.Type, object, off, size uintptr, old []byte) error {
	refs, end := t.Refs(), off+size
	value, first := object, 0
	if off != object {
		value += (off - object) / t.Size * t.Size
		first = sort.Search(len(refs), func(i int) bool { return value+refs[i].End() > off })
	}
	for ; value < end; value, first = value+t.Size, 0 {
		for _, ref := range refs[first:] {
			from, to := value+ref.Off, value+ref.End()
			if from >= end {
				break
			}
			same := from >= off && to-off <= uintptr(len(old)) && bytes.Equal(old[from-off:to-off], mem.Bytes(l.Base+from, to-from))
			if same && len(l.freed.list) == 0 {
				continue
			}
			if err := l.checkRef(ref, l.Base+from, same, from >= off); err != nil {
				return errs.BadPointer.Errorf("%s, at %#x in the pool %q, %w", ref.Field, l.Base+from, l.Name, err)
			}
		}
	}
	return nil
}

func (l *lane) checkRef(ref puddle.Ref, at uintptr, unchanged, logged bool) error {
	target, err := ref.Target(at)
	switch {
	case err != nil || target.Base == 0:
		return err
	case target.Size == 0:
		if logged && !unchanged { // an empty Go slice points into the Go program
			*mem.At[uintptr](at) = window.Empty
		}
		return nil
	case l.Holds(target.Base, 1):
		return l.admit(target)
	case unchanged:
		return nil
	case isPoison(target.Base):
		return fmt.Errorf("is a %w: it was copied out of an object that had been freed", errs.Freed)
	case !window.Contains(target.Base):
		return errGoMemory
	case l.SelfContained:
		return fmt.Errorf("points to %#x, outside a pool that is self-contained; copy the value in with heap.Clone", target.Base)
	}
	if other := l.scope.laneAt(target.Base); other != nil {
		return other.admit(target)
	}
	other := open.enter(target.Base)
	if other == nil {
		return fmt.Errorf("points to %#x, in a connection's heap or a pool that is not open; copy it in with heap.Clone", target.Base)
	}
	defer other.leave()
	s, live := other.Locate(target.Base - other.Base)
	return s.Admit(live, target.Base-other.Base, target.Size)
}

var errGoMemory = errors.New("points to Go memory; make the value with heap.New or heap.String, or copy it in with heap.Clone")

func (l *lane) admit(target mem.Range) error {
	s, live := l.locate(target.Base - l.Base)
	return s.Admit(live, target.Base-l.Base, target.Size)
}
