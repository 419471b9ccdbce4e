package shape

import (
	"fmt"
	"reflect"
	"strings"

	"example.com/rpcool/internal/layout"
)

// Schema undoes Parse, for any node of a graph. It gives what package layout
// does for the Go type.
func (t *Type) Schema() layout.Schema {
	numbers := map[*Type]int{}
	var structs []*Type
	text := func(t *Type) string {
		return t.spell(func(end *Type) string {
			if numbers[end] == 0 {
				structs = append(structs, end)
				numbers[end] = len(structs)
			}
			return fmt.Sprint("struct#", numbers[end])
		})
	}
	s := layout.Schema{{Owner: t.Label(), Shape: text(t)}}
	for i := 0; i < len(structs); i++ {
		for _, f := range structs[i].Fields {
			s = append(s, layout.Part{Owner: structs[i].Label(), Field: f.Name, Shape: text(f.Type), Index: i + 1})
		}
	}
	return s
}

// Label names t in messages. It is never empty.
func (t *Type) Label() string {
	switch {
	case t.Name != "":
		return t.Name
	case t.Kind == reflect.Struct:
		return "struct"
	}
	return t.spell((*Type).Label)
}

// spell writes pointers, slices and arrays down to what ends them.
func (t *Type) spell(structure func(*Type) string) string {
	var b strings.Builder
	for depths := map[*Type]int{}; ; t = t.Elem {
		if depth, ok := depths[t]; ok {
			return fmt.Sprintf("%sself#%d", &b, depth)
		}
		depths[t] = len(depths)
		switch t.Kind {
		case reflect.Pointer:
			b.WriteString("*")
		case reflect.Slice:
			b.WriteString("[]")
		case reflect.Array:
			fmt.Fprintf(&b, "[%d]", t.Len)
		case reflect.Struct:
			return b.String() + structure(t)
		default:
			return b.String() + t.Kind.String()
		}
	}
}
