// Package foreign gives a layout to a type that this program was not built with,
// so that it can be allocated, copied and sent as the Go type would be.
//
// Package layout still places everything: it is given a stand-in, a reflected type
// whose references all lead to bytes, and each is then given its true target.
package foreign

import (
	"reflect"
	"strconv"
	"sync"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/shape"
)

// MaxParts bounds a schema: the fields of all the structs that one type reaches.
const MaxParts = 1 << 16

// known has one layout for each fingerprint, so that a walk can compare types by address.
var known = struct {
	mu    sync.Mutex
	types map[uint64]*layout.Type
}{types: map[uint64]*layout.Type{}}

// Of returns the layout of the type that s describes.
func Of(s layout.Schema) (*layout.Type, error) {
	if len(s) > MaxParts {
		return nil, errs.Limit.Errorf("%.100q reaches %d fields, and the limit is %d", s[0], len(s), MaxParts)
	}
	root, err := shape.Parse(s)
	if err != nil {
		return nil, errs.Unshareable.Errorf("%w", err)
	}
	known.mu.Lock()
	defer known.mu.Unlock()
	b := builder{map[*shape.Type]*layout.Type{}, map[uint64]*layout.Type{}, map[*shape.Type]reflect.Type{}}
	t, err := b.build(root)
	if err != nil {
		return nil, err
	}
	for fingerprint, t := range b.made {
		known.types[fingerprint] = t
	}
	return t, nil
}

type builder struct {
	seen     map[*shape.Type]*layout.Type
	made     map[uint64]*layout.Type // known only once all are whole
	standIns map[*shape.Type]reflect.Type
}

func (b *builder) build(node *shape.Type) (t *layout.Type, err error) {
	if t = b.seen[node]; t != nil {
		return t, nil
	}
	s := node.Schema()
	fingerprint := s.Fingerprint()
	if t = known.types[fingerprint]; t == nil {
		t = b.made[fingerprint]
	}
	if b.seen[node] = t; t != nil {
		return t, nil
	}
	standIn, err := layout.Of(b.standIn(node))
	if err != nil { // a stand-in can only be too large
		return nil, errs.Unshareable.Errorf("%s has more than %d fields and array elements; use a slice for the large array", node.Label(), layout.MaxParts)
	}
	t = layout.Declare(s, standIn)
	b.seen[node], b.made[fingerprint] = t, t

	if unit := node; unit.Kind == reflect.Array {
		for unit.Kind == reflect.Array {
			unit = unit.Elem
		}
		t.Unit, err = b.build(unit)
		return t, err
	}
	for i := 0; i < len(t.Refs) && err == nil; i++ {
		ref := &t.Refs[i]
		field, path := referenceAt(node, ref.Off)
		if ref.Field = node.Label() + path; ref.Kind != layout.String {
			ref.Elem, err = b.build(field.Elem)
		}
	}
	return t, err
}

func referenceAt(t *shape.Type, off uintptr) (_ *shape.Type, path string) {
	for {
		switch t.Kind {
		case reflect.Array:
			t, off, path = t.Elem, off%t.Elem.Size, path+"[]"
		case reflect.Struct:
			for _, f := range t.Fields {
				if off-f.Off < f.Type.Size {
					t, off, path = f.Type, off-f.Off, path+"."+f.Name
					break
				}
			}
		default:
			return t, path
		}
	}
}

var leaves = func() map[reflect.Kind]reflect.Type {
	all := map[reflect.Kind]reflect.Type{}
	for rt := range reflect.TypeFor[func(bool, int, int8, int16, int32, int64, uint, uint8, uint16, uint32, uint64, uintptr,
		float32, float64, complex64, complex128, string, *byte, []byte)]().Ins() {
		all[rt.Kind()] = rt
	}
	return all
}()

func (b *builder) standIn(node *shape.Type) reflect.Type {
	rt := b.standIns[node]
	switch {
	case rt != nil:
	case node.Kind == reflect.Array:
		rt = reflect.ArrayOf(int(node.Len), b.standIn(node.Elem))
	case node.Kind == reflect.Struct:
		fields := make([]reflect.StructField, len(node.Fields))
		for i, f := range node.Fields {
			fields[i] = reflect.StructField{Name: "F" + strconv.Itoa(i), Type: b.standIn(f.Type)}
		}
		rt = reflect.StructOf(fields)
	default:
		rt = leaves[node.Kind]
	}
	b.standIns[node] = rt
	return rt
}
