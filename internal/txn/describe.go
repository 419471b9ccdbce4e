package txn

import (
	"fmt"
	"reflect"

	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/shape"
)

// describe names the field that holds the byte at off, from the stored types.
func (p *Pool) describe(off uintptr) string {
	s, _ := p.Locate(off)
	name := "memory of no object"
	if t, err := p.typeOf(s.Head.Type()); s.Size > 0 && err == nil {
		index, within := (off-s.Off)/t.Size, (off-s.Off)%t.Size
		if name = t.Name; name == layout.Text.Name() { // a []byte has that stored type too
			name = "uint8"
		}
		if index > 0 {
			name = fmt.Sprintf("[]%s[%d]", name, index)
		}
		if laid, err := shape.Parse(t.Schema); err == nil {
			path, rest := fieldPath(laid, within)
			name, off = name+path, off-rest
		}
	}
	return fmt.Sprintf("%s, at %#x in the pool %q,", name, p.Base+off, p.Name)
}

// fieldPath returns the innermost part of a t that holds the byte at off, and the byte's offset in it.
func fieldPath(t *shape.Type, off uintptr) (path string, rest uintptr) {
	if t.Kind == reflect.Array && t.Size > 0 {
		path, rest = fieldPath(t.Elem, off%t.Elem.Size)
		return fmt.Sprintf("[%d]%s", off/t.Elem.Size, path), rest
	}
	for _, f := range t.Fields {
		if off-f.Off < f.Type.Size {
			path, rest = fieldPath(f.Type, off-f.Off)
			return "." + f.Name + path, rest
		}
	}
	return "", off
}
