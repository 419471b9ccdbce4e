package export

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"reflect"
	"strings"

	"example.com/rpcool/internal/class"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/shape"
	"example.com/rpcool/internal/window"
)

// A program follows pointers by its own types, and compares only a root's schema
// with them. So an export is safe if each pointer map is that of its schema, and
// each root and reference leads to values of the type that its schema names.

// Limits of the catalogs of one export, together.
const (
	maxCatalogBytes = 64 << 20
	maxRefs         = 4 * layout.MaxParts // in one value of each type
	maxLinks        = 2 << 20             // pointers, slices and arrays in the schemas
	maxWasted       = 4 << 20             // see shape.Matcher
)

// stored is a type of a pool.
type stored struct {
	*shape.Type
	name string
	refs []reference
}

type reference struct {
	puddle.Ref
	elem *shape.Type
	// fits is the latest type whose values were found to be elem's.
	fits *stored
	// For a pointer: the slots of the latest full superblock of those that it led to, and their size.
	slots     mem.Range
	slotBytes uint32
}

// asBefore reports whether the reference at a place in memory is a pointer that is nil, or leads to one of slots.
func (r *reference) asBefore(at uintptr) bool {
	addr := *mem.At[uintptr](at)
	off := addr - r.slots.Base
	return off < r.slots.Size && uint32(off)%r.slotBytes == 0 || addr == 0 && r.Kind == layout.Pointer
}

type verifier struct {
	all     []*arrival
	policy  Policy
	matcher shape.Matcher
	refs    uint64
	links   int
}

func verify(ctx context.Context, all []*arrival, policy Policy) error {
	var catalog uintptr
	for _, a := range all {
		for chunk := range a.image.Puddles() {
			for run, head := range a.image.Runs(chunk) {
				if head.Type() == 0 {
					catalog += a.image.Used(run, head) * puddle.SlotOf(run, head, 0).Size
				}
			}
		}
	}
	if catalog > maxCatalogBytes {
		return errs.Limit.Errorf("the export's types and roots take %d bytes, and may take %d", catalog, maxCatalogBytes)
	}
	v := &verifier{all: all, policy: policy}
	for _, a := range all {
		if err := v.readTypes(a); err != nil {
			return a.within(err)
		}
	}
	for _, a := range all {
		if err := v.checkRoots(a); err != nil {
			return a.within(err)
		}
		for chunk := range a.image.Puddles() {
			if err := ctx.Err(); err != nil {
				return err
			}
			if err := v.checkPuddle(a, chunk); err != nil {
				return a.within(err)
			}
		}
	}
	return nil
}

var refKinds = map[reflect.Kind]layout.RefKind{reflect.Pointer: layout.Pointer, reflect.String: layout.String, reflect.Slice: layout.Slice}

// parse bounds the memory of all the schemas, in which one byte may stand for a type.
func (v *verifier) parse(what, name string, schema layout.Schema) (*shape.Type, error) {
	for _, part := range schema {
		v.links += strings.Count(part.Shape, "*") + strings.Count(part.Shape, "[")
	}
	if v.links > maxLinks {
		return nil, errs.Limit.Errorf("its types and roots name more than %d pointers, slices and arrays", maxLinks)
	}
	t, err := shape.Parse(schema)
	if err != nil {
		return nil, errs.Damaged.Errorf("the %s %.100q: %w", what, name, err)
	}
	return t, nil
}

func (v *verifier) readTypes(a *arrival) error {
	if err := a.image.Verify(a.image.Size); err != nil {
		return err
	}
	types, err := a.image.ReadTypes(puddle.Types{})
	if err != nil {
		return err
	}
	a.types = make([]stored, len(types.ByID))
	for _, t := range types.ByID[1:] {
		for _, s := range t.Series {
			if v.refs += s.Count; v.refs > maxRefs {
				return errs.Limit.Errorf("its types have more than %d references among them", maxRefs)
			}
		}
		s := &a.types[t.ID]
		if s.Type, err = v.parse("type", t.Name, t.Schema); err != nil {
			return err
		}
		s.name = t.Name
		refs, agrees := t.Refs(), s.Size == t.Size
		for off, want := range s.Refs() {
			if agrees = agrees && len(s.refs) < len(refs); agrees {
				r := refs[len(s.refs)]
				agrees = r.Off == off && r.Kind == refKinds[want.Kind] && r.ElemSize == uint64(want.Elem.Size) && r.ElemAlign == uint64(want.Elem.Align)
				s.refs = append(s.refs, reference{Ref: r, elem: want.Elem})
			}
			if !agrees {
				break
			}
		}
		if !agrees || len(s.refs) != len(refs) {
			return errs.Damaged.Errorf("the pointer map of the type %.100q is not that of its fields", t.Name)
		}
	}
	return nil
}

