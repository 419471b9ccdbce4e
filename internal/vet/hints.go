package vet

import "strings"

// A hint carries a pointer's home from the function that keeps it, in a field or
// a global variable, to those that find it there. Its key is the field's or the
// variable's name, with "[]" for elements. A key that was seen with two homes
// has the hint anywhere.

// storedKey has the hint inPool if pools hold the type.
func storedKey(typeName string) string { return "stored " + typeName }

// rootKey has the hint inPool if the type is a root's.
func rootKey(typeName string) string { return "root " + typeName }

// sharedKey has a hint if the type is shared at all. Its values are built in Go
// memory too, so its fields get none.
func sharedKey(typeName string) string { return "shared " + typeName }

func hintKey(at *term) string {
	switch at.form {
	case global:
		return at.name
	case field:
		if !strings.HasPrefix(at.name, ".") {
			return at.name
		} else if outer := hintKey(at.a); outer != "" {
			return outer + at.name
		}
	case elem:
		of := at.a
		if of.form == initial {
			of = of.a
		}
		if key := hintKey(of); key != "" {
			return key + "[]"
		}
	}
	return ""
}

func (m *machine) hint(key string) home {
	if key == "" {
		return anywhere
	}
	m.asked[key] = true
	if h := m.hints[key]; h.shared() {
		return h
	}
	return anywhere
}

func (p *program) setHint(key string, h home) {
	old, known := p.hints[key]
	if known && old != h {
		h = anywhere
	}
	if p.hints[key] = h; old != h && (old.shared() || h.shared()) {
		p.changed[key] = true
	}
}

// learn notes the home of a pointer that is stored outside shared memory.
func (m *machine) learn(st *state, to, v *term, k kind) {
	if to.root.home.shared() || k != pointer && k != list && k != generic && k != compound {
		return
	}
	key := hintKey(to)
	if key == "" || m.inSharedType(key) {
		return
	}
	switch h := v.root.home; {
	case h == inShared && v.root.what == "": // of an allocator that may be any
		m.setHint(key, anywhere)
	case h == goHeap, h.shared() && k != compound:
		m.setHint(key, h)
	}
	if v.root.form == object && !v.root.home.shared() && k != pointer {
		if h := m.load(m.anyElem(v), st.mem).root.home; h == inPool || h == goHeap {
			m.setHint(key+"[]", h)
		}
	}
}

func (m *machine) inSharedType(key string) bool {
	_, shared := m.hints[sharedKey(key[:max(strings.LastIndex(key, "."), 0)])]
	return shared
}

// learnPooled notes that an object from before the entry was logged, so is pool data.
func (m *machine) learnPooled(obj *term) {
	if obj.home != anywhere || obj.born != 0 {
		return
	}
	switch obj.form {
	case unknown:
		if obj.home = inPool; obj.name != "" {
			m.setHint(storedKey(obj.name), inPool)
		}
	case initial:
		obj.home = inPool
		if key := hintKey(obj.a); key != "" && !m.inSharedType(key) {
			m.setHint(key, inPool)
		}
	}
}
