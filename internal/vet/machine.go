package vet

import (
	"go/token"
	"slices"
)

// The bounds of one entry.
const (
	maxPaths      = 12 // at one place
	maxErrorPaths = 4  // that return an error from one call
	maxLoops      = 2  // jumps back to a loop's start
	maxDepth      = 16 // of calls
	maxSteps      = 100_000
)

// machine follows one entry.
type machine struct {
	*program
	terms
	*outcome

	// called says that the entry has callers here. They know more about its
	// arguments, so what depends on those is left to them.
	called  bool
	left    bool // something was left to them
	steps   int
	entered map[*function]bool
	unrun   []invocation // closures as they were made
}

// frame is a call that is being followed, for all paths at once.
type frame struct {
	fn    *function
	from  site // its frame is nil for an entry
	depth int
	began int // on the machine's clock
}

type site struct {
	*frame
	step *step
}

func (m *machine) enter(fn *function) {
	st := &state{}
	m.runApart(site{}, invocation{st: st, callee: m.closure(fn.Name)}, anywhere)
	// A closure that was only stored or returned runs at some other time.
	for i := 0; i < len(m.unrun); i++ {
		if c := m.unrun[i]; !m.entered[m.functions[c.callee.name]] {
			c.st.ends = nil
			m.runApart(site{}, c, anywhere)
		}
	}
}

func (m *machine) closure(name string) *term {
	t, _ := m.intern(termKey{form: closure, name: name})
	return t
}

// runApart runs a function outside the path's transaction, and drops what it
// did. If c has no arguments they are made up, with pointers into the given home.
func (m *machine) runApart(at site, c invocation, pointers home) {
	fn := m.functions[c.callee.name]
	if c.callee.form != closure || fn == nil {
		return
	}
	c.st = c.st.apart()
	before := c.st.scopes
	if c.args == nil {
		c.args = m.parameters(c.st, fn, pointers, at.frame == nil)
	}
	for _, st := range m.invoke(at, []invocation{c}) {
		for st.scopes != before {
			m.leave(st, at.frame == nil && m.called)
		}
	}
}

// parameters makes up fn's arguments, and opens a scope for each transaction or call among them.
func (m *machine) parameters(st *state, fn *function, pointers home, entry bool) (args []*term) {
	params := fn.Values[:fn.Params]
	has := func(k kind) bool { return slices.ContainsFunc(params, func(p value) bool { return p.Kind == k }) }
	guess := entry && !m.called
	for _, p := range params {
		arg := rooted(&term{name: p.Name})
		switch {
		case p.Kind == txKind || p.Kind == callKind:
			arg = m.unknown()
			arg.handle = p.Kind
			m.open(st, arg)
		case p.Kind.points() && pointers != anywhere:
			arg.origin = origin{home: pointers, what: "a part of the handler's argument"}
		case guess && has(txKind) && p.Name != "" && p.Name != "string" && m.hint(storedKey(p.Name)) == inPool:
			arg.home = inPool
		case guess && p.Name != "" && m.hint(rootKey(p.Name)) == inPool && slices.Contains(fn.names(), pmPath+".Pool.Update"):
			arg.home = inPool
		case guess && (p.Kind == text || p.Kind == list && p.Name == "string"):
			arg.origin = origin{home: goHeap, what: "a caller's string"}
		}
		args = append(args, arg)
	}
	return args
}

// run follows a call on all paths that make it, and returns those that come back.
func (m *machine) run(fr *frame, states []*state) []*state {
	m.entered[fr.fn] = true
	blocks := fr.fn.Blocks
	waiting, loops := make([][]*state, len(blocks)), make([]int, len(blocks))
	logged := make([]int, len(blocks)) // before a loop that starts there
	waiting[0] = states
	var returned, failed []*state
	for i := 0; i < len(blocks); {
		states, waiting[i] = m.merge(waiting[i], m.pathLimit()), nil
		b, next := &blocks[i], i+1
		if len(states) == 0 {
			i++
			continue
		}
		last := site{fr, &b.Steps[len(b.Steps)-1]}
		for j := range len(b.Steps) - 1 {
			states = m.execute(site{fr, &b.Steps[j]}, states)
		}
		jump := func(st *state, to int) {
			if to <= i {
				if loops[to] >= maxLoops || m.steps > 2*maxSteps {
					return
				}
				st.era, st.looped, next = st.era+1, true, min(next, to)
			} else {
				loops[to], logged[to] = -1, max(logged[to], st.logs.len())
			}
			m.phis(fr, st, &blocks[to], slices.Index(blocks[to].Preds, i))
			waiting[to] = append(waiting[to], st)
		}
		loops[i]++
		for _, st := range states {
			switch last.step.Op {
			case opJump:
				jump(st, b.Succs[0])
			case opIf:
				cond := m.operand(last, st, 0)
				holds, known := st.truth(cond)
				if !known {
					other := st.fork()
					other.assume(cond, true)
					jump(other, b.Succs[0])
					st.assume(cond, false)
					// The rounds that are not followed may log more.
					st.blind = st.blind || cond.skipsRounds() && st.logs.len() > logged[min(i, b.Succs[0])]
				}
				if known && holds {
					jump(st, b.Succs[0])
				} else {
					jump(st, b.Succs[1])
				}
			case opReturn:
				if m.returnFrom(last, st) {
					failed = append(failed, st)
				} else {
					returned = append(returned, st)
				}
			}
		}
		i = next
	}
	for _, st := range failed {
		st.mark(nil, 0)
	}
	return append(m.merge(returned, m.pathLimit()), m.merge(failed, maxErrorPaths)...)
}

