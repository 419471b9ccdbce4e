package vet

import (
	"go/token"
	"strings"
)

const (
	modulePath = "example.com/rpcool"
	heapPath   = modulePath + "/heap"
	pmPath     = modulePath + "/pm"
	rpcPath    = modulePath + "/rpcool"
)

// model does what a function of RPCool does, and returns its first result. It
// returns nil for other functions.
func (m *machine) model(at site, name string, c invocation) *term {
	pkg, name, _ := strings.Cut(strings.TrimPrefix(name, modulePath+"/"), ".")
	var result *term
	switch modulePath + "/" + pkg {
	case heapPath:
		result = m.modelHeap(at, name, c.st, c.args)
	case pmPath:
		result = m.modelPool(at, name, c.st, c.args)
	case rpcPath:
		result = m.modelCall(at, name, c.st, c.args)
	default:
		return nil
	}
	if result == nil {
		return m.unknown()
	}
	return result
}

// allocation returns where an allocator's new objects are.
func (m *machine) allocation(st *state, allocator *term) origin {
	switch a := allocator.unboxed(); {
	case a.handle == txKind:
		m.join(st, a)
		return origin{home: inPool, owner: a.owner, tx: st.tx}
	case a.form == initial && a.a.name == heapPath+".Private":
		return origin{home: goHeap, what: "memory from heap.Private"}
	case a.handle == bufferKind:
		return origin{home: inShared, owner: a, what: "a buffer's memory"}
	case a.handle == callKind:
		return origin{home: inShared, owner: a, what: "a call's memory"}
	case a.home == inShared:
		return origin{home: inShared, owner: a, what: "a connection's memory"}
	case !m.called:
		return origin{home: inShared, owner: a} // or a pool
	}
	m.left = true
	return origin{}
}

// join takes a transaction that came from nowhere known to be open.
func (m *machine) join(st *state, tx *term) {
	if st.tx == nil {
		st.tx = tx
	}
}

func (m *machine) clone(st *state, v *term, to origin) *term {
	allocation := m.fresh(unknown, to)
	allocation.a, allocation.mem = v, st.mem
	return m.copied(v, allocation)
}

// contents is the address of a container's elements. They are outside it, but
// its methods log them, so one address serves while it grows.
func (m *machine) contents(container *term) *term {
	t, made := m.intern(termKey{form: initial, a: m.field(container, -1, "")})
	if made {
		if t.origin = container.root.origin; t.home == goHeap {
			t.home = anywhere
		}
	}
	return t
}

func (m *machine) modelHeap(at site, name string, st *state, args []*term) *term {
	switch name {
	case "New":
		return m.fresh(object, m.allocation(st, args[0]))
	case "Slice":
		s := m.fresh(object, m.allocation(st, args[0]))
		s.length, s.capacity = args[1], args[1]
		return s
	case "String":
		return m.fresh(unknown, m.allocation(st, args[0]))
	case "Clone":
		return m.clone(st, args[1], m.allocation(st, args[0]))
	case "Detach":
		return m.clone(st, args[0], origin{home: goHeap, what: "a copy from heap.Detach"})
	case "Free", "FreeAll":
		if m.allocation(st, args[0]).home != goHeap && args[1] != m.zero {
			m.end(at, st, "heap."+name, args[1])
		}
	case "Vector.Len":
		return m.length(m.contents(args[0]))
	case "Vector.Slice":
		s := m.window(m.contents(args[0]), m.zero)
		s.length = m.length(s.a)
		s.capacity = s.length
		return s
	case "Map.Get", "OrderedMap.Get":
		return m.load(m.elem(m.contents(args[0]), args[1]), st.mem)
	case "Map.All", "OrderedMap.All", "OrderedMap.From":
		return rooted(&term{form: iterator, a: m.contents(args[0])})
	case "Vector.Append":
		last := m.binary(token.SUB, m.length(m.contents(args[0])), m.number(1))
		m.put(at, st, args[0], args[1], last, args[2])
	case "Vector.Set", "Map.Put", "OrderedMap.Put":
		m.put(at, st, args[0], args[1], args[2], args[3])
	case "Vector.Truncate", "Map.Delete", "OrderedMap.Delete":
		m.put(at, st, args[0], args[1], args[2], m.zero)
	}
	return nil
}

// put is a container's change, which logs for itself and copies the value in.
func (m *machine) put(at site, st *state, container, allocator, key, v *term) {
	to := m.allocation(st, allocator)
	m.checkAllocator(at, st, container, to)
	slot := m.elem(m.contents(container), key)
	st.mem = &write{at: slot, value: m.clone(st, v, to), kind: generic, site: at, prev: st.mem}
	if to.home == inPool {
		st.logs = st.logs.with(slot)
	}
}

