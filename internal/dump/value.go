package dump

import (
	"encoding/binary"
	"fmt"
	"math"
	"reflect"
	"strconv"

	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/reach"
	"example.com/rpcool/internal/shape"
)

// value is a value of a type, at an offset. All its bytes are within one object.
type value struct {
	*shape.Type
	off uintptr
}

func (v value) field(i int) value { return value{v.Fields[i].Type, v.off + v.Fields[i].Off} }

// next returns the i'th value after v.
func (v value) next(i uintptr) value { return value{v.Type, v.off + i*v.Size} }

func (v value) isReference() bool {
	return v.Kind == reflect.Pointer || v.Kind == reflect.String || v.Kind == reflect.Slice
}

func load[T any](d *Dump, off uintptr) T { return *mem.At[T](d.Mem + off) }

// reference is what a pointer, a string or a slice holds.
type reference struct {
	mem.Range             // Size is 0 if it refers to no bytes
	len, cap  uintptr     // in elements
	object    puddle.Slot // Size is 0 if it leads to none in this pool
	first     value       // if it does
}

// follow checks a reference against the schema, which need not agree with the
// pointer map that Check went by.
func (d *Dump) follow(v value) (r reference, err error) {
	series := puddle.Series{Kind: layout.Pointer, ElemSize: uint64(v.Elem.Size), ElemAlign: uint64(v.Elem.Align)}
	r.len, r.cap = 1, 1
	switch v.Kind {
	case reflect.String:
		series.Kind, r.len, r.cap = layout.String, load[uintptr](d, v.off+8), load[uintptr](d, v.off+8)
	case reflect.Slice:
		series.Kind, r.len, r.cap = layout.Slice, load[uintptr](d, v.off+8), load[uintptr](d, v.off+16)
	}
	if r.Range, err = (puddle.Ref{Series: &series}).Target(d.Mem + v.off); err == nil && r.Size > 0 && d.Holds(r.Base, 1) {
		s, live := d.Locate(r.Base - d.Base)
		r.object, r.first, err = s, value{v.Elem, r.Base - d.Base}, s.Admit(live, r.Base-d.Base, r.Size)
	}
	if err != nil {
		return reference{}, reach.Damaged(v.off, "a "+v.Kind.String(), err)
	}
	return r, nil
}

func (r reference) local() bool { return r.object.Size > 0 }

func (d *Dump) bytes(off, n uintptr) []byte { return mem.Bytes(d.Mem+off, n) }

// maxExact is the largest integer that a reader with only float64 gets right.
const maxExact = 1<<53 - 1

// appendScalar appends a bool or a number as JSON. What a JSON number cannot be
// relied on for is a string.
func (d *Dump) appendScalar(b []byte, v value) []byte {
	var word [8]byte
	copy(word[:], d.bytes(v.off, v.Size))
	raw := binary.LittleEndian.Uint64(word[:])
	switch v.Kind {
	case reflect.Bool:
		return strconv.AppendBool(b, raw != 0)
	case reflect.Int, reflect.Int8, reflect.Int16, reflect.Int32, reflect.Int64:
		n := int64(raw<<(64-8*v.Size)) >> (64 - 8*v.Size)
		if n < -maxExact || n > maxExact {
			return fmt.Appendf(b, `"%d"`, n)
		}
		return strconv.AppendInt(b, n, 10)
	case reflect.Float32, reflect.Float64:
		return d.appendFloat(b, v.off, v.Size)
	case reflect.Complex64, reflect.Complex128:
		b = append(d.appendFloat(append(b, '['), v.off, v.Size/2), ',')
		return append(d.appendFloat(b, v.off+v.Size/2, v.Size/2), ']')
	}
	if raw > maxExact {
		return fmt.Appendf(b, `"%d"`, raw)
	}
	return strconv.AppendUint(b, raw, 10)
}

func (d *Dump) appendFloat(b []byte, off, size uintptr) []byte {
	f := float64(load[float32](d, off))
	if size == 8 {
		f = load[float64](d, off)
	}
	if math.IsNaN(f) || math.IsInf(f, 0) {
		return fmt.Appendf(b, `"%v"`, f)
	}
	return strconv.AppendFloat(b, f, 'g', -1, int(8*size))
}
