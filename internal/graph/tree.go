package graph

import (
	"errors"
	"unsafe"

	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
)

// ToGo copies the t at root to the Go heap. Its conditions and errors are
// Walk's, and a bool that is neither true nor false is errs.BadPointer.
func ToGo(root uintptr, t *layout.Type, policy Policy) (unsafe.Pointer, error) {
	p := newPlan(policy)
	defer p.Release()
	out, err := p.copyTree(root, t)
	if !errors.Is(err, errOverlap) {
		return out, err
	}
	p.forget()
	if err := p.walk(root, t); err != nil {
		return nil, err
	}
	return p.toGo()
}

// copyTree checks and copies in one pass, depth first. It reads each address
// and length once, and gives up with errOverlap at the first byte that it
// reaches twice.
func (p *Plan) copyTree(root uintptr, t *layout.Type) (unsafe.Pointer, error) {
	ref := layout.Ref{Elem: t, Field: "the root"}
	e, size, err := p.check(&ref, root, 1)
	if size == 0 {
		return mem.Pointer(uncopiedInGo(e)), err
	}
	if p.size = mem.AlignUp(size, 8); p.exceeds(p.size) {
		return nil, p.tooLarge(ref.Field)
	}
	out := t.Unit.NewGo(t.Count)
	o := object{src: root, size: size, unit: t.Unit, dst: uintptr(out)}
	if len(o.unit.Refs) == 0 {
		err = o.fillScalars()
	} else {
		p.marks.reset()
		p.marks.claim(o.src, o.size, 0)
		err = p.descend(o)
	}
	if err != nil {
		return nil, err
	}
	return out, nil
}

// descend fills o and all below it, with p.objects as its stack. Each object
// is linked to its parent when it is made, which keeps it alive.
func (p *Plan) descend(o object) error {
	stack := p.objects[:0]
	defer func() {
		p.objects = stack
		p.closeSlabs()
	}()
	plain := p.policy.plain()
	for {
		refs, step := o.unit.Refs, o.unit.Size
		if words := o.unit.Words; words != nil && o.size == step {
			for _, off := range words {
				*mem.At[uint64](o.dst + off) = *mem.At[uint64](o.src + off)
			}
		} else if err := o.fillScalars(); err != nil {
			return err
		}
		// Backwards, so that objects are read in the order that they were most likely built in.
		for off := o.size; off > 0 && len(refs) > 0; {
			off -= step
			for r := len(refs) - 1; r >= 0; r-- {
				ref := &refs[r]
				elem := ref.Elem
				addr, n, size := load(o.src+off+ref.Off), uintptr(1), elem.Size
				if ref.Kind != layout.Pointer {
					if n = load(o.src + off + ref.Off + 8); addr|n == 0 {
						continue
					}
				} else if addr == 0 {
					continue
				}
				if ref.Kind == layout.String && n > 0 && plain.Holds(addr, n) {
					if err := p.copyText(ref, o.dst+off, addr, n); err != nil {
						return err
					}
					continue
				}
				to := mem.At[unsafe.Pointer](o.dst + off + ref.Off)
				if ref.Kind != layout.Pointer || size == 0 || addr&(elem.Align-1) != 0 || !plain.Holds(addr, size) {
					e, checked, err := p.check(ref, addr, n)
					if err != nil {
						return err
					}
					storeLength(ref, o.dst+off, e.len)
					if size = checked; size == 0 {
						*to = mem.Pointer(uncopiedInGo(e))
						continue
					}
				}
				next := object{src: addr, size: size, unit: elem.Unit}
				if !p.marks.claim(addr, size, next.space()) {
					return errOverlap
				}
				if p.size += next.footprint(); p.exceeds(p.size) {
					return p.tooLarge(ref.Field)
				}
				next.dst = p.cut(next.unit, next.footprint(), maxSlabBytes)
				*to = mem.Pointer(next.dst)
				stack = append(stack, next)
			}
		}
		if len(stack) == 0 {
			return nil
		}
		o, stack = stack[len(stack)-1], stack[:len(stack)-1]
	}
}

// copyText gives ref, in the copy of a value, a string that needs no further check.
func (p *Plan) copyText(ref *layout.Ref, value, addr, n uintptr) error {
	text := object{src: addr, size: n, unit: layout.Text}
	if !p.marks.claim(addr, n, text.space()) {
		return errOverlap
	}
	if p.size += text.footprint(); p.exceeds(p.size) {
		return p.tooLarge(ref.Field)
	}
	to := mem.Bytes(p.cut(text.unit, text.footprint(), maxSlabBytes), n)
	copy(to, mem.Bytes(addr, n))
	*mem.At[string](value + ref.Off) = unsafe.String(&to[0], n)
	return nil
}

// plain returns a range whose aligned objects need no further check.
func (p Policy) plain() mem.Range {
	if p.Keep != nil || !addressable.Holds(p.Within.Base, p.Within.Size) {
		return mem.Range{}
	}
	return p.Within
}

// uncopiedInGo resolves an edge that check completed.
func uncopiedInGo(e edge) uintptr {
	if e.object == empty {
		return mem.Addr(&nothing)
	}
	return e.off
}
