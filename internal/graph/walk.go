package graph

import (
	"errors"
	"math"
	"math/bits"
	"slices"
	"sync/atomic"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/window"
)

// addressable is where an object of any process can be.
var addressable = mem.Range{Base: mem.PageBytes, Size: 1<<47 - mem.PageBytes}

// These end walkDisjoint, and never leave the package.
var (
	errOverlap = errors.New("objects overlap")
	errEnough  = errors.New("enough objects")
)

// Walk plans a copy of the t at root, which is not 0 and not on a goroutine's
// stack. The caller keeps the source alive until the copy is made. An error is
// errs.BadPointer or errs.Limit, and names the field.
func Walk(root uintptr, t *layout.Type, policy Policy) (*Plan, error) {
	p := newPlan(policy)
	if err := p.walk(root, t); err != nil {
		p.Release()
		return nil, err
	}
	return p, nil
}

// Addresses returns, in ascending order, the start of each object that root
// reaches without passing through what skip keeps. That includes the array
// behind a slice that has capacity but no length. If counts is true, it does not
// follow counted references, and returns them too.
func Addresses(root uintptr, t *layout.Type, skip Keeper, counts bool) ([]uintptr, []Counted, error) {
	p := newPlan(Policy{Keep: skip})
	defer p.Release()
	p.wantsSpare, p.counts = true, counts
	if err := p.walk(root, t); err != nil {
		return nil, nil, err
	}
	addrs := p.spare
	for _, o := range p.objects[firstCopied:] {
		addrs = append(addrs, o.src)
	}
	slices.Sort(addrs)
	return slices.Compact(addrs), p.counted, nil
}

// Visit calls found with each object that root reaches and a copy would take.
// If spare is true, it is as strict as Check, and a slice counts up to its capacity.
func Visit(root uintptr, t *layout.Type, policy Policy, spare bool, found func(mem.Range)) error {
	p := newPlan(policy)
	defer p.Release()
	p.inPlace, p.visiting = spare, true
	if err := p.walk(root, t); err != nil {
		return err
	}
	for _, o := range p.objects[firstCopied:] {
		found(mem.Range{Base: o.src, Size: o.size})
	}
	return nil
}

// Exceeds reports whether a walk from root meets more than that many objects within a
// range, before anything else stops it.
func Exceeds(root uintptr, t *layout.Type, within mem.Range, objects int) bool {
	p := newPlan(Policy{Within: within})
	defer p.Release()
	p.enough, p.visiting = firstCopied+objects, true
	return errors.Is(p.walk(root, t), errEnough)
}

func (p *Plan) walk(root uintptr, t *layout.Type) error {
	ref := layout.Ref{Elem: t, Field: "the root"}
	var size uintptr
	var err error
	if p.root, size, err = p.check(&ref, root, 1); size == 0 {
		return err
	}
	first := object{src: root, size: size, unit: t.Unit}
	if err = p.add(first, &ref); err != nil {
		return err
	}
	p.root = edge{object: firstCopied}
	if len(first.unit.Refs) == 0 {
		return nil
	}
	if err = p.walkDisjoint(); errors.Is(err, errOverlap) {
		p.forget()
		return p.walkOverlapping(first)
	}
	return err
}

// walkDisjoint goes breadth first, with p.objects as its queue.
func (p *Plan) walkDisjoint() error {
	p.marks.reset()
	p.indexed = 0
	root := &p.objects[firstCopied]
	p.marks.claim(root.src, root.size, root.space())
	for i := firstCopied; i < len(p.objects); i++ {
		if i == p.enough {
			return errEnough
		}
		o := &p.objects[i]
		refs, step := o.unit.Refs, o.unit.Size
		if len(refs) == 0 {
			continue
		}
		for at, end := o.src, o.src+o.size; at < end; at += step {
			for r := range refs {
				ref := &refs[r]
				addr, n := p.read(ref, at)
				if addr == 0 && (n == 0 || ref.Kind == layout.Pointer) {
					p.edges = append(p.edges, edge{})
					continue
				}
				e, size, err := p.check(ref, addr, n)
				if size > 0 {
					e.object, err = p.intern(object{src: addr, size: size, unit: ref.Elem.Unit}, ref)
				} else if n == 0 {
					e = p.keepRoom(e, ref, at, addr)
				}
				if err != nil {
					return err
				}
				p.edges = append(p.edges, e)
			}
		}
	}
	return nil
}

// load is atomic so that the compiler cannot read the word a second time.
func load(addr uintptr) uintptr { return atomic.LoadUintptr(mem.At[uintptr](addr)) }

// read returns the address and the length in ref of the value at addr.
func (p *Plan) read(ref *layout.Ref, value uintptr) (addr, n uintptr) {
	at := value + ref.Off
	if ref.Kind == layout.Pointer {
		if p.counts && IsCounted(ref) {
			p.counted = AppendCounted(p.counted, ref, value)
			return 0, 1
		}
		return load(at), 1
	}
	if p.inPlace {
		return readInPlace(ref, at)
	}
	addr, n = load(at), load(at+8)
	if p.wantsSpare && n == 0 && ref.Kind == layout.Slice && load(at+16) > 0 {
		p.spare = append(p.spare, addr)
	}
	return addr, n
}

