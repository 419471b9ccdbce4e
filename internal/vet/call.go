package vet

import (
	"slices"
	"strings"
)

// invocation is a call on one path.
type invocation struct {
	st     *state
	callee *term
	args   []*term
}

// resolve finds what a call step calls.
func (m *machine) resolve(at site, st *state, operands []*term) invocation {
	callee, args := operands[0], operands[1:]
	if at.step.Name == "" {
		return invocation{st, callee, args}
	} else if callee.form != boxed || callee.name == "" {
		return invocation{st, m.closure("." + at.step.Name), operands}
	}
	name, recv := callee.name+"."+at.step.Name, callee.a
	if fn := m.functions[name]; fn != nil && kind(callee.num) == pointer && fn.Values[0].Kind != pointer {
		recv = m.load(recv, st.mem)
	}
	return invocation{st, m.closure(name), append([]*term{recv}, args...)}
}

// invoke makes the calls, and returns the paths that come back, each with its result.
func (m *machine) invoke(at site, calls []invocation) (out []*state) {
	for len(calls) > 0 {
		var same, others []invocation
		for _, c := range calls {
			if c.callee.form == calls[0].callee.form && c.callee.name == calls[0].callee.name {
				same = append(same, c)
			} else {
				others = append(others, c)
			}
		}
		out, calls = append(out, m.invokeOne(at, same)...), others
	}
	return out
}

// invokeOne is invoke for calls of one function.
func (m *machine) invokeOne(at site, calls []invocation) (out []*state) {
	var name string
	switch callee := calls[0].callee; callee.form {
	case iterator:
		return m.iterate(at, calls)
	case closure:
		name = callee.name
	}
	fn := m.functions[name]
	switch {
	case fn != nil && m.canFollow(at, fn) && m.worthFollowing(at, fn, calls):
		return m.follow(at, fn, calls)
	case m.classify(name).exits:
		return nil
	}
	for _, c := range calls {
		if name != "len" && name != "cap" {
			m.checkArguments(at, c)
		}
	}
	switch name {
	case pmPath + ".Pool.Update", pmPath + ".Pool.UpdateParallel", pmPath + ".UpdateAll", pmPath + ".Migrate", pmPath + ".Pool.View":
		return m.transact(at, name, calls)
	}
	var callbacks []invocation
	for _, c := range calls {
		result := m.model(at, name, c)
		if result == nil {
			result = m.modelStd(at, name, c)
		}
		if result == nil {
			result = m.opaque(at, fn, c)
			if callback := m.callback(c); callback != nil && fn == nil {
				callbacks = append(callbacks, *callback)
				continue
			}
		}
		c.st.result = m.results(at.step, result)
		out = append(out, c.st)
	}
	before := m.now()
	for _, st := range m.invoke(at, callbacks) {
		// The callback may be a clean-up that runs much later.
		for st.ends != nil && st.ends.head.when > before {
			st.ends = st.ends.tail
		}
		st.result = m.results(at.step, m.unknown())
		out = append(out, st)
	}
	return out
}

// canFollow lets a function call itself once.
func (m *machine) canFollow(at site, fn *function) bool {
	active := 0
	for fr := at.frame; fr != nil; fr = fr.from.frame {
		if fr.fn == fn {
			active++
		}
	}
	return at.frame == nil || active < 2 && at.depth < maxDepth && (m.steps < maxSteps || fn.Literal && m.steps < 2*maxSteps)
}

// smallBlocks is the size of a function that is followed just for its result.
const smallBlocks = 6

// worthFollowing is false for a call that can show nothing new: the function
// meets no shared data, or only what it met as an entry.
func (m *machine) worthFollowing(at site, fn *function, calls []invocation) bool {
	m.asked[fn.Name] = true
	if at.frame == nil || fn.Literal || !fn.Settled && (m.matters[fn] || len(fn.Blocks) <= smallBlocks) {
		return true
	}
	for _, c := range calls {
		if m.matters[fn] && c.st.scopes != nil || slices.ContainsFunc(c.args, func(arg *term) bool {
			arg = arg.unboxed()
			return arg.form == closure || arg.handle != plain || m.holdsShared(c.st, arg)
		}) {
			return true
		}
	}
	return false
}

// holdsShared reports whether v is shared data, or leads to some that no hint tells of.
func (m *machine) holdsShared(st *state, v *term) bool {
	return reach(v, st.mem, func(w *write) bool { return !m.hints[hintKey(w.at)].shared() }, func(t *term) bool {
		return t.root.home.shared() || t.handle == txKind
	}) != nil
}

func (m *machine) follow(at site, fn *function, calls []invocation) []*state {
	fr := &frame{fn: fn, from: at, began: m.now()}
	if at.frame != nil {
		fr.depth = at.depth + 1
	}
	states := make([]*state, len(calls))
	for i, c := range calls {
		st := c.st
		st.callers = st.callers.with(activation{st.regs, st.defers, st.trace})
		st.regs, st.defers = make([]*term, len(fn.Values)), nil
		copy(st.regs[:fn.Params], c.args)
		copy(st.regs[fn.Params:], c.callee.parts)
		states[i] = st
	}
	return m.run(fr, states)
}

