package vet

import (
	"cmp"
	"fmt"
	"go/token"
	"slices"
)

// The checks, by the names that findings carry.
const (
	checkUnlogged  = "unlogged"
	checkGoPointer = "gopointer"
	checkType      = "type"
	checkEscape    = "escape"
	checkStale     = "stale"
	checkComment   = "comment"
)

// store checks a store and does it. The verb begins a finding's message.
func (m *machine) store(at site, st *state, to, v *term, k kind, verb string) {
	m.checkAlive(at, st, to)
	m.checkLogged(at, st, to, verb)
	m.checkValue(at, st, to, to.root.home, v, k)
	m.learn(st, to, v, k)
	st.mem = &write{at: to, value: v, kind: k, site: at, prev: st.mem}
	// What is stored in a flag, or in a variable that holds a pointer, steers the path.
	if v.form == number && to == to.root || k != plain && v.followed() && v.root.home != goHeap {
		if to.root.born < at.began {
			st.markEffect(at.step, 0)
		} else {
			st.mark(at.step, 0)
		}
	} else if k != plain && v.followed() && to == to.root {
		st.mark(at.step, 0)
	}
}

func (m *machine) checkLogged(at site, st *state, to *term, verb string) {
	if to.root.home != inPool || m.logged(st, to) {
		return
	}
	advice := "call pm.Edit on it first, or use pm.Set"
	if to.form == elem {
		advice = "call pm.EditSlice on the slice or pm.Edit on the element first, or use pm.Set"
	}
	m.reportUnlogged(at, st, to, verb, advice)
}

// checkAppend wants more than the slice logged, since append stores past its end.
func (m *machine) checkAppend(at site, st *state, s *term) {
	to := m.anyElem(s)
	past := *st
	if s.name != shortened {
		past.logs = nil
		for p := range st.logs.all() {
			if p != s {
				past.logs = past.logs.with(p)
			}
		}
	}
	if !m.logged(&past, to) {
		m.reportUnlogged(at, st, to, "append to", "use a heap.Vector, or log the spare capacity with pm.EditSlice")
	}
}

func (m *machine) reportUnlogged(at site, st *state, to *term, verb, advice string) {
	begunHere, inView := false, false
	for s := range st.scopes.all() {
		inView = inView || s.handle == nil
		begunHere = begunHere || s.handle == nil || s.handle.owner != nil
	}
	if m.called && !begunHere {
		m.left = true
		return
	}
	problem := "is not logged; " + advice
	if st.tx == nil && inView {
		problem = "is in a View, which must only read; use Update, and log it with pm.Edit or pm.Set"
	} else if st.tx == nil {
		problem = "is outside a transaction; do it in pool.Update, and log it with pm.Edit or pm.Set"
	}
	// A function that is handed the object but no transaction cannot log it.
	m.report(at, st, checkUnlogged, fmt.Sprintf("%s %s %s", verb, describe(to, inPool), problem), func(fr *frame, args []*term) bool {
		return !fr.fn.hasAllocator() && slices.ContainsFunc(args, func(arg *term) bool { return arg.root.home == inPool })
	})
}

func describe(at *term, h home) string {
	place := "shared data"
	if h == inPool {
		place = "pool data"
	}
	if label := at.label(); label != "" {
		return fmt.Sprintf("%s (%s)", place, label)
	}
	return place
}

func (fn *function) hasAllocator() bool {
	return slices.ContainsFunc(fn.Values, func(v value) bool { return v.Kind.allocates() })
}

// logged reports whether the open transaction has made or logged what is at an address.
func (m *machine) logged(st *state, at *term) bool {
	if st.tx == nil {
		return false
	} else if st.blind || at.root.tx == st.tx {
		return true
	}
	for p := range st.logs.all() {
		if p.root != at.root {
			continue
		} else if p.form != window && at.within(p) {
			return true
		}
		for e := at; p.form == window && e != e.root; e = e.a {
			if e.form == elem && e.a == p.a && !p.excludes(e.b) {
				return true
			}
		}
	}
	return at.root.form == alike && m.logged(st, m.moved(at, at.root, at.root.a))
}

// excludes reports whether the index i is surely outside the window t.
func (t *term) excludes(i *term) bool {
	if i.form != number || t.b.form != number {
		return false
	}
	end := t.length
	if end.form == computed && end.name == "-" && end.b == t.b {
		end = end.a
	} else if t.b.num != 0 {
		return i.num < t.b.num
	}
	return i.num < t.b.num || end.form == number && i.num >= end.num
}

// checkValue looks at what is stored at an address in the given home.
func (m *machine) checkValue(at site, st *state, to *term, h home, v *term, k kind) {
	if !h.shared() {
		return
	}
	m.leaves(v, k, nil, func(v *term, k kind) {
		if k.points() {
			m.checkAlive(at, st, v)
		}
		if !m.foreign(st, v, k, h) {
			m.left = m.left || k != plain && v.form != number && v.root.home == anywhere && v.root.born == 0
			return
		}
		problem := "is Go memory"
		if v.root.home != goHeap {
			problem = "does not last"
		}
		advice := "make it with heap.New, heap.Slice or heap.Clone"
		if k == text || v.root.form == literal {
			advice = "copy it with heap.String"
		} else if k == list {
			advice = "make it with heap.Slice, or use a heap.Vector"
		}
		message := fmt.Sprintf("%s is given %s, which %s; %s", describe(to, h), v.root.what, problem, advice)
		m.report(at, st, checkGoPointer, message, func(fr *frame, args []*term) bool {
			return !fr.fn.hasAllocator() && slices.ContainsFunc(args, func(arg *term) bool { return arg.root.home.shared() })
		})
	})
}

