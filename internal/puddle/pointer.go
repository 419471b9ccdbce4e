package puddle

import (
	"errors"
	"fmt"
	"iter"
	"math/bits"

	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/window"
)

// Target returns what the reference at the given place in memory refers to. Its
// size is 0 if that is nothing, and covers a slice's capacity.
func (r Ref) Target(at uintptr) (target mem.Range, err error) {
	words := mem.At[[3]uintptr](at)
	n := uintptr(1)
	switch target.Base = words[0]; {
	case r.Kind == layout.String:
		n = words[1]
	case r.Kind == layout.Slice:
		if n = words[2]; words[1] > n {
			return target, fmt.Errorf("has length %d and capacity %d", int(words[1]), int(n))
		}
	case target.Base == 0:
		return target, nil
	}
	over, size := bits.Mul64(uint64(n), r.ElemSize)
	switch target.Size = uintptr(size); {
	case over != 0 || int(n) < 0 || n > 0 && target.Base == 0:
		return target, fmt.Errorf("has the impossible length %d", int(n))
	case size > 0 && uint64(target.Base)&(r.ElemAlign-1) != 0:
		return target, fmt.Errorf("is %#x, which is not aligned", target.Base)
	}
	return target, nil
}

// References yields the offset of each reference in the object in s, and what it is.
func (types Types) References(s Slot) iter.Seq2[uintptr, Ref] {
	return func(yield func(uintptr, Ref) bool) {
		t := types.ByID[s.Head.Type()]
		for off := s.Off; len(t.Series) > 0 && off+t.Size <= s.Off+s.Size; off += t.Size {
			for _, ref := range t.Refs() {
				if !yield(off+ref.Off, ref) {
					return
				}
			}
		}
	}
}

// maxFindings bounds the errors that one Check returns.
const maxFindings = 20

// Check verifies every root, and every reference in every object, of an image
// that has passed Verify. It counts those that lie in the other pools given.
func (m *Image) Check(others []mem.Range) (pointers, foreign int64, _ error) {
	types, typesErr := m.ReadTypes(Types{})
	roots, rootsErr := m.Roots(m.Locate)
	if err := errors.Join(typesErr, rootsErr); err != nil {
		return 0, 0, err
	}
	var findings []error
	for name, r := range roots {
		if s, live := m.Locate(uintptr(r.Off)); (!live || s.Head.Type() == 0) && len(findings) < maxFindings {
			findings = append(findings, damaged(uintptr(r.Off), "the object of the root %q was freed", name))
		}
	}
	for s := range m.Objects() {
		for off, ref := range types.References(s) {
			target, err := ref.Target(m.Mem + off)
			switch {
			case err != nil, target.Size == 0 && (target.Base == 0 || window.Contains(target.Base)):
			case anyHolds(others, target):
				foreign++
			default:
				pointers++
				err = m.checkTarget(target)
			}
			if err == nil {
				continue
			}
			if findings = append(findings, damaged(off, "%.200s %v", ref.Field, err)); len(findings) >= maxFindings {
				return pointers, foreign, errors.Join(append(findings, errors.New("there may be more"))...)
			}
		}
	}
	return pointers, foreign, errors.Join(findings...)
}

func anyHolds(pools []mem.Range, target mem.Range) bool {
	for _, r := range pools {
		if r.Holds(target.Base, target.Size) {
			return true
		}
	}
	return false
}

func (m *Image) checkTarget(target mem.Range) error {
	if !m.Holds(target.Base, 1) {
		return fmt.Errorf("points to %#x, which is in no pool", target.Base)
	}
	s, live := m.Locate(target.Base - m.Base)
	return s.Admit(live, target.Base-m.Base, target.Size)
}

// Admit returns why a reference to size bytes at off, which Locate placed in s, is wrong.
func (s Slot) Admit(live bool, off, size uintptr) error {
	switch {
	case !live || s.Head.Type() == 0:
		return errFreed
	case !s.Holds(off, size):
		return fmt.Errorf("refers to %d bytes, which pass the end of their object", size)
	}
	return nil
}

var errFreed = errors.New("points to an object that was freed")