func (v *verifier) checkRoots(a *arrival) (err error) {
	seen := map[string]bool{}
	listErr := a.image.RootsSince(a.image.Locate, 0, func(record uint64, r *puddle.Root) {
		var t *shape.Type
		if err == nil { // the daemon reads the records that no longer count, too
			t, err = v.parse("root", r.Name, r.Schema)
		}
		if err == nil && !seen[r.Name] {
			seen[r.Name], err = true, v.checkRoot(a, uintptr(record), r, t)
		}
	})
	return cmp.Or(err, listErr)
}

func (v *verifier) checkRoot(a *arrival, record uintptr, r *puddle.Root, t *shape.Type) error {
	if t.Size == 0 || r.Off >= a.Size || r.Off%uint64(t.Align) != 0 {
		return errs.Damaged.Errorf("the root %.100q is empty, or is not in the pool", r.Name)
	}
	why := v.checkTarget(a, &reference{elem: t}, mem.Range{Base: a.image.Base + uintptr(r.Off), Size: t.Size})
	if why == nil {
		return nil
	}
	if v.policy.ClearBadPointers {
		// No object will ever be at 0, so asking for the root stays an error.
		r.Off = 0
		cleared, err := puddle.Record(r, *mem.At[uint64](a.image.Mem + record + 8))
		if s, _ := a.image.Locate(record); err == nil && uintptr(len(cleared)) <= s.Size {
			return v.mend(a, record, cleared)
		}
	}
	return errs.Damaged.Errorf("the root %.100q %w", r.Name, why)
}

// mend replaces what held a bad pointer. Only so does the work go on after a mismatch of types.
func (v *verifier) mend(a *arrival, off uintptr, b []byte) error {
	if v.matcher.Wasted > maxWasted {
		return errs.Limit.Errorf("its bad pointers confuse too many types to be cleared")
	}
	return a.file.Write(b, int64(off))
}

func (v *verifier) checkPuddle(a *arrival, chunk uintptr) error {
	for s := range a.image.ObjectsIn(chunk) {
		t := &a.types[s.Head.Type()]
		for value := s.Off; len(t.refs) > 0 && value+t.Size <= s.Off+s.Size; value += t.Size {
			for i := range t.refs {
				ref := &t.refs[i]
				off := value + ref.Off
				if ref.asBefore(a.image.Mem + off) {
					continue
				}
				target, err := ref.Target(a.image.Mem + off)
				switch {
				case err != nil || target.Base == 0:
				case target.Size > 0 || !window.Contains(target.Base):
					err = v.checkTarget(a, ref, target)
				case target.Base != window.Empty && !v.live(target.Base): // a nil check would read it
					if err := a.file.Write(binary.LittleEndian.AppendUint64(nil, uint64(window.Empty)), int64(off)); err != nil {
						return err
					}
				}
				if err == nil {
					continue
				}
				if !v.policy.ClearBadPointers {
					return errs.Damaged.Errorf("byte %d: %.200s %w; if the original had this pointer too, an import that clears bad pointers saves the rest", off, ref.Field, err)
				}
				if err := v.mend(a, off, make([]byte, ref.End()-ref.Off)); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (v *verifier) poolAt(addr uintptr) *arrival {
	for _, a := range v.all {
		if a.image.Holds(addr, 1) {
			return a
		}
	}
	return nil
}

func (v *verifier) live(addr uintptr) (live bool) {
	if a := v.poolAt(addr); a != nil {
		_, live = a.image.Locate(addr - a.image.Base)
	}
	return live
}

// checkTarget returns why a reference of the pool from may not lead to target.
func (v *verifier) checkTarget(from *arrival, ref *reference, target mem.Range) error {
	a := from
	if !a.image.Holds(target.Base, 1) {
		if a = v.poolAt(target.Base); a == nil {
			return fmt.Errorf("points to %#x, which is in none of the export's pools", target.Base)
		}
		if from.SelfContained {
			return fmt.Errorf("points into %.300q, though its own pool is self-contained", a.Name)
		}
	}
	off := target.Base - a.image.Base
	s, live := a.image.Locate(off)
	if err := s.Admit(live, off, target.Size); err != nil {
		return err
	}
	t := &a.types[s.Head.Type()]
	if off -= s.Off; off == 0 && ref.fits == t {
		if ref.Kind == layout.Pointer && s.Head.Kind() == puddle.Block && s.Head.Full() {
			ref.slots, ref.slotBytes = mem.Range{Base: a.image.Base + s.Run + class.BitmapBytes, Size: s.Head.Slots() * s.Size}, uint32(s.Size)
		}
		return nil
	}
	if t.Flat && ref.elem.Flat {
		return nil
	}
	if !v.matcher.Embeds(t.Type, s.Size/t.Size*t.Size, off, ref.elem, target.Size) {
		return fmt.Errorf("points to byte %d of a %.100s, where there is no value of its type", off, t.name)
	}
	if off == 0 && t.Size == ref.elem.Size {
		ref.fits = t
	}
	return nil
}
