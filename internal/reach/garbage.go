package reach

import (
	"slices"

	"example.com/rpcool/internal/mem"
)

// Unreached returns the objects that no root reaches. The catalog's records are not among them.
func (g *Graph) Unreached() (*Set, error) {
	reached, err := g.Reached(g.Roots)
	if err != nil {
		return nil, err
	}
	garbage := new(Set)
	for s := range g.Objects() {
		if s.Head.Type() != 0 && !reached.Has(s.Off) {
			garbage.Add(s.Off)
		}
	}
	return garbage, nil
}

// Into calls visit with each address within pool that an object of g refers to.
func (g *Graph) Into(pool mem.Range, visit func(addr uintptr)) error {
	return g.scan(new(Set), func(target mem.Range) {
		if pool.Holds(target.Base, 1) {
			visit(target.Base)
		}
	})
}

// scan is Targets for all objects but those given.
func (g *Graph) scan(but *Set, visit func(mem.Range)) error {
	for s := range g.Objects() {
		if !but.Has(s.Off) {
			if err := g.Targets(s, visit); err != nil {
				return err
			}
		}
	}
	return nil
}

// Spare takes out of garbage what has been freed, and all that is reached from a
// root, from an object that is not in garbage, or from the addresses that outside
// gives. Nothing then points into garbage but itself. No slot of garbage may have
// been reused since it was found.
func (g *Graph) Spare(garbage *Set, outside func(keep func(addr uintptr)) error) error {
	for off := range garbage.All() {
		if _, live := g.Locate(off); !live {
			garbage.Remove(off)
		}
	}
	var todo []uintptr
	keep := func(addr uintptr) {
		if s, ok := g.Object(addr); ok && garbage.Remove(s.Off) {
			todo = append(todo, s.Off)
		}
	}
	follow := func(target mem.Range) { keep(target.Base) }
	for _, r := range g.Roots {
		keep(g.Base + uintptr(r.Off))
	}
	err := outside(keep)
	if err == nil {
		err = g.scan(garbage, follow)
	}
	for len(todo) > 0 && err == nil {
		s, _ := g.Locate(todo[len(todo)-1])
		todo = todo[:len(todo)-1]
		err = g.Targets(s, follow)
	}
	return err
}

// within calls visit with each object of garbage that the one at off refers to.
func (g *Graph) within(garbage *Set, off uintptr, visit func(off uintptr)) error {
	from, _ := g.Locate(off)
	return g.Targets(from, func(target mem.Range) {
		if s, ok := g.Object(target.Base); ok && garbage.Has(s.Off) {
			visit(s.Off)
		}
	})
}

// postorder lists garbage so that each object follows those that it refers to, cycles aside.
func (g *Graph) postorder(garbage *Set) ([]uintptr, error) {
	const entered = 1 // in an offset on the stack
	order := make([]uintptr, 0, garbage.Len())
	var seen Set
	var stack []uintptr
	push := func(off uintptr) {
		if !seen.Has(off) {
			stack = append(stack, off)
		}
	}
	for start := range garbage.All() {
		for push(start); len(stack) > 0; {
			off := stack[len(stack)-1]
			if stack = stack[:len(stack)-1]; off&entered != 0 {
				order = append(order, off&^entered)
			} else if seen.Add(off) {
				stack = append(stack, off|entered)
				if err := g.within(garbage, off, push); err != nil {
					return nil, err
				}
			}
		}
	}
	return order, nil
}

// Batch returns, in order, some of garbage that the rest does not point to, so
// that freeing it leaves no dangling pointer. It has at most limit objects,
// unless a cycle binds more together.
func (g *Graph) Batch(garbage *Set, limit int) ([]uintptr, error) {
	if garbage.Len() <= limit {
		return slices.Collect(garbage.All()), nil
	}
	order, err := g.postorder(garbage)
	if err != nil {
		return nil, err
	}
	// The first i objects can stay alone if they refer to no others.
	var needed Set
	need := func(off uintptr) { needed.Add(off) }
	cut := 0
	for i := 0; i < len(order) && len(order)-cut > limit; i++ {
		if needed.Len() == i {
			cut = i
		}
		need(order[i])
		if err := g.within(garbage, order[i], need); err != nil {
			return nil, err
		}
	}
	slices.Sort(order[cut:])
	return order[cut:], nil
}
