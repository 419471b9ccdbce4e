package graph

import (
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/window"
)

// ToBlock makes the copy in the Size bytes at addr, which is 8-aligned and not
// on the Go heap, and returns its root. It never reads the destination, so a
// peer that can write there cannot mislead it.
func (p *Plan) ToBlock(addr uintptr) (root uintptr) {
	for i := firstCopied; i < len(p.objects); i++ {
		o := &p.objects[i]
		o.dst = addr
		addr += o.footprint()
	}
	return p.fillShared()
}

// ToBlocks is ToBlock with a block from alloc for each object. It stops at
// alloc's first error; the blocks until then are the caller's to free.
func (p *Plan) ToBlocks(alloc func(size uintptr, unit *layout.Type) (uintptr, error)) (root uintptr, err error) {
	for i := firstCopied; i < len(p.objects); i++ {
		o := &p.objects[i]
		if o.dst, err = alloc(o.size, o.unit); err != nil {
			return 0, err
		}
	}
	return p.fillShared(), nil
}

// fillShared stores addresses as integers: a write barrier would hand the
// collector whatever the memory held before.
func (p *Plan) fillShared() (root uintptr) {
	p.objects[empty].dst = window.Empty
	edges := p.edges
	for i := firstCopied; i < len(p.objects); i++ {
		o := &p.objects[i]
		o.copyScalars()
		refs := o.unit.Refs
		for at := o.dst; len(refs) > 0 && at < o.dst+o.size; at += o.unit.Size {
			for r, e := range edges[:len(refs)] {
				*mem.At[uintptr](at + refs[r].Off) = p.resolve(e)
				if storeLength(&refs[r], at, e.len); int(e.len) < 0 {
					*mem.At[[2]uintptr](at + refs[r].Off + 8) = [2]uintptr{0, ^e.len}
				}
			}
			edges = edges[len(refs):]
		}
	}
	return p.resolve(p.root)
}

func storeLength(ref *layout.Ref, value, n uintptr) {
	if ref.Kind != layout.Pointer {
		*mem.At[uintptr](value + ref.Off + 8) = n
	}
	if ref.Kind == layout.Slice {
		*mem.At[uintptr](value + ref.Off + 16) = n
	}
}

// copyScalars leaves out padding, which may hold what the source's memory was
// last used for.
func (o *object) copyScalars() {
	if o.unit.Flat {
		copy(mem.Bytes(o.dst, o.size), mem.Bytes(o.src, o.size))
		return
	}
	runs := o.unit.Runs
	for off := uintptr(0); len(runs) > 0 && off < o.size; off += o.unit.Size {
		for _, r := range runs {
			dst, src := o.dst+off+r.Off, o.src+off+r.Off
			switch r.Size {
			case 8:
				*mem.At[uint64](dst) = *mem.At[uint64](src)
			case 1:
				*mem.At[byte](dst) = *mem.At[byte](src)
			default:
				copy(mem.Bytes(dst, r.Size), mem.Bytes(src, r.Size))
			}
		}
	}
}
