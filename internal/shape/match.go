package shape

import (
	"iter"
	"reflect"
	"sort"
)

// Refs yields the offset and the type of each pointer, string and slice in a value, in order.
func (t *Type) Refs() iter.Seq2[uintptr, *Type] {
	return func(yield func(uintptr, *Type) bool) { t.eachRef(0, yield) }
}

func (t *Type) eachRef(off uintptr, yield func(uintptr, *Type) bool) bool {
	u := t.unit
	for end := off + t.Size; !t.Flat && off < end; off += u.Size {
		if u.Kind != reflect.Struct && !yield(off, u) {
			return false
		}
		for _, f := range u.refs {
			if !f.Type.eachRef(off+f.Off, yield) {
				return false
			}
		}
	}
	return true
}

// Matcher tells whether memory of one type is safe to use as another: whether
// both have references in the same places, to types of which that is true again.
// Names and the kinds of numbers do not count. The zero value is ready.
type Matcher struct {
	// Wasted counts the steps that a mismatch made it forget. Only those can be taken again.
	Wasted int

	steps  int               // since the latest mismatch
	equal  map[*Type]*Type   // a forest of the types found to match
	differ map[[2]*Type]bool // what same has refused
}

// Embeds reports whether the size bytes at off, among span bytes of values of
// outer, are values of inner. Neither type, nor size, may be empty.
func (m *Matcher) Embeds(outer *Type, span, off uintptr, inner *Type, size uintptr) bool {
	for inner = inner.unit; off <= span && size <= span-off; {
		if outer = outer.unit; outer.Flat {
			return inner.Flat
		}
		if off %= outer.Size; off == 0 && outer.Size == inner.Size {
			return m.same(outer, inner)
		}
		if outer.Kind != reflect.Struct {
			return false
		}
		// The first field with references that ends after off.
		i := sort.Search(len(outer.refs), func(i int) bool { return outer.refs[i].Off+outer.refs[i].Type.Size > off })
		if i == len(outer.refs) {
			return inner.Flat && size <= outer.Size-off
		}
		f := outer.refs[i]
		if off < f.Off {
			return inner.Flat && size <= f.Off-off
		}
		outer, span, off = f.Type, f.Type.Size, off-f.Off
	}
	return false
}

func (m *Matcher) find(t *Type) *Type {
	root := t
	for m.equal[root] != nil {
		root = m.equal[root]
	}
	for t != root {
		next := m.equal[t]
		m.equal[t], t = root, next
	}
	return root
}

// same assumes that two types match while it compares what they reach, so cycles
// end. If they do not, it forgets all that it assumed.
func (m *Matcher) same(a, b *Type) bool {
	if m.equal == nil {
		m.equal, m.differ = map[*Type]*Type{}, map[[2]*Type]bool{}
	}
	pair := [2]*Type{a, b}
	if m.differ[pair] {
		return false
	}
	if m.unify(pair) {
		return true
	}
	m.equal, m.differ[pair], m.Wasted, m.steps = map[*Type]*Type{}, true, m.Wasted+m.steps+1, 0
	return false
}

func (m *Matcher) unify(pair [2]*Type) bool {
	for work := [][2]*Type{pair}; len(work) > 0; {
		a, b := work[len(work)-1][0], work[len(work)-1][1]
		if work = work[:len(work)-1]; a.Size != b.Size || a.Flat != b.Flat {
			return false
		}
		if a.Flat {
			continue
		}
		if a, b = a.unit, b.unit; m.find(a) == m.find(b) {
			continue
		}
		m.steps += 1 + len(a.refs)
		ok := a.Kind == b.Kind && a.Size == b.Size && len(a.refs) == len(b.refs)
		for i := 0; ok && i < len(a.refs); i++ {
			ok, work = a.refs[i].Off == b.refs[i].Off, append(work, [2]*Type{a.refs[i].Type, b.refs[i].Type})
		}
		if !ok {
			return false
		}
		if m.equal[m.find(a)] = m.find(b); a.Kind != reflect.Struct {
			work = append(work, [2]*Type{a.Elem, b.Elem})
		}
	}
	return true
}
