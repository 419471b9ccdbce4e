package vet

import (
	"hash/maphash"
	"iter"
	"slices"
)

// state is one path. Its lists are shared with the paths that it forked from.
type state struct {
	regs    []*term // of the innermost call
	defers  *chain[deferred]
	callers *chain[activation]
	result  *term // of the call that has just returned
	answer  *term // stands for that call's result, if merged paths differ on it

	mem    *write
	facts  *chain[fact]
	logs   *chain[*term] // addresses and windows that the transaction has logged
	ends   *chain[ending]
	scopes *chain[scope]
	tx     *term // the outermost open transaction
	blind  bool  // code that was not followed may have logged anything
	era    int   // counts loops and returns
	looped bool

	// trace sums up the path's logs, frees and moves of pointers. Paths with the
	// same one are merged. effects is the part of it that outlasts a call.
	trace, effects uint64
}

type chain[T any] struct {
	head T
	tail *chain[T]
	rest int // the length of tail
}

func (c *chain[T]) with(head T) *chain[T] { return &chain[T]{head, c, c.len()} }

func (c *chain[T]) len() int {
	if c == nil {
		return 0
	}
	return c.rest + 1
}

func (c *chain[T]) all() iter.Seq[T] {
	return func(yield func(T) bool) {
		for ; c != nil && yield(c.head); c = c.tail {
		}
	}
}

// activation is a call that waits for another. Its registers are not changed.
type activation struct {
	regs   []*term
	defers *chain[deferred]
	trace  uint64
}

type deferred struct {
	step *step
	args []*term
}

// fact is a branch that was taken.
type fact struct {
	cond  *term
	holds bool
}

// scope is a transaction, a view or a handler that is running, and the state before it.
type scope struct {
	handle *term // nil for a view
	tx     *term
	mem    *write
	ends   *chain[ending]
}

// ending is the end of an object, or of what an allocator or a pool holds.
type ending struct {
	how   string // the function that did it
	of    *term
	since int // of a Reset, when the buffer was sealed
	when  int
	era   int
	mem   *write
	where string
}

func (st *state) fork() *state {
	other := *st
	other.regs = slices.Clone(st.regs)
	return &other
}

// apart returns a state for code that runs at another time or on another goroutine.
func (st *state) apart() *state {
	other := st.fork()
	other.logs, other.scopes, other.tx, other.blind = nil, nil, nil, false
	return other
}

var traceSeed = maphash.MakeSeed()

func mix(sum uint64, s *step, detail uint64) uint64 {
	type event struct {
		sum    uint64
		step   *step
		detail uint64
	}
	return maphash.Comparable(traceSeed, event{sum, s, detail})
}

// mark keeps the path apart from those that did not take s, until its function returns.
func (st *state) mark(s *step, detail int) { st.trace = mix(st.trace, s, uint64(detail)) }

// markEffect does so for good.
func (st *state) markEffect(s *step, detail int) {
	st.mark(s, detail)
	st.effects = mix(st.effects, s, uint64(detail))
}

func (st *state) truth(cond *term) (holds, known bool) {
	if cond.form == number {
		return cond.num != 0, true
	} else if cond.form == computed && cond.name == "!" {
		holds, known = st.truth(cond.a)
		return !holds, known
	}
	for f := range st.facts.all() {
		if f.cond == cond {
			return f.holds, true
		} else if f.holds && f.cond.equalsConstant() && cond.equalsConstant() && f.cond.a == cond.a {
			return false, true
		}
	}
	return false, false
}

func (t *term) equalsConstant() bool {
	return t.form == computed && t.name == "==" && (t.b.form == number || t.b.form == literal)
}

func (st *state) assume(cond *term, holds bool) {
	if cond.form == computed && cond.name == "!" {
		cond, holds = cond.a, !holds
	}
	st.facts = st.facts.with(fact{cond, holds})
}

// merge leaves at most limit states, with different traces.
func (m *machine) merge(states []*state, limit int) []*state {
	var kept []*state
	for _, st := range states {
		if i := slices.IndexFunc(kept, func(k *state) bool { return k.trace == st.trace }); i >= 0 {
			m.absorb(kept[i], st)
		} else {
			kept = append(kept, st)
		}
	}
	if n := len(kept); n > limit {
		for i := range limit {
			kept[i] = kept[i*(n-1)/(limit-1)]
		}
		kept = kept[:limit]
	}
	return kept
}

// absorb has st forget the branches and numbers on which other differs.
func (m *machine) absorb(st, other *state) {
	var mine, theirs []fact
	for common := other.facts; st.facts != common; {
		if st.facts.len() >= common.len() {
			mine, st.facts = append(mine, st.facts.head), st.facts.tail
		} else {
			theirs, common = append(theirs, common.head), common.tail
		}
	}
	for _, f := range mine {
		if slices.Contains(theirs, f) {
			st.facts = st.facts.with(f)
		}
	}
	for i, t := range st.regs {
		if t != nil && other.regs[i] != nil {
			st.regs[i] = m.either(t, other.regs[i])
		}
	}
	if st.result != nil && other.result != nil && st.result != other.result {
		if st.answer != nil {
			st.result = st.answer
		} else {
			st.result = m.either(st.result, other.result)
		}
	}
	st.looped = st.looped || other.looped
	st.era = max(st.era, other.era)
}

// either is a, unless that would decide a branch that b might not.
func (m *machine) either(a, b *term) *term {
	switch {
	case a == b:
	case a.form == number, a.form == boxed && b.form != boxed && !a.followed():
		return m.unknown()
	case a.form == tuple && len(a.parts) == len(b.parts):
		t := rooted(&term{form: tuple})
		for i := range a.parts {
			t.parts = append(t.parts, m.either(a.parts[i], b.parts[i]))
		}
		return t
	}
	return a
}

// followed reports whether it can matter to a check that a variable holds t.
func (t *term) followed() bool {
	t = t.unboxed()
	return t.root.home != anywhere || t.handle != plain || t.form == closure || t.form == snapshot
}