// checkSent looks at the argument of a call that does not copy it.
func (m *machine) checkSent(at site, st *state, in *term) {
	if in.root.home == goHeap {
		m.report(at, st, checkGoPointer, "the call's argument is Go memory; copy it into the buffer with heap.Clone, or use Invoke", nil)
	}
}

// foreign reports whether v, of kind k, points where data in the home h must not.
func (m *machine) foreign(st *state, v *term, k kind, h home) bool {
	from := v.root
	if k == plain || k == generic && from.form != object && from.form != literal || v.length == m.zero && (k == text || from == v) {
		return false
	} else if empty, _ := st.truth(m.binary(token.EQL, v, m.zero)); empty {
		return false
	}
	switch from.home {
	case goHeap:
		return true
	case inShared:
		// A reply may point into the server's pool, but what was allocated does not.
		return h == inPool && from.what != "" && from.form != initial
	case inArgument:
		// So may an argument's pointers.
		return h == inPool && (k == text || k == list)
	}
	return false
}

// checkAllocator refuses to change a container with an allocator of another kind of memory.
func (m *machine) checkAllocator(at site, st *state, container *term, from origin) {
	switch h := container.root.home; {
	case h == inPool && from.what != "":
		m.report(at, st, checkUnlogged, describe(container, h)+" is a container that is changed without a transaction; give its method the *pm.Tx", nil)
	case h == inShared && from.home == goHeap:
		m.report(at, st, checkGoPointer, describe(container, h)+" is a container that is given Go memory; give its method the allocator that made it", nil)
	}
}

func (m *machine) checkAlive(at site, st *state, p *term) {
	end := m.ended(st, p)
	if end == nil {
		return
	}
	advice := "copy what you need first, as with heap.Detach, or allocate it again"
	if end.frees() {
		advice = "free it after its last use"
	}
	m.report(at, st, checkStale, fmt.Sprintf("use of a pointer after %s at %s; %s", end.how, end.where, advice), func(fr *frame, args []*term) bool {
		return end.when < fr.began && slices.ContainsFunc(args, func(arg *term) bool { return m.ended(st, arg) == end })
	})
}

func (m *machine) checkOperands(at site, st *state, operands []*term) {
	for i, v := range operands {
		if at.kind(i).points() {
			m.checkAlive(at, st, v)
		}
	}
}

func (m *machine) checkArguments(at site, c invocation) {
	if skipped := len(at.step.Args) - len(c.args); skipped == 0 || skipped == 1 {
		for i, v := range c.args {
			if at.kind(i + skipped).points() {
				m.checkAlive(at, c.st, v)
			}
		}
	}
}

const (
	toGoroutine = "goes to another goroutine"
	inHook      = "is used in a hook, which runs when the transaction is over"
)

func handleName(t *term) string {
	if t.handle == txKind {
		return "*pm.Tx"
	}
	return "*rpcool.Call"
}

// checkStays reports a transaction or a call that one of the values reaches.
func (m *machine) checkStays(at site, st *state, problem string, values ...*term) {
	for _, v := range values {
		found := reach(v, st.mem, nil, func(t *term) bool { return t.handle == txKind || t.handle == callKind && problem != inHook })
		if found == nil {
			continue
		}
		advice := "take what is needed from it first, such as c.Context()"
		if found.handle == txKind {
			advice = "use it only in its own function, and begin another Update there"
		}
		m.report(at, st, checkEscape, fmt.Sprintf("the %s %s; %s", handleName(found), problem, advice), nil)
	}
}

// checkNotKept reports the stores that leave a scope's handle in memory that is older than it.
func (m *machine) checkNotKept(st *state, s scope, onlyGlobals bool) {
	for w := st.mem; w != s.mem; w = w.prev {
		root := w.at.root
		if w.kind == plain || w.site.frame == nil || root.born >= s.handle.born || onlyGlobals && !root.inGlobal() ||
			reach(w.value, st.mem, nil, func(t *term) bool { return t == s.handle }) == nil || m.load(w.at, st.mem) != w.value {
			continue
		}
		m.report(w.site, nil, checkEscape, fmt.Sprintf("the %s is kept in %s, which outlives its function; pass it as an argument instead",
			handleName(s.handle), cmp.Or(w.at.label(), "a variable")), nil)
	}
}

func (t *term) inGlobal() bool {
	for t.form == initial {
		t = t.a.root
	}
	return t.form == global
}

// report records a finding at a step. It moves to the call of the step's function
// while that is another package's, or callersFault says so of it and its arguments.
func (m *machine) report(at site, st *state, check, message string, callersFault func(*frame, []*term) bool) {
	inner, key := at, ""
	var regs []*term
	var callers *chain[activation]
	if st != nil {
		regs, callers = st.regs, st.callers
	}
	for {
		if key = reportedKey(at, check); at.step.Quiet || !m.local(at.fn) && m.reported[key] {
			return
		}
		movable := at.from.frame != nil
		if m.local(at.fn) && at.step.pos.IsValid() && (!movable || callersFault == nil || at.fn.Literal ||
			!callersFault(at.frame, slices.DeleteFunc(slices.Clone(regs[:at.fn.Params]), func(t *term) bool { return t == nil }))) {
			break
		} else if !movable {
			return
		}
		if at = at.from; callers != nil {
			regs, callers = callers.head.regs, callers.tail
		}
	}
	if at != inner && inner.step.Where != "" {
		message = fmt.Sprintf("in %s at %s: %s", inner.fn.Short, inner.step.Where, message)
	}
	if !slices.ContainsFunc(m.findings, func(f finding) bool { return f.pos == at.step.pos && f.check == check }) {
		m.findings = append(m.findings, finding{at.step.pos, check, message, key})
	}
}

func reportedKey(at site, check string) string {
	return at.fn.Package + " " + at.step.Where + " " + check
}
