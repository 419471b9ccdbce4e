package vet

import (
	"go/token"
	"strings"
)

// term is a value. Terms that are made alike are one term, so two that are
// equal as pointers are equal in the program; others may or may not be.
type term struct {
	form  form
	a, b  *term
	name  string
	num   int64
	parts []*term // of a tuple, or a closure's captured variables
	mem   *write  // the memory that a snapshot or a copy was taken from
	root  *term   // the object that an address or a slice is in; of others, the term itself

	length, capacity *term // of a slice or an array, where known
	handle           kind  // txKind, callKind or bufferKind, once it is known to be one

	origin // of a root
}

type form uint8

const (
	unknown  form = iota
	number        // num; 0 is every zero value
	literal       // the string name
	global        // the address of the variable name
	closure       // the function name, with parts
	computed      // the operator name, on a and b
	object        // memory that was made zeroed
	field         // the address of a's field num
	elem          // the address of a's element b
	window        // a slice of a, from element b
	initial       // what was at a before any store that was seen
	snapshot      // the struct or array at a, in mem
	copied        // a deep copy of a, in mem, for the allocation b
	alike         // a, or another that was stored beside it
	boxed         // a in an interface, whose type is name
	tuple
	iterator // over the container a
)

// origin says where a pointer leads.
type origin struct {
	home  home
	owner *term  // the pool or the allocator, where known
	tx    *term  // the outermost transaction that made it
	born  int    // on the machine's clock; 0 is before the entry
	what  string // for messages
}

type home uint8

const (
	anywhere home = iota
	goHeap
	inPool
	inShared   // a buffer, a call or a connection's heap
	inArgument // of a handler: the Go heap or a connection's
)

func (h home) shared() bool { return h == inPool || h == inShared }

// terms makes the terms of one entry.
type terms struct {
	known map[termKey]*term
	clock int
	zero  *term
}

type termKey struct {
	form form
	a, b *term
	name string
	num  int64
}

func (ts *terms) intern(k termKey) (t *term, made bool) {
	if t = ts.known[k]; t != nil {
		return t, false
	}
	t = rooted(&term{form: k.form, a: k.a, b: k.b, name: k.name, num: k.num})
	ts.known[k] = t
	return t, true
}

func rooted(t *term) *term {
	if t.root = t; t.form == field || t.form == elem || t.form == window {
		t.root = t.a.root
	}
	return t
}

func (ts *terms) now() int {
	ts.clock++
	return ts.clock
}

// fresh returns a term that equals no other.
func (ts *terms) fresh(f form, o origin) *term {
	o.born = ts.now()
	return rooted(&term{form: f, origin: o})
}

func (ts *terms) unknown() *term { return ts.fresh(unknown, origin{}) }

func (ts *terms) number(n int64) *term {
	t, _ := ts.intern(termKey{form: number, num: n})
	return t
}

func (ts *terms) boolean(b bool) *term {
	if b {
		return ts.number(1)
	}
	return ts.zero
}

func (ts *terms) computed(operator string, a, b *term) *term {
	t, _ := ts.intern(termKey{form: computed, name: operator, a: a, b: b})
	return t
}

func (ts *terms) field(of *term, i int64, name string) *term {
	t, made := ts.intern(termKey{form: field, a: of, num: i})
	if made {
		t.name = name
	}
	return t
}

func (ts *terms) elem(of, i *term) *term {
	if of.form == window {
		of, i = of.a, ts.binary(token.ADD, of.b, i)
	}
	t, _ := ts.intern(termKey{form: elem, a: of, b: i})
	return t
}

// anyElem is the address of some element of s.
func (ts *terms) anyElem(s *term) *term { return ts.elem(s, ts.unknown()) }

// window is s[from:], before its length is set.
func (ts *terms) window(s, from *term) *term {
	if s.form == window {
		s, from = s.a, ts.binary(token.ADD, s.b, from)
	}
	return rooted(&term{form: window, a: s, b: from})
}

func (ts *terms) length(s *term) *term {
	if s == ts.zero {
		return s
	} else if s.length != nil {
		return s.length
	}
	return ts.computed("len", s, nil)
}

// binary counts only as far as 1, so a loop's third test can go either way.
func (ts *terms) binary(operator token.Token, a, b *term) *term {
	numbers := a.form == number && b.form == number
	switch operator {
	case token.NEQ:
		return ts.not(ts.binary(token.EQL, a, b))
	case token.GEQ:
		return ts.not(ts.binary(token.LSS, a, b))
	case token.GTR:
		return ts.binary(token.LSS, b, a)
	case token.LEQ:
		return ts.not(ts.binary(token.LSS, b, a))
	case token.LSS:
		if numbers || a == b {
			return ts.boolean(a.num < b.num)
		}
	case token.EQL:
		if a.form == number {
			a, b = b, a
		}
		if a == b || numbers || a.form == literal && b.form == literal || b == ts.zero && a.neverZero() {
			return ts.boolean(a == b)
		}
	case token.ADD:
		switch {
		case a == ts.zero:
			return b
		case b == ts.zero:
			return a
		case numbers && a.num == -b.num:
			return ts.zero
		}
	case token.SUB:
		if b == ts.zero {
			return a
		}
	}
	return ts.computed(operator.String(), a, b)
}

// skipsRounds reports whether t is the third test of a loop that is known to go on.
func (t *term) skipsRounds() bool {
	return t.form == computed && t.name == "<" && t.b.form == number && t.b.num > 2 &&
		t.a.form == computed && t.a.name == "+" && t.a.a.form == number && t.a.b.form == number
}

func (ts *terms) not(a *term) *term {
	if a.form == number {
		return ts.boolean(a == ts.zero)
	} else if a.form == computed && a.name == "!" {
		return a.a
	}
	return ts.computed("!", a, nil)
}

func (t *term) neverZero() bool {
	switch t.form {
	case literal, global, closure, object, field, elem, boxed:
		return true
	}
	return false
}

func (t *term) unboxed() *term {
	if t.form == boxed {
		return t.a
	}
	return t
}

// within reports whether the address t is outer, or that of a part of it.
func (t *term) within(outer *term) bool {
	for ; t != outer; t = t.a {
		if t == t.root {
			return false
		}
	}
	return true
}

// moved returns the address in to that t is in from.
func (ts *terms) moved(t, from, to *term) *term {
	if t == from {
		return to
	}
	return ts.step(ts.moved(t.a, from, to), t)
}

// step takes from base the field or element that like takes from its own.
func (ts *terms) step(base, like *term) *term {
	if like.form == field {
		return ts.field(base, like.num, like.name)
	}
	return ts.elem(base, like.b)
}

// label names the address t for a message, as "Account.Balance".
func (t *term) label() string {
	switch t.form {
	case field, global:
		if t.name == "" {
			return t.a.label()
		}
		_, name, _ := strings.Cut(t.name[strings.LastIndex(t.name, "/")+1:], ".")
		return name
	case elem, window:
		if of := t.a.label(); of != "" {
			return strings.TrimSuffix(of, "[]") + "[]"
		}
	case initial:
		return t.a.label()
	}
	return ""
}
