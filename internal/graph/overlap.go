package graph

import (
	"cmp"
	"slices"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/layout"
)

// maxViews bounds the different values that one reference is a part of: a
// struct, the struct around that, and so on. Without it, values laid over each
// other at every offset would cost their size squared before merge refused them.
const maxViews = 64

// piece is what one reference points at.
type piece struct {
	object
	ref *layout.Ref
	use int // index in overlapWalk.uses
}

// use is one reference in the source, read once however many values hold it.
type use struct {
	edge
	views int
}

type value struct {
	addr uintptr
	unit *layout.Type
}

// overlapWalk finds pieces, which may overlap, and merges them into objects.
type overlapWalk struct {
	plan   *Plan
	pieces []piece
	uses   []use
	useAt  map[uintptr]int
	// after has the values that were scanned. Each leads to a later address,
	// with only scanned values of its type between.
	after map[value]uintptr
}

func (p *Plan) walkOverlapping(root object) error {
	w := overlapWalk{
		plan:   p,
		pieces: []piece{{object: root, ref: &layout.Ref{Field: "the root"}}},
		uses:   []use{{}},
		useAt:  map[uintptr]int{},
		after:  map[value]uintptr{},
	}
	for i := 0; i < len(w.pieces); i++ {
		if err := w.scan(w.pieces[i]); err != nil {
			return err
		}
	}
	if err := w.merge(); err != nil {
		return err
	}
	p.root = w.uses[0].edge
	for _, o := range p.objects[firstCopied:] {
		for at := o.src; len(o.unit.Refs) > 0 && at < o.src+o.size; at += o.unit.Size {
			for _, ref := range o.unit.Refs {
				p.edges = append(p.edges, w.uses[w.useAt[at+ref.Off]].edge)
			}
		}
	}
	return nil
}

// scan follows the references in those values of c that are new.
func (w *overlapWalk) scan(c piece) error {
	unit := c.unit
	if len(unit.Refs) == 0 {
		return nil
	}
	for at := w.unscanned(c.src, unit); at < c.src+c.size; at = w.unscanned(at+unit.Size, unit) {
		w.after[value{at, unit}] = at + unit.Size
		for r := range unit.Refs {
			if err := w.follow(&unit.Refs[r], at); err != nil {
				return err
			}
		}
	}
	return nil
}

// unscanned returns the first value from addr on that was not scanned. It
// shortens the path that it took, so many slices of one array stay cheap.
func (w *overlapWalk) unscanned(addr uintptr, unit *layout.Type) uintptr {
	end := addr
	for next := w.after[value{end, unit}]; next != 0; next = w.after[value{end, unit}] {
		end = next
	}
	for addr != end {
		v := value{addr, unit}
		addr, w.after[v] = w.after[v], end
	}
	return end
}

func (w *overlapWalk) follow(ref *layout.Ref, at uintptr) error {
	if i, ok := w.useAt[at+ref.Off]; ok {
		if w.uses[i].views++; w.uses[i].views > maxViews {
			return errs.BadPointer.Errorf("%s at %#x is part of more than %d overlapping values", ref.Field, at+ref.Off, maxViews)
		}
		return nil
	}
	if w.plan.exceeds(8 * uintptr(len(w.uses))) { // each reference is a word of the copy
		return w.plan.tooLarge(ref.Field)
	}
	addr, n := w.plan.read(ref, at)
	e, size, err := w.plan.check(ref, addr, n)
	if size > 0 {
		w.pieces = append(w.pieces, piece{object{src: addr, size: size, unit: ref.Elem.Unit}, ref, len(w.uses)})
	} else if n == 0 {
		e = w.plan.keepRoom(e, ref, at, addr)
	}
	w.useAt[at+ref.Off] = len(w.uses)
	w.uses = append(w.uses, use{edge: e, views: 1})
	return err
}

// merge makes one object of each run of overlapping pieces, and completes the edges.
func (w *overlapWalk) merge() error {
	slices.SortFunc(w.pieces, func(a, b piece) int {
		return cmp.Or(cmp.Compare(a.space(), b.space()), cmp.Compare(a.src, b.src), cmp.Compare(b.unit.Size, a.unit.Size))
	})
	for rest := w.pieces; len(rest) > 0; {
		first := rest[0]
		whole := first.object
		for ; len(rest) > 0 && rest[0].space() == whole.space() && rest[0].src < whole.src+whole.size; rest = rest[1:] {
			c := rest[0]
			if !whole.absorb(c.object) {
				return errs.BadPointer.Errorf("%s (%s at %#x) overlaps %s (%s at %#x), and neither is a part of the other",
					c.ref.Field, c.unit.Name(), c.src, first.ref.Field, first.unit.Name(), first.src)
			}
			e := &w.uses[c.use].edge
			e.object, e.off = len(w.plan.objects), c.src-whole.src
		}
		if err := w.plan.add(whole, first.ref); err != nil {
			return err
		}
	}
	return nil
}

// absorb makes o cover c, which starts inside it. It reports false if the two
// disagree about the type of a byte.
func (o *object) absorb(c object) bool {
	off := (c.src - o.src) % o.unit.Size
	switch {
	case off == 0 && o.unit.Same(c.unit):
		o.size = max(o.size, c.src+c.size-o.src)
	case o.unit.Embeds(off, c.unit, c.size/c.unit.Size):
	case c.src == o.src && c.unit.Embeds(0, o.unit, o.size/o.unit.Size):
		*o = c // a struct and its only field sort in either order
	default:
		return false
	}
	return true
}