func (m *machine) pathLimit() int {
	if m.steps > maxSteps {
		return 2
	}
	return maxPaths
}

// phis assigns together the variables that depend on the edge into b.
func (m *machine) phis(fr *frame, st *state, b *block, edge int) {
	var values []*term
	for i := 0; b.Steps[i].Op == opPhi; i++ {
		at := site{fr, &b.Steps[i]}
		v := m.operand(at, st, edge)
		if values = append(values, v); at.kind(edge) != plain && v.followed() {
			st.mark(at.step, edge)
		}
	}
	for i, v := range values {
		st.regs[b.Steps[i].Result] = v
	}
}

// returnFrom goes back to the caller, and reports whether it is surely with an error.
func (m *machine) returnFrom(at site, st *state) (failed bool) {
	results, caller := m.operands(at, st), st.callers.head
	if at.from.frame == nil && !m.left {
		m.left = slices.ContainsFunc(results, func(v *term) bool { return v.form == closure || m.holdsShared(st, v) })
	}
	st.trace = mix(caller.trace, nil, st.effects)
	for i, v := range results {
		switch k := at.kind(i); {
		case k == failure:
			ok, known := st.truth(m.binary(token.EQL, v, m.zero))
			if failed = known && !ok; failed {
				results[i] = m.someError()
			} else if known {
				results[i] = m.zero
			}
		case k != plain && v.followed():
			if st.mark(at.step, i); k.points() {
				m.checkAlive(at, st, v)
			}
		}
	}
	// A test that is asked again is taken to give the same answer.
	if st.answer = nil; len(results) == 1 && at.kind(0) == plain && !at.fn.Captures {
		st.answer = m.closure(at.fn.Name)
		for _, arg := range st.regs[:at.fn.Params] {
			st.answer = m.computed("call", st.answer, arg)
		}
	}
	if st.result = rooted(&term{form: tuple, parts: results}); len(results) == 1 {
		st.result = results[0]
	}
	st.regs, st.defers, st.callers = slices.Clone(caller.regs), caller.defers, st.callers.tail
	st.era++
	return failed
}

func (m *machine) someError() *term { return rooted(&term{form: boxed, a: m.unknown()}) }

// kind returns that of the step's operand i.
func (at site) kind(i int) kind {
	if i >= len(at.step.Args) || at.step.Args[i] < 0 {
		return plain
	}
	return at.fn.Values[at.step.Args[i]].Kind
}

func (m *machine) operand(at site, st *state, i int) *term {
	index := at.step.Args[i]
	if index < 0 {
		return nil
	}
	t, v := st.regs[index], &at.fn.Values[index]
	if t == nil && v.Form == unknown {
		t = m.unknown()
		st.regs[index] = t
	} else if t == nil {
		t, _ = m.intern(termKey{form: v.Form, name: v.Name, num: v.Num})
		switch v.Form {
		case literal:
			t.origin = origin{home: goHeap, what: "a string literal"}
		case global:
			t.origin = origin{home: goHeap, what: "the address of a Go variable"}
		}
	}
	if v.Kind.allocates() && t.form != number {
		t.handle = v.Kind
	}
	return t
}

func (m *machine) operands(at site, st *state) []*term {
	args := make([]*term, len(at.step.Args))
	for i := range args {
		args[i] = m.operand(at, st, i)
	}
	return args
}

// execute takes a step that is not a block's last.
func (m *machine) execute(at site, states []*state) []*state {
	m.steps += len(states)
	switch at.step.Op {
	case opPhi:
	case opCall:
		calls := make([]invocation, len(states))
		for i, st := range states {
			calls[i] = m.resolve(at, st, m.operands(at, st))
		}
		states = m.invoke(at, calls)
		for _, st := range states {
			st.regs[at.step.Result], st.result = st.result, nil
		}
	case opRunDefers:
		return m.runDefers(at.frame, states)
	case opStore, opPut, opSend, opGo, opDefer:
		for _, st := range states {
			m.act(at, st, m.operands(at, st))
		}
	default:
		for _, st := range states {
			st.regs[at.step.Result] = m.evaluate(at, st, m.operands(at, st))
		}
	}
	return states
}

