package vet

import (
	"iter"
	"slices"
)

// write is a store. Memory is the list of them, newest first, which paths share.
type write struct {
	at, value *term
	kind      kind // of the value
	site      site
	prev      *write
}

// load returns what is at an address.
func (m *machine) load(at *term, mem *write) *term {
	var near *term
	for w := mem; w != nil; w = w.prev {
		switch {
		case w.at.root != at.root:
		case at.within(w.at):
			if near == nil || w.at != w.at.root {
				return m.project(w.value, w.at, at)
			}
			return near
		case w.at.within(at):
			return rooted(&term{form: snapshot, a: at, mem: mem})
		case near == nil && at.root.form == object:
			for outer := at; outer != at.root && near == nil; outer = outer.a {
				if mayEqual(outer, w.at) {
					near = m.alike(m.project(w.value, outer, at), at)
				} else if outer == at && w.at.form == field && mayEqual(at, w.at.a) {
					near = m.alike(m.load(w.at.a, mem), at)
				}
			}
		}
	}
	if near != nil {
		return near
	}
	return m.initial(at)
}

// mayEqual reports whether two addresses differ only in indexes that may be equal.
func mayEqual(p, q *term) bool {
	switch {
	case p == q:
		return true
	case p == p.root || p.form != q.form || p.num != q.num:
		return false
	case p.form == elem && p.b != q.b && p.b.form == q.b.form && (p.b.form == number || p.b.form == literal):
		return false
	}
	return mayEqual(p.a, q.a)
}

// alike stands for the element at an address, of which only a neighbour, v, is known.
func (m *machine) alike(v, at *term) *term {
	if v.form == closure || v.form == boxed || v.handle != plain {
		return v
	}
	t, made := m.intern(termKey{form: alike, a: v, b: at})
	if made {
		t.origin = v.root.origin
	}
	return t
}

// project returns the part at an address of v, the value at an outer one.
func (m *machine) project(v, outer, at *term) *term {
	if at == outer {
		return v
	}
	return m.part(m.project(v, outer, at.a), at)
}

// part takes from the value v the field or element that like takes from its base.
func (m *machine) part(v, like *term) *term {
	switch v.form {
	case number:
		return m.zero
	case tuple:
		if int(like.num) < len(v.parts) {
			return v.parts[like.num]
		}
	case snapshot:
		return m.load(m.step(v.a, like), v.mem)
	case initial:
		return m.initial(m.step(v.a, like))
	case copied:
		return m.copied(m.part(v.a, like), v.b)
	case alike:
		return m.alike(m.part(v.a, like), v.b)
	}
	return m.initial(m.step(v, like))
}

func (m *machine) initial(at *term) *term {
	root := at.root
	switch root.form {
	case object:
		return m.zero
	case copied:
		return m.copied(m.load(m.moved(at, root, root.a), root.b.mem), root.b)
	case alike:
		if root.a.root.form == object || root.a.root.form == copied {
			return m.computed("*", at, nil) // later stores went to the neighbour, so nothing is known
		}
	}
	t, made := m.intern(termKey{form: initial, a: at})
	if made {
		if t.origin = root.origin; root.home == anywhere || root.form == global {
			t.origin = origin{home: m.hint(hintKey(at)), born: root.born}
		}
	}
	return t
}

// copied is v after heap.Clone, which leaves alone what the allocator already holds.
func (m *machine) copied(v, allocation *term) *term {
	from := v.root
	if v.form == number || from.home.shared() && from.home == allocation.home &&
		(from.owner == allocation.owner || from.home == inPool && (from.owner == nil || allocation.owner == nil)) {
		return v
	}
	t, made := m.intern(termKey{form: copied, a: v, b: allocation})
	if made {
		t.origin = allocation.origin
	}
	return t
}

// current yields the stores into an object, or a part of one, that still stand.
func current(outer *term, mem *write) iter.Seq[*write] {
	return func(yield func(*write) bool) {
		var newer []*term
	writes:
		for w := mem; w != nil; w = w.prev {
			if w.at.root != outer.root || !w.at.within(outer) && !outer.within(w.at) {
				continue
			}
			for _, at := range newer {
				if w.at.within(at) {
					continue writes
				}
			}
			if newer = append(newer, w.at); !yield(w) || outer.within(w.at) {
				return
			}
		}
	}
}

// leaves calls visit with v, or with what was stored in it if it is a struct or
// an array. It leaves out the parts at the hidden addresses, which were overwritten.
func (m *machine) leaves(v *term, k kind, hidden []*term, visit func(*term, kind)) {
	if v.form != snapshot {
		visit(v, k)
		return
	}
	for w := range current(v.a, v.mem) {
		at, value := w.at, w.value
		if !at.within(v.a) {
			at, value = v.a, m.project(value, at, v.a)
		}
		var inside []*term
		for _, h := range hidden {
			if h.within(at) && value.form == snapshot {
				inside = append(inside, m.moved(h, at, value.a))
			}
		}
		if !slices.ContainsFunc(hidden, func(h *term) bool { return at.within(h) || h.within(at) && value.form != snapshot }) {
			m.leaves(value, w.kind, inside, visit)
		}
		hidden = append(hidden, at)
	}
}

// reach returns a term for which found is true, among v and what it was seen to
// point to by the stores that through accepts, or by all if that is nil.
func reach(v *term, mem *write, through func(*write) bool, found func(*term) bool) *term {
	seen := map[*term]bool{}
	var walk func(*term) *term
	walk = func(v *term) *term {
		if v = v.unboxed(); seen[v] || v.form == number {
			return nil
		} else if seen[v] = true; found(v) {
			return v
		}
		for _, part := range v.parts {
			if t := walk(part); t != nil {
				return t
			}
		}
		at, mem := v, mem
		switch v.form {
		case snapshot:
			at, mem = v.a, v.mem
		case window:
			at = v.a
		}
		for w := range current(at, mem) {
			if w.kind != plain && w.at.within(at) && (through == nil || through(w)) {
				if t := walk(w.value); t != nil {
					return t
				}
			}
		}
		return nil
	}
	return walk(v)
}