// keepRoom returns the edge for a reference to no elements at addr, in the value at an address.
func (p *Plan) keepRoom(e edge, ref *layout.Ref, value, addr uintptr) edge {
	if !p.policy.KeepRoom || ref.Kind != layout.Slice || !window.Contains(addr) || addr&(ref.Elem.Align-1) != 0 {
		return e
	}
	room := load(value + ref.Off + 16)
	if over, size := bits.Mul(uint(room), uint(ref.Elem.Size)); over != 0 || size == 0 || !p.policy.Keep.Keeps(addr, uintptr(size)) {
		return e
	}
	return edge{object: absolute, off: addr, len: ^room}
}

// check judges a reference to n elements at addr. If they are to be copied it
// returns their size, and the caller fills in the edge's object. Otherwise the
// size is 0 and the edge is complete.
func (p *Plan) check(ref *layout.Ref, addr, n uintptr) (_ edge, size uintptr, _ error) {
	over, bytes := bits.Mul(uint(n), uint(ref.Elem.Size))
	size = uintptr(bytes)
	switch {
	case p.inPlace && (n == 0 || ref.Elem.Size == 0 || n > math.MaxInt):
		return edge{}, 0, checkNoBytes(ref, addr, n)
	case addr == 0 && (n == 0 || ref.Kind == layout.Pointer), n == 0 && ref.Kind == layout.String:
		return edge{}, 0, nil
	case addr == 0:
		return edge{}, 0, errs.BadPointer.Errorf("%s is nil but has length %d", ref.Field, int(n))
	case over != 0 || n > math.MaxInt:
		return edge{}, 0, impossibleLength(ref, n)
	case size == 0:
		return edge{object: empty, len: n}, 0, nil
	case addr&(ref.Elem.Align-1) != 0:
		return edge{}, 0, errs.BadPointer.Errorf("%s is %#x, which is not aligned to %d bytes", ref.Field, addr, ref.Elem.Align)
	case p.policy.Keep != nil && window.Contains(addr) && p.policy.Keep.Keeps(addr, size):
		return edge{object: absolute, off: addr, len: n}, 0, nil
	case p.policy.Pool != nil && p.policy.Pool.Holds(addr, size):
		if err := p.policy.Pool.Vouch(addr, size, ref.Elem.Unit); err != nil {
			return edge{}, 0, errs.BadPointer.Errorf("%s %w", ref.Field, err)
		}
		return edge{object: absolute, off: addr, len: n}, 0, nil
	case p.policy.Within.Size > 0 && !p.policy.Within.Holds(addr, size) && !p.policy.Also.Holds(addr, size):
		return edge{}, 0, p.outside(ref, addr, size)
	case !addressable.Holds(addr, size):
		return edge{}, 0, errs.BadPointer.Errorf("%s refers to %d bytes at %#x, where nothing can be", ref.Field, size, addr)
	case p.exceeds(size):
		return edge{}, 0, p.tooLarge(ref.Field)
	}
	return edge{len: n}, size, nil
}

func impossibleLength(ref *layout.Ref, n uintptr) error {
	return errs.BadPointer.Errorf("%s has the impossible length %d", ref.Field, int(n))
}

func (p *Plan) outside(ref *layout.Ref, addr, size uintptr) error {
	advice := "it is damaged, or belongs to another heap"
	if !window.Contains(addr) {
		advice = "if that is Go memory, copy it in with heap.Clone or heap.String"
	}
	return errs.BadPointer.Errorf("%s refers to %d bytes at %#x, outside the heap %v; %s",
		ref.Field, size, addr, p.policy.Within, advice)
}

func (p *Plan) exceeds(size uintptr) bool { return p.policy.MaxBytes != 0 && size > p.policy.MaxBytes }

func (p *Plan) tooLarge(field string) error {
	return errs.Limit.Errorf("the value passes the limit of %d bytes at %s; send less, or raise the limit", p.policy.MaxBytes, field)
}

// intern returns o's index in the plan, adding it if it is new.
func (p *Plan) intern(o object, ref *layout.Ref) (int, error) {
	if p.visiting && len(o.unit.Refs) == 0 || p.marks.claim(o.src, o.size, o.space()) {
		err := p.add(o, ref)
		return len(p.objects) - 1, err
	}
	if p.indexed == 0 {
		p.index.reset()
		p.indexed = firstCopied
	}
	for ; p.indexed < len(p.objects); p.indexed++ {
		p.index.add(p.objects[p.indexed].place(), p.indexed)
	}
	if c := p.index.find(o.place()); c.key != 0 && p.objects[c.value] == o {
		return c.value, nil
	}
	return 0, errOverlap
}

func (p *Plan) add(o object, ref *layout.Ref) error {
	mem.Prefetch(o.src) // it is likely in another core's cache, and its turn comes later
	p.objects = append(p.objects, o)
	if p.size += o.footprint(); p.exceeds(p.size) {
		return p.tooLarge(ref.Field)
	}
	return nil
}
