package puddle

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"hash/crc32"
	"math"
	"slices"
	"sync"

	"github.com/vmihailenco/msgpack/v5"

	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/pack"
)

// A record is an object of type 0: a checksum of the rest and the payload's
// length, 4 bytes each, the offset of the next older record, and msgpack.
const (
	recordHeaderBytes = 16
	maxRecordBytes    = 16 << 20
	// minElementBytes is less than the names of the fields of a schema's or a pointer map's element.
	minElementBytes = 24

	// MaxTypes is the most types that a pool can have.
	MaxTypes = math.MaxUint16
)

// Type is a unit type as a pool stores it. An object is as many of its values
// as fit in the slot; those that were not asked for hold no reference.
type Type struct {
	ID     TypeID
	Name   string
	Size   uintptr `msgpack:"-"`
	Bytes  uint64  // Size, as it is stored
	Schema layout.Schema
	Series []Series // the pointer map

	expand      sync.Once
	refs        []Ref
	fingerprint uint64
	record      uint64 // its offset
}

// Series is Count references of one field, Stride bytes apart.
type Series struct {
	Off, Count, Stride  uint64
	Kind                layout.RefKind
	ElemSize, ElemAlign uint64
	Field               string
}

// Ref is one reference in a value.
type Ref struct {
	Off uintptr
	*Series
}

// End returns the offset after the reference.
func (r Ref) End() uintptr { return r.Off + 8*(uintptr(r.Kind)+1) }

// Describe returns the stored form of a unit type.
func Describe(id TypeID, unit *layout.Type) *Type {
	t := &Type{ID: id, Name: unit.Name(), Size: unit.Size, Bytes: uint64(unit.Size), Schema: unit.Schema()}
	type field struct {
		name string
		kind layout.RefKind
		elem *layout.Type
	}
	latest := map[field]int{}
	for _, r := range unit.Refs {
		off, f := uint64(r.Off), field{r.Field, r.Kind, r.Elem}
		if i, ok := latest[f]; ok {
			s := &t.Series[i]
			if s.Count == 1 {
				s.Stride = off - s.Off
			}
			if s.Off+s.Count*s.Stride == off {
				s.Count++
				continue
			}
		}
		latest[f] = len(t.Series)
		t.Series = append(t.Series, Series{off, 1, 8, r.Kind, uint64(r.Elem.Size), uint64(r.Elem.Align), r.Field})
	}
	return t
}

// Fingerprint is that of the Go types with this layout.
func (t *Type) Fingerprint() uint64 { return t.fingerprint }

// Refs returns the references in a value, in order.
func (t *Type) Refs() []Ref {
	t.expand.Do(func() {
		for i := range t.Series {
			s := &t.Series[i]
			for n := range s.Count {
				t.refs = append(t.refs, Ref{uintptr(s.Off + n*s.Stride), s})
			}
		}
		slices.SortFunc(t.refs, func(a, b Ref) int { return cmp.Compare(a.Off, b.Off) })
	})
	return t.refs
}

// sound reports whether t's references lie within a value of a possible size.
func (t *Type) sound() bool {
	room := t.Bytes / 8
	for i := range t.Series {
		s := &t.Series[i]
		if s.Kind > layout.Slice || s.Count-1 >= room || s.Off > t.Bytes || (s.Off|s.Stride)%8 != 0 || s.Stride == 0 ||
			s.Count-1 > t.Bytes/s.Stride || (Ref{uintptr(s.Off + (s.Count-1)*s.Stride), s}).End() > uintptr(t.Bytes) {
			return false
		}
		room -= s.Count
	}
	return t.Bytes > 0 && t.Bytes <= MaxBytes && len(t.Schema) > 0 && (len(t.Series) == 0 || t.Bytes%8 == 0)
}

// Root is a name's binding. The newest record for a name counts.
type Root struct {
	Name   string
	Type   string // its name, for people
	Schema layout.Schema
	Off    uint64 // of its object
}

