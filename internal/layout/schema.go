package layout

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"reflect"
	"strings"
)

// Schema describes a type and all that it reaches, so that another build can
// compare its own. Field names, order and kinds count; the names of types and
// packages, and struct tags, do not.
type Schema []Part

// Part is the type itself, or one field of a struct that it reaches.
type Part struct {
	Owner string // the struct's name, for messages only
	Field string // empty for the type itself
	Shape string // "[]*struct#2"; structs are numbered in order of appearance
	Index int    // the owner's number
}

// Schema returns t's description.
func (t *Type) Schema() Schema { return t.schema() }

// Fingerprint returns that of t's schema.
func (t *Type) Fingerprint() uint64 { return t.fingerprint() }

// Like returns a type that this program has laid out, with that size and
// fingerprint, or nil.
func Like(size uintptr, fingerprint uint64) *Type {
	known.mu.Lock()
	defer known.mu.Unlock()
	for _, t := range known.types {
		if t.Size == size && t.Fingerprint() == fingerprint {
			return t
		}
	}
	return nil
}

// Fingerprint is equal for schemas that Diff finds equal.
func (s Schema) Fingerprint() uint64 {
	h := sha256.New()
	for _, p := range s {
		h.Write(fmt.Appendf(nil, "%d %s %s\n", p.Index, p.Field, p.Shape))
	}
	return binary.LittleEndian.Uint64(h.Sum(nil))
}

// Diff names the first field in which s, "here", differs from the schema
// "there". It returns "" if there is none.
func (s Schema) Diff(there Schema) string {
	for i := range max(len(s), len(there)) {
		switch {
		case i >= len(there) || i < len(s) && s[i].Index < there[i].Index:
			return fmt.Sprintf("%v (%s) is here but not there", s[i], s[i].Shape)
		case i >= len(s) || s[i].Index > there[i].Index:
			return fmt.Sprintf("%v (%s) is there but not here", there[i], there[i].Shape)
		case s[i].Field != there[i].Field:
			return fmt.Sprintf("the same position has %v here and %v there", s[i], there[i])
		case s[i].Shape != there[i].Shape:
			return fmt.Sprintf("%v is %s here and %s there", s[i], s[i].Shape, there[i].Shape)
		}
	}
	return ""
}

func (p Part) String() string {
	if p.Field == "" {
		return p.Owner
	}
	return p.Owner + "." + p.Field
}

func describe(root reflect.Type) Schema {
	d := describer{numbers: map[reflect.Type]int{}}
	s := Schema{{Owner: typeName(root), Shape: d.shape(root)}}
	for i := 0; i < len(d.structs); i++ {
		rt := d.structs[i]
		for f := range rt.Fields() {
			s = append(s, Part{Owner: typeName(rt), Field: f.Name, Shape: d.shape(f.Type), Index: i + 1})
		}
	}
	return s
}

type describer struct {
	numbers map[reflect.Type]int
	structs []reflect.Type
}

func (d *describer) shape(rt reflect.Type) string {
	var b strings.Builder
	depths := map[reflect.Type]int{} // ends the likes of "type List []List"
	for ; ; rt = rt.Elem() {
		if depth, ok := depths[rt]; ok {
			return fmt.Sprintf("%sself#%d", &b, depth)
		}
		depths[rt] = len(depths)
		switch rt.Kind() {
		case reflect.Pointer:
			b.WriteString("*")
		case reflect.Slice:
			b.WriteString("[]")
		case reflect.Array:
			fmt.Fprintf(&b, "[%d]", rt.Len())
		case reflect.Struct:
			if d.numbers[rt] == 0 {
				d.structs = append(d.structs, rt)
				d.numbers[rt] = len(d.structs)
			}
			return fmt.Sprintf("%sstruct#%d", &b, d.numbers[rt])
		default:
			return b.String() + rt.Kind().String()
		}
	}
}