func (m *machine) runDefers(fr *frame, states []*state) (done []*state) {
	for len(states) > 0 {
		var next *step
		var calls []invocation
		var others []*state
		for _, st := range states {
			switch {
			case st.defers == nil:
				done = append(done, st)
			case next == nil || next == st.defers.head.step:
				next = st.defers.head.step
				calls = append(calls, m.resolve(site{fr, next}, st, st.defers.head.args))
				st.defers = st.defers.tail
			default:
				others = append(others, st)
			}
		}
		states = append(others, m.invoke(site{fr, next}, calls)...)
	}
	return done
}

// act takes a step that is done for its effect.
func (m *machine) act(at site, st *state, args []*term) {
	switch at.step.Op {
	case opStore:
		m.store(at, st, args[0], args[1], at.kind(1), "store to")
	case opPut:
		m.store(at, st, m.elem(args[0], args[1]), args[2], at.kind(2), "store to")
	case opSend:
		m.checkStays(at, st, "is sent on a channel", args...)
	case opGo:
		m.checkStays(at, st, toGoroutine, args...)
		m.runApart(at, m.resolve(at, st, args), anywhere)
	case opDefer:
		st.defers = st.defers.with(deferred{at.step, args})
		st.mark(at.step, 0)
	}
}

func (m *machine) evaluate(at site, st *state, args []*term) *term {
	s := at.step
	switch s.Op {
	case opAlloc:
		t := m.fresh(object, origin{home: goHeap, what: s.Name})
		if s.Num >= 0 {
			t.length = m.number(s.Num)
		}
		return t
	case opBuild:
		m.checkOperands(at, st, args)
		if !slices.ContainsFunc(args, func(t *term) bool { return t != m.zero }) {
			return m.zero
		}
		return m.fresh(unknown, origin{home: goHeap, what: s.Name})
	case opSame:
		return m.results(s, args[0])
	case opBox:
		m.checkOperands(at, st, args)
		return rooted(&term{form: boxed, a: args[0], name: s.Name, num: int64(at.kind(0))})
	case opUnbox:
		if args[0].form == boxed && args[0].name == s.Name {
			return m.results(s, args[0].a)
		}
	case opField:
		return m.field(args[0], s.Num, s.Name)
	case opElem:
		return m.elem(args[0], args[1])
	case opPart:
		return m.part(args[0], &term{form: field, num: s.Num, name: s.Name})
	case opIndex:
		m.checkOperands(at, st, args)
		return m.part(args[0], &term{form: elem, b: args[1]})
	case opLookup:
		m.checkOperands(at, st, args)
		return m.results(s, m.load(m.elem(args[0], args[1]), st.mem))
	case opNext:
		key := m.unknown()
		return rooted(&term{form: tuple, parts: []*term{m.unknown(), key, m.load(m.elem(args[0], key), st.mem)}})
	case opSlice:
		return m.slice(args[0], args[1], args[2], args[3])
	case opLoad:
		return m.read(at, st, args[0])
	case opNot:
		return m.not(args[0])
	case opBinary:
		if at.kind(0) == text && args[0] != m.zero && args[1] != m.zero {
			m.checkOperands(at, st, args)
		}
		return m.binary(token.Token(s.Num), args[0], args[1])
	case opClosure:
		t := rooted(&term{form: closure, name: s.Name, parts: args})
		if fn := m.functions[s.Name]; fn != nil && fn.Literal && m.local(fn) && !m.entered[fn] &&
			!slices.ContainsFunc(m.unrun, func(c invocation) bool { return c.callee.name == s.Name }) {
			m.unrun = append(m.unrun, invocation{st: st.apart(), callee: t})
		}
		return t
	}
	return m.unknown()
}

// results is first, with as many unknown results after it as the step has.
func (m *machine) results(s *step, first *term) *term {
	if s.Num <= 1 {
		return first
	}
	t := rooted(&term{form: tuple, parts: []*term{first}})
	for range s.Num - 1 {
		t.parts = append(t.parts, m.unknown())
	}
	return t
}

func (m *machine) read(at site, st *state, from *term) *term {
	m.checkAlive(at, st, from)
	if from.form == global && at.fn.Values[at.step.Result].Kind == failure {
		return m.someError()
	}
	v := m.load(from, st.mem)
	// A link to a freed object may since have been changed by another of its names.
	if end := m.ended(st, v); end != nil && end.frees() && end.era != st.era && from.root.home != goHeap {
		v = m.fresh(unknown, v.root.origin)
		st.mem = &write{at: from, value: v, kind: pointer, prev: st.mem}
	}
	return v
}

// slice is s[low:high:limit]. Its capacity is left unknown unless it is stated or constant.
func (m *machine) slice(s, low, high, limit *term) *term {
	if s == m.zero || low == nil && high == nil {
		return s
	} else if low == nil {
		low = m.zero
	}
	t := m.window(s, low)
	switch {
	case limit != nil:
		t.capacity = m.binary(token.SUB, limit, low)
	case low == m.zero:
		t.capacity = s.capacity
	}
	if t.length = m.binary(token.SUB, m.length(s), low); high != nil {
		t.length, t.name = m.binary(token.SUB, high, low), shortened
	}
	return t
}

// shortened is the name of a window that was cut at its end, so has room to append.
const shortened = "shortened"
