package reach

import (
	"cmp"
	"errors"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/window"
)

// Graph is a pool's objects at one instant.
type Graph struct {
	*puddle.Image
	Types []*puddle.Type // by ID
	Roots map[string]*puddle.Root

	// Tick, if set, is told now and then of the bytes gone through since it last
	// was. Its error ends the work.
	Tick   func(bytes int64) error
	untold uintptr
}

const tickBytes = 1 << 20

// Read reads m's catalog.
func Read(m *puddle.Image) (*Graph, error) {
	types, typesErr := m.ReadTypes(puddle.Types{})
	roots, rootsErr := m.Roots(m.Locate)
	return &Graph{Image: m, Types: types.ByID, Roots: roots}, cmp.Or(typesErr, rootsErr)
}

// Damaged returns the error for what is wrong at an offset.
func Damaged(off uintptr, what string, why error) error {
	return errs.Damaged.Errorf("%s, byte %d: %.200s %w", puddle.DataFile, off, what, why)
}

// pass counts bytes towards Tick.
func (g *Graph) pass(bytes uintptr) error {
	if g.untold += bytes; g.untold < tickBytes || g.Tick == nil {
		return nil
	}
	bytes, g.untold = g.untold, 0
	return g.Tick(int64(bytes))
}

// Object returns the user's object that holds the byte at an address.
func (g *Graph) Object(addr uintptr) (_ puddle.Slot, ok bool) {
	s, live := g.Locate(addr - g.Base)
	return s, live && s.Head.Type() != 0
}

// Root returns the object of a root.
func (g *Graph) Root(r *puddle.Root) (puddle.Slot, error) {
	s, ok := g.Object(g.Base + uintptr(r.Off))
	if !ok {
		return s, Damaged(uintptr(r.Off), "the object of the root "+r.Name, errors.New("was freed"))
	}
	return s, nil
}

// Targets calls visit with the addresses that each reference in an object covers,
// a slice's capacity included. It leaves out those to no bytes, and those that
// are malformed.
func (g *Graph) Targets(s puddle.Slot, visit func(mem.Range)) error {
	return g.references(s, func(target mem.Range, malformed error) error {
		if malformed == nil {
			visit(target)
		}
		return nil
	})
}

// references is Targets with the malformed ones. An error of visit's is damage.
func (g *Graph) references(s puddle.Slot, visit func(target mem.Range, malformed error) error) error {
	if t := g.Types[s.Head.Type()]; len(t.Series) > 0 && t.Size <= s.Size {
		refs := t.Refs()
		for off := s.Off; off+t.Size <= s.Off+s.Size; off += t.Size {
			for _, ref := range refs {
				if target, err := ref.Target(g.Mem + off + ref.Off); err != nil || target.Size > 0 {
					if err := visit(target, err); err != nil {
						return Damaged(off+ref.Off, ref.Field, err)
					}
				}
			}
		}
	}
	return g.pass(s.Size)
}

var errNowhere = errors.New("points into no pool")

// Reached returns the objects that the roots given reach. A bad reference on the
// way is an error, since what it once led to would seem unreachable.
func (g *Graph) Reached(roots map[string]*puddle.Root) (*Set, error) {
	reached := new(Set)
	var todo []uintptr
	for _, r := range roots {
		s, err := g.Root(r)
		if err != nil {
			return nil, err
		}
		if reached.Add(s.Off) {
			todo = append(todo, s.Off)
		}
	}
	follow := func(target mem.Range, malformed error) error {
		switch {
		case malformed != nil:
			return malformed
		case !window.Contains(target.Base):
			return errNowhere
		case !g.Holds(target.Base, 1):
			return nil
		}
		s, live := g.Locate(target.Base - g.Base)
		err := s.Admit(live, target.Base-g.Base, target.Size)
		if err == nil && reached.Add(s.Off) {
			todo = append(todo, s.Off)
		}
		return err
	}
	for len(todo) > 0 {
		s, _ := g.Locate(todo[len(todo)-1])
		todo = todo[:len(todo)-1]
		if err := g.references(s, follow); err != nil {
			return nil, err
		}
	}
	return reached, nil
}