func (m *machine) modelPool(at site, name string, st *state, args []*term) *term {
	switch name {
	case "Root":
		root, made := m.intern(termKey{form: computed, name: name, a: args[0], b: args[1]})
		if made {
			root.origin = origin{home: inPool, owner: args[0]}
		}
		return root
	case "Edit", "EditSlice", "Set":
		m.join(st, args[0])
		m.learnPooled(args[1].root)
		if m.log(at, st, args[1]); name == "Set" {
			m.checkValue(at, st, args[1], inPool, args[2], at.kind(3))
			st.mem = &write{at: args[1], value: args[2], kind: at.kind(3), site: at, prev: st.mem}
		}
		return args[1]
	case "Pool.Close":
		m.end(at, st, "the pool's Close", args[0])
	case "Tx.OnCommit", "Tx.OnAbort":
		m.checkStays(at, st, inHook, args[1])
		m.runApart(at, invocation{st: st, callee: args[1]}, anywhere)
	case "NewShared":
		return m.reference(m.clone(st, m.variable(st, args[1], at.kind(2)), m.allocation(st, args[0])))
	case "NewHandle":
		m.learnPooled(args[1].root)
		return m.reference(args[1])
	case "Shared.Clone", "Shared.Weak", "Weak.Clone", "Weak.Upgrade":
		return m.reference(m.target(args[0]))
	case "Shared.Get", "Weak.Get", "Handle.Get":
		return m.target(args[0])
	case "Shared.Release", "Shared.ReleaseAll", "Weak.Release":
		st.mem = &write{at: args[0], value: m.zero, kind: compound, site: at, prev: st.mem}
	case "Volatile.Get":
		return m.fresh(unknown, origin{home: goHeap, what: "a Volatile's value"})
	}
	return nil
}

// variable returns the address of a new Go variable that holds v.
func (m *machine) variable(st *state, v *term, k kind) *term {
	p := m.fresh(object, origin{home: goHeap})
	st.mem = &write{at: p, value: v, kind: k, prev: st.mem}
	return p
}

// reference is a Shared, a Weak or a Handle, whose Get returns target.
func (m *machine) reference(target *term) *term { return m.computed("reference", target, nil) }

func (m *machine) target(ref *term) *term {
	for ref.form == copied {
		ref = ref.a
	}
	if ref.form == computed && ref.name == "reference" && ref.a.root.home == inPool {
		return ref.a
	}
	t, made := m.intern(termKey{form: computed, name: "target", a: ref})
	if made {
		t.home = inPool
	}
	return t
}

func (m *machine) modelCall(at site, name string, st *state, args []*term) *term {
	switch name {
	case "Errorf":
		return m.someError()
	case "Conn.Heap", "Server.Heap":
		heap := m.computed(name, args[0], nil)
		heap.home = inShared
		return heap
	case "RawMethod.Call":
		return m.fresh(unknown, m.allocation(st, args[2]))
	case "Method.Call":
		m.checkSent(at, st, args[3])
		return m.fresh(unknown, m.allocation(st, args[2]))
	case "Method.Start":
		m.checkSent(at, st, args[3])
		return rooted(&term{form: computed, name: name, a: args[2]})
	case "Pending.Wait":
		if args[0].name == "Method.Start" {
			return m.fresh(unknown, m.allocation(st, args[0].a))
		}
	case "Method.Invoke", "RawMethod.Invoke", "ClientStream.Recv", "ServerStream.Recv":
		return m.fresh(unknown, origin{home: goHeap, what: "a part of what " + name + " returned"})
	case "Method.Handle", "RawMethod.Handle", "StreamMethod.Handle":
		m.runApart(at, invocation{st: st, callee: args[2]}, inArgument)
	case "Buffer.Reset", "Buffer.Close", "Buffer.Seal", "Buffer.Unseal":
		m.end(at, st, "its buffer's "+strings.TrimPrefix(name, "Buffer."), args[0])
	}
	return nil
}

func (m *machine) log(at site, st *state, p *term) {
	st.logs = st.logs.with(p)
	st.markEffect(at.step, 0)
}

const (
	byReset  = "its buffer's Reset"
	bySeal   = "its buffer's Seal" // these two end nothing, but say what a Reset ends
	byUnseal = "its buffer's Unseal"
)

func (m *machine) end(at site, st *state, how string, of *term) {
	e := ending{how: how, of: of, when: m.now(), era: st.era, mem: st.mem, where: at.step.Where}
	for earlier := range st.ends.all() {
		if how != byReset || earlier.of == of && earlier.how == byUnseal {
			break
		} else if earlier.of == of && earlier.how == bySeal {
			e.since = earlier.when
			break
		}
	}
	st.ends, m.left = st.ends.with(e), m.left || of.root.born == 0 && st.tx == nil
	st.markEffect(at.step, 0)
}

func (e *ending) frees() bool { return strings.HasPrefix(e.how, "heap.Free") }

// ended returns what ended the object that p points into, or nil.
func (m *machine) ended(st *state, p *term) *ending {
	obj := p.root
	if obj.home == goHeap || obj.form == number {
		return nil
	}
	for c := st.ends; c != nil; c = c.tail {
		e := &c.head
		switch {
		case e.how == bySeal || e.how == byUnseal:
		case !e.frees():
			if obj.owner == e.of && e.since <= obj.born && obj.born < e.when {
				return e
			}
		case obj == e.of.root:
			if e.of.form != field {
				return e
			}
		case e.how == "heap.FreeAll" && m.reached(obj, e):
			return e
		}
	}
	return nil
}

// reached reports whether obj hung from what FreeAll was given, at that time.
func (m *machine) reached(obj *term, e *ending) bool {
	for link := obj; link.form == initial && m.load(link.a, e.mem) == link; link = link.a.root {
		if link.a.within(e.of) {
			return true
		}
	}
	if obj.form == copied && e.of.form == copied && obj.b == e.of.b && e.of.a == obj.b.a {
		// A clone is freed whole, unless it was cut since.
		for w := e.mem; w != nil && w != obj.b.mem; w = w.prev {
			if w.kind != plain && w.at.root.b == obj.b {
				return false
			}
		}
		return true
	}
	return obj.form == object && reach(e.of, e.mem, nil, func(t *term) bool { return t.root == obj }) != nil
}