// Record returns the record for v that goes before the one at next.
func Record[T Type | Root](v *T, next uint64) ([]byte, error) {
	payload, err := msgpack.Marshal(v)
	if err != nil {
		return nil, err
	}
	if len(payload) > maxRecordBytes {
		return nil, errTooLarge
	}
	b := binary.LittleEndian.AppendUint32(make([]byte, 4), uint32(len(payload)))
	b = append(binary.LittleEndian.AppendUint64(b, next), payload...)
	binary.LittleEndian.PutUint32(b, crc32.Checksum(b[4:], castagnoli))
	return b, nil
}

// Locator is Locate, perhaps as a running transaction sees the pool.
type Locator func(off uintptr) (_ Slot, live bool)

// records decodes a list, newest first, until it meets the record at stop.
func records[T Type | Root](m *Image, locate Locator, off, stop uint64, each func(off uint64, v *T) error) error {
	for seen := map[uint64]bool{}; off != stop; {
		s, live := locate(uintptr(off))
		if !live || s.Off != uintptr(off) || s.Head.Type() != 0 || s.Size < recordHeaderBytes || seen[off] {
			return damaged(uintptr(off), "the catalog leads here, but this is no record")
		}
		seen[off] = true
		b := mem.Bytes(m.Mem+s.Off, min(s.Size, recordHeaderBytes+maxRecordBytes))
		size := recordHeaderBytes + int(binary.LittleEndian.Uint32(b[4:]))
		b = bytes.Clone(b[:min(size, len(b))])
		v := new(T)
		if len(b) != size || binary.LittleEndian.Uint32(b) != crc32.Checksum(b[4:], castagnoli) || pack.UnmarshalDense(b[recordHeaderBytes:], v, minElementBytes) != nil {
			return damaged(s.Off, "a record of the catalog fails its checksum")
		}
		if err := each(off, v); err != nil {
			return err
		}
		off = binary.LittleEndian.Uint64(b[8:])
	}
	return nil
}

// Types is a pool's types, as far as they were read.
type Types struct{ ByID []*Type }

// RecordType stands for type 0.
var RecordType = &Type{Name: "the catalog", Size: 1}

// ReadTypes returns known with the types that were added since. It leaves known as it is.
func (m *Image) ReadTypes(known Types) (Types, error) {
	all := Types{slices.Clip(known.ByID)}
	if len(all.ByID) == 0 {
		all.ByID = []*Type{RecordType}
	}
	var added []*Type
	err := records(m, m.Locate, m.Anchor().Types.Value(), all.ByID[len(all.ByID)-1].record, func(off uint64, t *Type) error {
		if t.Size = uintptr(t.Bytes); !t.sound() {
			return damaged(uintptr(off), "the pointer map of %.100q does not fit its type", t.Name)
		}
		t.record, t.fingerprint = off, t.Schema.Fingerprint()
		added = append(added, t)
		return nil
	})
	for _, t := range slices.Backward(added) {
		if int(t.ID) != len(all.ByID) && err == nil {
			err = damaged(AnchorOffset, "the catalog lacks type %d", len(all.ByID))
		}
		all.ByID = append(all.ByID, t)
	}
	return all, err
}

// Roots returns the pool's roots, by name.
func (m *Image) Roots(locate Locator) (map[string]*Root, error) {
	roots := map[string]*Root{}
	return roots, records(m, locate, m.Anchor().Roots.Value(), 0, func(_ uint64, r *Root) error {
		if roots[r.Name] == nil {
			roots[r.Name] = r
		}
		return nil
	})
}

// RootsSince calls each for the bindings that follow the record at stop, newest first.
func (m *Image) RootsSince(locate Locator, stop uint64, each func(record uint64, r *Root)) error {
	return records(m, locate, m.Anchor().Roots.Value(), stop, func(off uint64, r *Root) error {
		each(off, r)
		return nil
	})
}
