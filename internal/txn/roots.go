package txn

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"unicode/utf8"

	"example.com/rpcool/internal/arena"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/puddle"
)

// MaxRoots is how many roots a pool may have.
const MaxRoots = 4096

// rootCache has the bindings that this member knows to be committed. Their records never change.
type rootCache struct {
	mu     sync.Mutex
	byName map[string]*puddle.Root
	newest uint64 // a record's offset
}

// readRoots brings the cache up to date, and returns the bindings that are not
// committed yet. It needs the cache's mutex.
func (p *Pool) readRoots(locate puddle.Locator) (map[string]*puddle.Root, error) {
	c := &p.roots
	var committed []*puddle.Root
	newest, pending := c.newest, map[string]*puddle.Root{}
	err := p.RootsSince(locate, c.newest, func(record uint64, r *puddle.Root) {
		if _, live := p.Locate(uintptr(record)); live {
			if committed = append(committed, r); len(committed) == 1 {
				newest = record
			}
		} else if pending[r.Name] == nil {
			pending[r.Name] = r
		}
	})
	if err != nil {
		return nil, err
	}
	if c.newest = newest; c.byName == nil {
		c.byName = map[string]*puddle.Root{}
	}
	for _, r := range slices.Backward(committed) {
		c.byName[r.Name] = r
	}
	return pending, nil
}

// binding returns the root called name, or nil, and how many roots there are.
func (p *Pool) binding(locate puddle.Locator, name string) (_ *puddle.Root, count int, _ error) {
	c := &p.roots
	c.mu.Lock()
	defer c.mu.Unlock()
	pending, err := p.readRoots(locate)
	if err != nil {
		return nil, 0, err
	}
	count = len(c.byName)
	for name := range pending {
		if c.byName[name] == nil {
			count++
		}
	}
	return cmp.Or(pending[name], c.byName[name]), count, nil
}

const maxRootNameBytes = 255

// CheckRoot returns why a t cannot be the root called name.
func CheckRoot(name string, t *layout.Type) error {
	switch {
	case name == "" || len(name) > maxRootNameBytes || !utf8.ValidString(name):
		return errs.BadName.Errorf("the root %.64q; use 1 to %d bytes of text", name, maxRootNameBytes)
	case t.Size == 0:
		return errs.Unshareable.Errorf("a root of type %s could hold nothing", t.Name())
	}
	return nil
}

// Root is FindRoot, in a view of its own. A writer makes the root if there is none.
func (p *Pool) Root(ctx context.Context, name string, t *layout.Type) (addr uintptr, err error) {
	find := func() (err error) {
		addr, err = p.FindRoot(name, t)
		return err
	}
	if err := p.ViewRoots(ctx, find); err != nil || addr != 0 {
		return addr, err
	}
	if p.Host == nil {
		return 0, errs.NotFound.Errorf("the pool %q has no root %q; a writer makes it by asking for it", p.Name, name)
	}
	err = p.Update(ctx, false, func(h *Handle) error {
		if err := find(); err != nil || addr != 0 {
			return err
		}
		made, err := arena.Of(h).New(t, 1)
		if addr = uintptr(made); err != nil {
			return err
		}
		return BindRoot(h, name, t, addr)
	})
	if err != nil {
		return 0, err
	}
	return addr, nil
}

// FindRoot returns the address of the t that is the root called name, or 0 if
// there is no such root. It needs a view or a transaction.
func (p *Pool) FindRoot(name string, t *layout.Type) (uintptr, error) {
	s := ownScope()
	locate := p.Locate
	if l := s.lane(p); l != nil {
		locate = l.locate
	}
	r, _, err := p.binding(locate, name)
	if err != nil || r == nil {
		return 0, err
	}
	if diff := t.Schema().Diff(r.Schema); diff != "" {
		return 0, errs.TypeMismatch.Errorf("root %q of the pool %q: %s (here is this program, there the pool); convert it with pm.Migrate", name, p.Name, diff)
	}
	off := uintptr(r.Off)
	if slot, live := locate(off); slot.Admit(live, off, t.Size) != nil {
		return 0, errs.BadPointer.Errorf("the object of the root %q of the pool %q was freed", name, p.Name)
	}
	return p.Base + off, nil
}

// BindRoot makes the t at addr the root called name.
func BindRoot(h *Handle, name string, t *layout.Type, addr uintptr) error {
	l := h.lane
	old, count, err := l.binding(l.locate, name)
	switch {
	case err != nil:
		return err
	case count >= MaxRoots && old == nil:
		return errs.Limit.Errorf("the pool %q has %d roots; keep further objects in a heap.Map", l.Name, MaxRoots)
	case !l.Keeps(addr, t.Size):
		return errs.BadPointer.Errorf("the root %q must be an object of the pool %q", name, l.Name)
	}
	off, err := addRecord(l, &puddle.Root{Name: name, Type: t.Name(), Schema: t.Schema(), Off: uint64(addr - l.Base)}, l.Anchor().Roots)
	if err != nil {
		return err
	}
	l.rooted.bound = true
	return l.setList(&l.Anchor().Roots, off)
}

// rooted is a lane's list of the objects that are roots, so that a commit looks for them without a lock.
type rooted struct {
	list    media.Word // the anchor's, when objects were read
	objects []uintptr  // in order
	bound   bool       // this lane has changed the roots since, perhaps in vain
}

// checkRoots refuses a transaction that freed a root.
func (l *lane) checkRoots() error {
	r := &l.rooted
	if !r.bound && len(l.freed.list) == 0 {
		return nil
	}
	isRoot := func(off uintptr) bool { _, found := slices.BinarySearch(r.objects, off); return found }
	if !r.bound && r.list == l.Anchor().Roots && !slices.ContainsFunc(l.freed.list, isRoot) {
		return nil
	}
	l.roots.mu.Lock()
	defer l.roots.mu.Unlock()
	pending, err := l.readRoots(l.locate)
	if err != nil {
		return err
	}
	all := maps.Clone(l.roots.byName)
	maps.Copy(all, pending)
	var objects []uintptr
	for name, root := range all {
		s, live := l.locate(uintptr(root.Off))
		if !live && (pending[name] != nil || l.freed.has(s.Off)) {
			return errs.BadPointer.Errorf("the root %q of the pool %q cannot be freed; free what its fields reach, and clear them", name, l.Name)
		}
		objects = append(objects, s.Off)
	}
	if *r = (rooted{}); len(pending) == 0 {
		slices.Sort(objects)
		*r = rooted{list: l.Anchor().Roots, objects: objects}
	}
	return nil
}

// MoveRoot is BindRoot for a root that was at old, whose object it frees.
func MoveRoot(h *Handle, name string, t *layout.Type, old, addr uintptr) error {
	l := h.lane
	if s, live := l.locate(old - l.Base); live && !s.Holds(addr-l.Base, 1) {
		if err := l.Free(l.Base + s.Off); err != nil {
			return err
		}
	}
	return BindRoot(h, name, t, addr)
}

// ViewRoots is View for fn that only finds roots. That is safe within a parallel
// transaction too, since none can change them.
func (p *Pool) ViewRoots(ctx context.Context, fn func() error) error {
	if p.Inside() {
		return fn()
	}
	return p.View(ctx, fn)
}
