package gen

import (
	"fmt"
	"reflect"
	"strings"

	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/shape"
)

// leaves has C's name for each type that holds no other, and C++'s if that differs.
var leaves = map[reflect.Kind]struct{ c, cxx string }{
	reflect.Bool: {c: "bool"}, reflect.Float32: {c: "float"}, reflect.Float64: {c: "double"},
	reflect.Int8: {c: "int8_t"}, reflect.Int16: {c: "int16_t"}, reflect.Int32: {c: "int32_t"}, reflect.Int64: {c: "int64_t"},
	reflect.Uint8: {c: "uint8_t"}, reflect.Uint16: {c: "uint16_t"}, reflect.Uint32: {c: "uint32_t"}, reflect.Uint64: {c: "uint64_t"},
	reflect.Complex64: {c: "rpcool_complex64"}, reflect.Complex128: {c: "rpcool_complex128"},
	reflect.Int: {"int64_t", "::rpcool::Int"}, reflect.Uint: {"uint64_t", "::rpcool::Uint"},
	reflect.Uintptr: {"uintptr_t", "::rpcool::Uintptr"}, reflect.String: {"rpcool_string", "::rpcool::String"},
}

// cName is the C name of a record, or of what goes with it.
func (p *plan) cName(t *shape.Type, suffix string) string {
	return join(p.prefix, join(p.records[t].ident, suffix))
}

func (r *record) isStructInC() bool { return r.members != nil || r.Kind == reflect.Slice }

// cType names t. An array is in a struct here, since C cannot point to one of an incomplete type.
func (p *plan) cType(t *shape.Type) string {
	if r := p.records[t]; r != nil && r.isStructInC() {
		return "struct " + p.cName(t, "")
	} else if t.Kind == reflect.Pointer {
		return p.cType(t.Elem) + " const *"
	}
	return leaves[t.Kind].c
}

func (p *plan) cMember(m member) string {
	t, bounds := m.t, ""
	if m.size == 0 {
		return ""
	}
	for ; t.Kind == reflect.Array && (m.bare || !isCyclic(t)); t, m.bare = t.Elem, false {
		bounds += fmt.Sprintf("[%d]", t.Len)
	}
	name := p.cType(t)
	if m.bare {
		name = p.cType(t.Elem) + " const *"
	}
	return strings.Replace(name+" "+m.ident+bounds, "* "+m.ident, "*"+m.ident, 1)
}

func (p *plan) writeC() []byte {
	return p.file("h", "#include <rpcool.h>", func() {
		p.printf("\n")
		for _, r := range p.order {
			if r.isStructInC() {
				p.printf("typedef struct %[1]s %[1]s;\n", p.cName(r.Type, ""))
			}
		}
		for _, r := range p.order {
			if r.isStructInC() {
				p.writeCStruct(r)
			}
		}
		p.writeCConstants()
		p.printf("\n// Descriptions, from which the library lays each type out.\n")
		for _, r := range p.order {
			p.writeDescription(r)
		}
		for _, r := range p.order {
			if r.key != nil {
				p.writeFind(r)
			}
		}
		p.writeAPI()
	})
}

func (p *plan) writeCStruct(r *record) {
	name := p.cName(r.Type, "")
	p.printf("\nstruct %s {\n", name)
	members := r.members
	switch {
	case r.Size == 0:
		p.printf("\tuint8_t nothing; // Go's has no bytes: never store one\n")
	case r.Kind == reflect.Slice:
		p.printf("\t%s const *data;\n\tint64_t len, cap;\n", p.cType(r.Elem))
		members = nil
	default:
		p.writeMembers(r, p.cMember)
	}
	p.printf("};\n")
	p.writeAssertions(r, name, members)
}

func (p *plan) writeDescription(r *record) {
	s := r.Schema()
	p.printf("RPCOOL_CONST rpcool_part %s[] = {\n", p.cName(r.Type, "parts"))
	for _, part := range s {
		p.printf("\t{%s, %s, %s, %d},\n", literal(strings.ToValidUTF8(part.Owner[:min(len(part.Owner), maxOwnerBytes)], "")),
			literal(part.Field), literal(part.Shape), part.Index)
	}
	p.printf("};\nRPCOOL_CONST rpcool_type %s = {RPCOOL_SCHEMA, %d, RPCOOL_NULL, %s, %d, %#016xu};\n",
		p.cName(r.Type, "type"), len(s), p.cName(r.Type, "parts"), r.Size, s.Fingerprint())
}

// maxOwnerBytes is the longest string that C promises to take. An owner is only for messages.
const maxOwnerBytes = 4095

// writeFind writes the pieces of a heap.Map's key, in the order that package heap hashes them.
func (p *plan) writeFind(r *record) {
	var runs, texts []string
	unit := r.key.Unit
	for i := uintptr(0); i < r.key.Count && unit.Size > 0; i++ {
		for _, run := range unit.Runs {
			runs = append(runs, fmt.Sprintf("{%d, %d}", i*unit.Size+run.Off, run.Size))
		}
		for _, ref := range unit.Refs {
			if ref.Kind == layout.String {
				texts = append(texts, fmt.Sprintf("{%d, 0}", i*unit.Size+ref.Off))
			}
		}
	}
	entry, pieces := r.entry(), "RPCOOL_NULL"
	if runs = append(runs, texts...); len(runs) > 0 {
		pieces = p.cName(r.Type, "pieces")
		p.printf("\nRPCOOL_CONST rpcool_piece %s[] = {%s};", pieces, strings.Join(runs, ", "))
	}
	key := entry.Fields[1]
	p.printf("\nRPCOOL_CONST rpcool_key %s = {%s, %d, %d, %d};\n", p.cName(r.Type, "key"), pieces, len(runs), key.Off, entry.Size)
	keyType := p.cType(key.Type)
	if keyType == "" { // an array, which needs no struct here
		keyType = "void"
	}
	p.printf("RPCOOL_INLINE const %[1]s *%[2]s(const %[3]s *m, const %[4]s *key) {\n"+
		"\treturn RPCOOL_CAST(const %[1]s *, rpcool_map_find(&%[5]s, m->entries.data, m->entries.len, m->seed, key));\n}\n",
		p.cType(entry), p.cName(r.Type, "find"), p.cType(r.Type), keyType, p.cName(r.Type, "key"))
}

func (p *plan) writeAPI() {
	p.printf("\n")
	var roots, methods []string
	for _, r := range p.roots {
		roots = append(roots, "&"+join(p.prefix, r.ident))
		p.printf("RPCOOL_CONST rpcool_root %s = {%s, &%s};\n", join(p.prefix, r.ident), literal(r.name), p.cName(r.t, "type"))
	}
	for _, m := range p.methods {
		methods = append(methods, "&"+join(p.prefix, m.ident))
		p.printf("RPCOOL_CONST rpcool_method %s = {%s, &%s, &%s};\n", join(p.prefix, m.ident), literal(m.name), p.cName(m.in, "type"), p.cName(m.out, "type"))
	}
	list := func(kind string, items []string) string {
		if len(items) == 0 {
			return "RPCOOL_NULL, 0"
		}
		name := join(p.prefix, "api_"+kind+"s")
		p.printf("RPCOOL_CONST rpcool_%s_ref %s[] = {%s};\n", kind, name, strings.Join(items, ", "))
		return fmt.Sprint(name, ", ", len(items))
	}
	p.printf("RPCOOL_CONST rpcool_api %s = {%s, %s};\n", join(p.prefix, "api"), list("root", roots), list("method", methods))
}
