// Package shape lays a type out again from its stored schema, as Go does on
// amd64, for work on a pool without the program that wrote it. A schema may hold
// anything: time and memory are linear in its length.
package shape

import (
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"

	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
)

// Limits of a type.
const (
	MaxDepth = 200 // of structs and arrays within each other
	maxBytes = 1 << 48
)

// Type is a node of a type's graph, which pointers and slices may make cyclic.
type Type struct {
	Kind        reflect.Kind
	Name        string // of a struct that has fields
	Size, Align uintptr
	Flat        bool    // it holds no reference
	Elem        *Type   // of a pointer, slice, array or string
	Len         uintptr // of an array
	Fields      []Field // by offset

	unit  *Type   // what it is one or more of, without the structs and arrays that only wrap that
	refs  []Field // the fields that are not flat
	depth int     // 0 until it is laid out, and -1 meanwhile
}

// Field is a field of a struct.
type Field struct {
	Name string
	Off  uintptr
	Type *Type
}

// basics are the types that a shape may end with, by name.
var basics = func() map[string]*Type {
	all := map[string]*Type{}
	for rt := range reflect.TypeOf(func(bool, int, int8, int16, int32, int64, uint, uint8, uint16, uint32, uint64, uintptr,
		float32, float64, complex64, complex128, string) {
	}).Ins() {
		t := &Type{Kind: rt.Kind(), Size: rt.Size(), Align: uintptr(rt.Align()), Flat: rt.Kind() != reflect.String, depth: 1}
		t.unit, all[rt.Kind().String()] = t, t
	}
	all["string"].Elem = all["uint8"]
	return all
}()

// Parse returns the type that s describes.
func Parse(s layout.Schema) (*Type, error) {
	if len(s) == 0 || s[0].Index != 0 {
		return nil, errors.New("the schema does not start with its type")
	}
	var p parser
	var root *Type
	for i, part := range s {
		if i > 0 && (part.Index < max(s[i-1].Index, 1) || part.Index > len(p.structs)) {
			return nil, fmt.Errorf("the field %.100q is out of order", part)
		}
		if strings.ContainsAny(part.Field, " \n") { // it could give the schema another's fingerprint
			return nil, fmt.Errorf("%.100q is no field's name", part.Field)
		}
		t, err := p.shape(part.Shape)
		if err != nil {
			return nil, fmt.Errorf("%.100q has the shape %.100q, which %w", part, part.Shape, err)
		}
		if i == 0 {
			root = t
			continue
		}
		owner := p.structs[part.Index-1]
		owner.Name, owner.Fields = part.Owner, append(owner.Fields, Field{Name: part.Field, Type: t})
	}
	for _, t := range p.all {
		if err := t.place(MaxDepth); err != nil {
			return nil, fmt.Errorf("%.100q reaches a type that %w", s[0], err)
		}
	}
	return root, nil
}

type parser struct{ structs, all []*Type }

var errShape = errors.New("is malformed")

func (p *parser) add(t *Type) *Type {
	p.all = append(p.all, t)
	return t
}

func (p *parser) shape(text string) (first *Type, err error) {
	var chain []*Type
	for next := &first; ; {
		t := new(Type)
		length, rest, closed := strings.Cut(text[:min(len(text), 24)], "]")
		switch {
		case strings.HasPrefix(text, "*"):
			t.Kind, text = reflect.Pointer, text[1:]
		case strings.HasPrefix(text, "[]"):
			t.Kind, text = reflect.Slice, text[2:]
		case strings.HasPrefix(text, "[") && closed:
			n, err := strconv.ParseUint(length[1:], 10, 63)
			if err != nil {
				return nil, errShape
			}
			t.Kind, t.Len, text = reflect.Array, uintptr(n), text[min(len(text), 24)-len(rest):]
		default:
			*next, err = p.last(text, chain)
			return first, err
		}
		if chain = append(chain, p.add(t)); len(chain) > MaxDepth {
			return nil, errShape
		}
		*next, next = t, &t.Elem
	}
}

// last returns the type that ends a shape, after the pointers, slices and arrays in chain.
func (p *parser) last(text string, chain []*Type) (*Type, error) {
	kind, digits, _ := strings.Cut(text, "#")
	n, err := strconv.Atoi(digits)
	switch {
	case basics[text] != nil:
		return basics[text], nil
	case err != nil || n < 0:
	case kind == "self" && n < len(chain):
		return chain[n], nil
	case kind == "struct" && n > 0 && n <= len(p.structs)+1:
		if n > len(p.structs) {
			p.structs = append(p.structs, p.add(&Type{Kind: reflect.Struct}))
		}
		return p.structs[n-1], nil
	}
	return nil, errShape
}

var (
	errDeep  = fmt.Errorf("holds itself, or nests more than %d deep", MaxDepth)
	errLarge = errors.New("is too large")
)

// place works out t's size, and those of what it holds, to the given depth.
func (t *Type) place(room int) (err error) {
	if t.depth == 0 && room > 0 {
		t.depth, t.unit, t.Align = -1, t, 8
		switch t.Kind {
		case reflect.Pointer:
			t.Size, t.depth = 8, 1
		case reflect.Slice:
			t.Size, t.depth = 24, 1
		case reflect.Array:
			err = t.placeArray(room)
		default:
			err = t.placeStruct(room)
		}
	}
	if err == nil && (t.depth <= 0 || t.depth > room) {
		return errDeep
	}
	return err
}

func (t *Type) placeArray(room int) error {
	e := t.Elem
	if err := e.place(room - 1); err != nil {
		return err
	}
	if e.Size > 0 && t.Len > maxBytes/e.Size {
		return errLarge
	}
	t.Size, t.Align, t.Flat, t.unit, t.depth = t.Len*e.Size, e.Align, e.Flat || t.Len == 0, e.unit, e.depth+1
	if t.Size == 0 {
		t.unit = t
	}
	return nil
}

func (t *Type) placeStruct(room int) error {
	t.Align, t.Flat = 1, true
	depth := 1
	for i := range t.Fields {
		f := &t.Fields[i]
		if err := f.Type.place(room - 1); err != nil {
			return err
		}
		f.Off = mem.AlignUp(t.Size, f.Type.Align)
		if t.Size = f.Off + f.Type.Size; t.Size > maxBytes {
			return errLarge
		}
		t.Align, t.Flat, depth = max(t.Align, f.Type.Align), t.Flat && f.Type.Flat, max(depth, f.Type.depth+1)
	}
	if t.Size > 0 && t.Fields[len(t.Fields)-1].Type.Size == 0 { // so that a pointer to that field stays in its struct
		t.Size++
	}
	t.Size, t.depth = mem.AlignUp(t.Size, t.Align), depth
	for _, f := range t.Fields {
		if f.Type.Size == t.Size && t.Size > 0 {
			t.unit = f.Type.unit
		}
		if !f.Type.Flat {
			t.refs = append(t.refs, f)
		}
	}
	return nil
}