// opaque is a call that is neither followed nor modelled. It may change the Go
// memory that it is given, and if it has the transaction, log the rest.
func (m *machine) opaque(at site, fn *function, c invocation) *term {
	st := c.st
	hasTx := slices.ContainsFunc(c.args, func(arg *term) bool {
		return reach(arg, st.mem, nil, func(t *term) bool { return t.handle == txKind }) != nil
	})
	if hasTx && fn != nil && m.steps >= maxSteps {
		st.blind = true
	}
	for _, arg := range c.args {
		if arg = arg.unboxed(); hasTx && arg.root.home == inPool {
			m.log(at, st, arg)
		} else if arg.root.form == object && arg.root.home == goHeap && arg.form != window && arg.length == nil {
			m.forget(st, arg)
		}
	}
	return m.unknown()
}

// forget makes what is at an address unknown, but for the pointers that are followed.
func (m *machine) forget(st *state, at *term) {
	kept := slices.Collect(current(at, st.mem))
	st.mem = &write{at: at, value: m.unknown(), kind: compound, prev: st.mem}
	for _, w := range slices.Backward(kept) {
		if w.kind != plain && w.at.within(at) && w.value.followed() && w.value.root.home != goHeap {
			st.mem = &write{w.at, w.value, w.kind, w.site, st.mem}
		}
	}
}

// callback returns the call that an opaque function is taken to make of its last
// function argument, once and before it returns.
func (m *machine) callback(c invocation) *invocation {
	for _, arg := range slices.Backward(c.args) {
		if fn := m.functions[arg.name]; arg.form == closure && fn != nil && fn.Literal &&
			!slices.ContainsFunc(fn.Values[:fn.Params], func(p value) bool { return p.Kind.allocates() }) {
			return &invocation{st: c.st, callee: arg}
		}
	}
	return nil
}

// iterate runs the body of a range over a container, for one entry.
func (m *machine) iterate(at site, calls []invocation) []*state {
	for i, c := range calls {
		key := m.computed("key", c.callee.a, nil)
		calls[i] = invocation{c.st, c.args[0], []*term{key, m.load(m.elem(c.callee.a, key), c.st.mem)}}
		if c.callee.name == "values" {
			calls[i].args = calls[i].args[1:]
		}
	}
	return m.invoke(at, calls)
}

// transact runs the function of a transaction or a view.
func (m *machine) transact(at site, name string, calls []invocation) (out []*state) {
	for i, c := range calls {
		var args []*term
		var tx *term
		if name != pmPath+".Pool.View" {
			tx = m.fresh(unknown, origin{})
			tx.handle, args = txKind, []*term{tx}
		}
		m.open(c.st, tx)
		switch strings.TrimPrefix(name, pmPath+".") {
		case "Pool.Update", "Pool.UpdateParallel":
			tx.owner = c.args[0]
		case "Migrate":
			tx.owner = c.args[1]
			args = append(args, m.fresh(unknown, origin{home: inPool, owner: tx.owner}))
		case "UpdateAll":
			// One term stands for the transaction in every pool, and its pool is none of theirs.
			tx.owner, args[0] = m.unknown(), m.fresh(object, origin{home: goHeap, what: "a Go slice"})
			c.st.mem = &write{at: m.anyElem(args[0]), value: tx, kind: txKind, prev: c.st.mem}
		}
		calls[i] = invocation{c.st, c.args[len(c.args)-1], args}
	}
	for _, st := range m.invoke(at, calls) {
		before := st.scopes.head
		m.leave(st, false)
		result := st.result
		if name == pmPath+".Migrate" {
			st.result = m.results(at.step, m.fresh(unknown, origin{home: inPool, owner: before.handle.owner}))
		} else if st.result = m.unknown(); result.form == boxed || st.ends != before.ends {
			// A transaction that fails frees nothing.
			failed := st.fork()
			failed.result = m.someError()
			failed.ends = withoutFrees(st.ends, before.ends)
			failed.markEffect(at.step, 0)
			if out = append(out, failed); result.form == boxed {
				continue
			}
			st.result = m.zero
		}
		out = append(out, st)
	}
	return out
}

func withoutFrees(ends, since *chain[ending]) *chain[ending] {
	if ends == since || ends == nil {
		return ends
	} else if ends.head.frees() {
		return withoutFrees(ends.tail, since)
	}
	return withoutFrees(ends.tail, since).with(ends.head)
}

// open begins a transaction, a handler or, with no handle, a view.
func (m *machine) open(st *state, handle *term) {
	st.scopes = st.scopes.with(scope{handle, st.tx, st.mem, st.ends})
	if handle != nil && handle.handle == txKind && st.tx == nil {
		st.tx = handle
	}
}

// leave ends the innermost scope. If it was begun by a caller that is not known,
// only a global variable is sure to outlive it.
func (m *machine) leave(st *state, onlyGlobals bool) {
	s := st.scopes.head
	if s.handle != nil {
		m.checkNotKept(st, s, onlyGlobals)
	}
	if st.scopes, st.tx = st.scopes.tail, s.tx; st.tx == nil {
		st.logs, st.blind = nil, false
	}
}
