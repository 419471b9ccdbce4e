package cluster

import (
	"cmp"
	"slices"

	"example.com/rpcool/internal/mem"
)

// space divides one account's extents among its grants, first fit, so that the
// higher extents tend to empty.
type space struct {
	grid   // never changes
	held   extentSet
	users  [maxExtents]int32   // grants that overlap each extent
	empty  int                 // held extents with no users
	free   gaps                // never adjacent
	grants map[uintptr]uintptr // size by base

	// blocked ranges are not granted, though they count as free, and keep their
	// extents held. They ascend by base, and may overlap or lie outside held.
	blocked []mem.Range
}

func (s *space) add(e extent) {
	s.held[e] = true
	s.empty++
	s.insert(s.addresses(e))
}

func byBase(a, b mem.Range) int {
	return cmp.Or(cmp.Compare(a.Base, b.Base), cmp.Compare(a.Size, b.Size))
}

// grant grants size bytes that overlap none of avoid.
func (s *space) grant(size uintptr, avoid ...mem.Range) (base uintptr, ok bool) {
	avoid = slices.Concat(avoid, s.blocked)
	slices.SortFunc(avoid, byBase)
	for f := s.free.next(s.origin, size); f.Size != 0; f = s.free.next(f.End(), size) {
		r := mem.Range{Base: f.Base, Size: size}
		for _, b := range avoid {
			if b.Overlaps(r) {
				r.Base = b.End()
			}
		}
		if f.Holds(r.Base, r.Size) {
			s.grantAt(r)
			return r.Base, true
		}
	}
	return 0, false
}

// claim grants r if it is free.
func (s *space) claim(r mem.Range) bool {
	free := s.free.previous(r.Base).Holds(r.Base, r.Size) && !slices.ContainsFunc(s.blocked, r.Overlaps)
	if free {
		s.grantAt(r)
	}
	return free
}

// grantAt grants r, which is free.
func (s *space) grantAt(r mem.Range) {
	s.cut(r)
	s.use(r, 1)
	if s.grants == nil {
		s.grants = make(map[uintptr]uintptr)
	}
	s.grants[r.Base] = r.Size
}

func (s *space) blocks(e extent) bool { return slices.ContainsFunc(s.blocked, s.addresses(e).Overlaps) }

func (s *space) release(base uintptr) bool {
	size, ok := s.grants[base]
	if ok {
		r := mem.Range{Base: base, Size: size}
		delete(s.grants, base)
		s.use(r, -1)
		s.insert(r)
	}
	return ok
}

// use adds change to the users of r's extents.
func (s *space) use(r mem.Range, change int32) {
	for e, end := s.span(r); e < end; e++ {
		if s.users[e] == 0 {
			s.empty--
		}
		if s.users[e] += change; s.users[e] == 0 {
			s.empty++
		}
	}
}

// shed gives up all empty extents but the lowest spare ones, and reports
// whether there were any.
func (s *space) shed(spare int) (changed bool) {
	if s.empty <= spare {
		return false
	}
	for e := range s.count() {
		switch {
		case !s.held[e] || s.users[e] > 0 || s.blocks(e):
		case spare > 0:
			spare--
		default:
			s.cut(s.addresses(e))
			s.held[e] = false
			s.empty--
			changed = true
		}
	}
	return changed
}

// cut removes r from the free range that holds it.
func (s *space) cut(r mem.Range) {
	f := s.free.previous(r.Base)
	if r.End() < f.End() {
		s.free.put(mem.Range{Base: r.End(), Size: f.End() - r.End()})
	}
	s.free.put(mem.Range{Base: f.Base, Size: r.Base - f.Base})
}

func (s *space) insert(r mem.Range) {
	whole := r
	if before := s.free.previous(r.Base); before.End() == r.Base {
		whole = mem.Range{Base: before.Base, Size: before.Size + r.Size}
	}
	if after := s.free.previous(r.End()); after.Base == r.End() {
		whole.Size += after.Size
		defer s.free.put(mem.Range{Base: after.Base}) // last, so that the nodes they share stay
	}
	s.free.put(whole)
}
