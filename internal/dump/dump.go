// Package dump prints a pool's objects from its stored types alone, as JSON or as
// a Graphviz picture; docs/inspecting.md has the format. Objects are listed side
// by side, so it recurses only as deep as a type does.
package dump

import (
	"fmt"
	"iter"
	"maps"
	"slices"

	"example.com/rpcool/internal/class"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/reach"
	"example.com/rpcool/internal/shape"
	"example.com/rpcool/internal/window"
)

// Options say what to print.
type Options struct {
	Name     string               // the pool's
	Root     string               // if set, only what this root reaches
	Pools    map[mem.Range]string // the names of others
	Progress func(doneBytes, totalBytes int64)
}

// Dump is a pool that is ready to be printed.
type Dump struct {
	*reach.Graph
	opts    Options
	shapes  []*shape.Type // by type
	reached *reach.Set
	// used has, by run and slot, how many of an object's bytes references cover, if it has room for several values.
	used map[uintptr][]uintptr
}

// New checks an image that has passed Verify and will not change, so that damage
// is found before anything is printed.
func New(image *puddle.Image, opts Options) (*Dump, error) {
	elsewhere := []mem.Range{{Base: window.Base, Size: image.Base - window.Base}, {Base: image.End(), Size: window.End - image.End()}}
	if _, _, err := image.Check(elsewhere); err != nil {
		return nil, err
	}
	g, err := reach.Read(image)
	if err != nil {
		return nil, err
	}
	if r := g.Roots[opts.Root]; r != nil {
		g.Roots = map[string]*puddle.Root{opts.Root: r}
	} else if opts.Root != "" {
		return nil, errs.NotFound.Errorf("the pool %q has no root %q; `rpcool pool info` lists its roots", opts.Name, opts.Root)
	}
	d := &Dump{Graph: g, opts: opts, shapes: make([]*shape.Type, len(g.Types)), used: map[uintptr][]uintptr{}}
	for id, t := range g.Types[1:] {
		s, err := shape.Parse(t.Schema)
		if err == nil && s.Size != t.Size {
			err = fmt.Errorf("it describes %d bytes, not %d", s.Size, t.Size)
		}
		if d.shapes[id+1] = s; err != nil {
			return nil, errs.Damaged.Errorf("the schema of the type %.100q: %w", t.Name, err)
		}
	}
	if d.reached, err = g.Reached(g.Roots); err != nil {
		return nil, err
	}
	for _, r := range g.Roots {
		if t, err := shape.Parse(r.Schema); err == nil { // or its whole slot is printed
			d.cover(mem.Range{Base: g.Base + uintptr(r.Off), Size: t.Size})
		}
	}
	for s := range g.Objects() {
		if err := g.Targets(s, d.cover); err != nil {
			return nil, err
		}
	}
	return d, nil
}

func (d *Dump) cover(target mem.Range) {
	s, ok := d.Object(target.Base)
	if !ok || s.Size < 2*d.Types[s.Head.Type()].Size {
		return
	}
	used := d.used[s.Run]
	if used == nil {
		used = make([]uintptr, s.Head.Slots())
		d.used[s.Run] = used
	}
	used[s.Index()] = max(used[s.Index()], target.End()-d.Base-s.Off)
}

// count returns how many values an object has. That is not stored, and the end
// of its slot may hold anything. So it leaves out what may be rounding, unless a
// reference covers that, or none covers any of the object.
func (d *Dump) count(s puddle.Slot) uintptr {
	size, used := d.Types[s.Head.Type()].Size, d.used[s.Run]
	if used == nil || used[s.Index()] == 0 {
		return s.Size / size
	}
	var smaller uintptr // the next smaller slot
	if s.Head.Kind() == puddle.Large {
		smaller = s.Size - mem.PageBytes
	} else if s.Head.Count() > 0 {
		smaller = class.Shapes[s.Head.Count()-1].SlotBytes
	}
	return min(max(smaller, used[s.Index()]-1)/size+1, s.Size/size)
}

// objects yields those to print, by address.
func (d *Dump) objects() iter.Seq[puddle.Slot] {
	return func(yield func(puddle.Slot) bool) {
		done, total := int64(0), d.Usage().ObjectBytes
		for s := range d.Objects() {
			if s.Head.Type() == 0 {
				continue
			}
			if (d.opts.Root == "" || d.reached.Has(s.Off)) && !yield(s) {
				return
			}
			if done += int64(s.Size); d.opts.Progress != nil {
				d.opts.Progress(done, total)
			}
		}
	}
}

func (d *Dump) rootNames() []string { return slices.Sorted(maps.Keys(d.Roots)) }

// poolAt returns the name of the other pool that holds addr, or "".
func (d *Dump) poolAt(addr uintptr) string {
	for r, name := range d.opts.Pools {
		if r.Holds(addr, 1) {
			return name
		}
	}
	return ""
}
