package gen

import (
	"bytes"
	"fmt"
	"go/types"
	"maps"
	"reflect"
	"slices"
	"strings"

	"example.com/rpcool/internal/foreign"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/shape"
	"example.com/rpcool/internal/source"
)

// abi is the RPCOOL_ABI that the headers are written for.
const abi = 1

// record is a type that has a name and a description in C.
type record struct {
	*shape.Type
	ident   string
	members []member     // nil if C spells the type out, as a number or a pointer
	own     bool         // C++ has a struct for it too
	heap    string       // its name, if it is one of the types that rpcool.hpp stands for
	key     *layout.Type // of a heap.Map
}

// member is a field, or padding.
type member struct {
	ident     string
	off, size uintptr
	align     uintptr     // if it needs more than its own
	t         *shape.Type // nil for padding
	bare      bool        // t is the record itself, to be spelled out
}

// plan is an api with its names given out.
type plan struct {
	*api
	prefix    string
	records   map[*shape.Type]*record
	order     []*record // each after those that it holds
	aliases   []*record
	constants []enumerator
	names     scope // all that a macro could clash with
	out       bytes.Buffer
}

func newPlan(a *api, prefix string) (*plan, error) {
	p := &plan{api: a, prefix: prefix, records: map[*shape.Type]*record{}, names: scope{prefix: true}}
	tops := slices.Clone(a.extra)
	for _, r := range a.roots {
		tops = append(tops, r.t)
	}
	for _, m := range a.methods {
		tops = append(tops, m.in, m.out)
	}
	for i := 0; i < len(tops); i++ {
		tops = p.add(tops[i], tops)
	}

	// Go's own names are given first, so that only made-up ones get a number.
	global := scope{"api": true, "api_roots": true, "api_methods": true}
	for _, t := range a.aliases(func(t *shape.Type) bool { return p.records[t] != nil && p.records[t].own }) {
		p.aliases = append(p.aliases, &record{Type: t})
	}
	for _, local := range []bool{true, false} {
		for _, r := range p.order {
			if p.isLocal(r.Type) == local {
				r.ident = global.take(p.label(r.Type), "type", "parts", "key", "pieces", "find")
			}
		}
		for _, r := range p.aliases {
			if same := p.records[r.Type]; p.isLocal(r.Type) == local && same != nil {
				r.ident = same.ident
			} else if p.isLocal(r.Type) == local {
				r.ident = global.take(p.label(r.Type))
			}
		}
		for i := 0; local && i < len(a.methods); i++ {
			m := &a.methods[i]
			if global[identifier(m.ident)] {
				m.ident += "_method"
			}
			m.ident = global.take(m.ident)
		}
		for i := 0; local && i < len(a.roots); i++ {
			a.roots[i].ident = global.take(a.roots[i].ident)
		}
	}
	p.findConstants(global)
	maps.Copy(p.names, global)
	for _, r := range p.order {
		if p.place(r); r.heap == "Map" {
			var err error
			if r.key, err = foreign.Of(r.entry().Fields[1].Type.Schema()); err != nil {
				return nil, err
			}
		}
	}
	return p, nil
}

// entry returns the type of a heap.Map's entries: a hash, a key and a value.
func (r *record) entry() *shape.Type { return r.Fields[0].Type.Elem }

// add gives t a record, after what it holds. What it points to goes on the list for later.
func (p *plan) add(t *shape.Type, later []*shape.Type) []*shape.Type {
	if p.records[t] != nil {
		return later
	}
	r := &record{Type: t, own: t.Kind == reflect.Struct || isCyclic(t)}
	p.records[t] = r
	switch pkg, name := source.Declaration(p.origins[t]); pkg + "." + name {
	case heapPath + ".Vector", heapPath + ".Map", heapPath + ".OrderedMap", heapPath + ".Time", pmPath + ".Mutex":
		r.heap = name
	}
	var hold func(t *shape.Type, bare bool)
	hold = func(t *shape.Type, bare bool) {
		switch {
		case !bare && (t.Kind == reflect.Struct || t.Kind == reflect.Slice || isCyclic(t)):
			later = p.add(t, later)
		case t.Kind == reflect.Array:
			hold(t.Elem, false)
		case t.Elem != nil:
			later = append(later, t.Elem)
		}
	}
	for _, f := range t.Fields {
		hold(f.Type, false)
	}
	hold(t, true)
	p.order = append(p.order, r)
	return later
}

// isCyclic reports whether t leads back to itself through no struct, as "type List []List" does.
func isCyclic(t *shape.Type) bool {
	seen := map[*shape.Type]bool{}
	for e := t.Elem; e != nil && !seen[e]; e = e.Elem {
		seen[e] = true
	}
	return seen[t] && t.Name != ""
}

func (p *plan) isLocal(t *shape.Type) bool {
	named, ok := p.origins[t].(*types.Named)
	for _, pkg := range p.packages {
		if ok && named.Obj().Pkg() == pkg.Types && named.TypeArgs() == nil {
			return true
		}
	}
	return false
}

// maxLabelBytes keeps the names of nested generic types readable.
const maxLabelBytes = 80

func (p *plan) label(t *shape.Type) string {
	text := types.TypeString(p.origins[t], func(*types.Package) string { return "" })
	if t.Kind == reflect.Struct && t.Name == "" {
		text = "struct"
		for _, f := range t.Fields {
			text += " " + f.Name
		}
	}
	if !p.isLocal(t) {
		text = strings.NewReplacer("[]", " slice ", "*", " ptr ").Replace(text)
		if t.Kind == reflect.Array && t.Name == "" {
			text = "array" + text
		}
		text = strings.ToValidUTF8(text[:min(len(text), maxLabelBytes)], "")
	}
	return text
}

// place gives r the members with which C lays it out as Go does.
func (p *plan) place(r *record) {
	fields := r.Fields
	if r.Kind != reflect.Struct {
		if !r.own && r.Kind != reflect.Array { // C spells it out, or it is a slice
			return
		}
		fields = []shape.Field{{Name: "value", Type: r.Type}}
	}
	local := scope{r.ident: true, join(p.prefix, r.ident): true}
	idents := make([]string, len(fields))
	for _, exact := range []bool{true, false} {
		for i, f := range fields {
			if (identifier(f.Name) == f.Name && f.Name != r.ident) == exact {
				idents[i] = local.take(f.Name)
			}
		}
	}
	end, align := uintptr(0), uintptr(1)
	pad := func(to, align uintptr) {
		if mem.AlignUp(end, align) != to {
			r.members = append(r.members, member{ident: local.take("padding"), off: end, size: to - end})
		}
	}
	r.members = []member{}
	for i, f := range fields {
		if f.Type.Size > 0 {
			pad(f.Off, f.Type.Align)
			end, align = f.Off+f.Type.Size, max(align, f.Type.Align)
		}
		r.members = append(r.members, member{ident: idents[i], off: f.Off, size: f.Type.Size, t: f.Type, bare: r.Kind != reflect.Struct})
	}
	pad(r.Size, r.Align)
	if first := slices.IndexFunc(r.members, func(m member) bool { return m.size > 0 }); first >= 0 && align < r.Align {
		r.members[first].align = r.Align // a field without bytes asks for it
	}
	maps.Copy(p.names, local)
}

func (p *plan) printf(format string, args ...any) { fmt.Fprintf(&p.out, format, args...) }

// file writes body between a header's opening and its end.
func (p *plan) file(extension, includes string, body func()) []byte {
	p.out = bytes.Buffer{}
	p.printf("%s//\n", Banner)
	for _, pkg := range p.packages {
		p.printf("// From %s.\n", literal(pkg.PkgPath))
	}
	p.printf("#ifndef RPCOOL_GEN_%[1]s\n#define RPCOOL_GEN_%[1]s\n\n%[2]s\n", join(p.prefix, extension), includes)
	p.printf("\n#if RPCOOL_ABI != %d\n#error \"this header is for another librpcool; run rpcool gen again\"\n#endif\n\n", abi)
	var hidden []string
	for _, name := range slices.Sorted(maps.Keys(p.names)) {
		// The system's macros are in capitals, or have an underscore.
		if name == strings.ToUpper(name) || slices.ContainsFunc(p.order, func(r *record) bool { return r.hasField(name) }) {
			hidden = append(hidden, name)
			p.printf("#pragma push_macro(\"%[1]s\")\n#undef %[1]s\n", name)
		}
	}
	body()
	p.printf("\n")
	for _, name := range hidden {
		p.printf("#pragma pop_macro(\"%s\")\n", name)
	}
	p.printf("#endif\n")
	return p.out.Bytes()
}

func (r *record) hasField(name string) bool {
	return strings.Contains(name, "_") && slices.ContainsFunc(r.Fields, func(f shape.Field) bool { return f.Name == name })
}

// writeMembers writes a struct's body. declare gives a member that is not padding, or "".
func (p *plan) writeMembers(r *record, declare func(member) string) {
	for _, m := range r.members {
		text := fmt.Sprintf("uint8_t %s[%d]", m.ident, m.size)
		if m.t != nil {
			text = declare(m)
		}
		if m.align != 0 {
			text = fmt.Sprintf("alignas(%d) %s", m.align, text)
		}
		if text != "" {
			p.printf("\t%s;\n", text)
		}
	}
}

// writeAssertions has the compiler check that it lays name out as Go does r.
func (p *plan) writeAssertions(r *record, name string, members []member) {
	if r.Size == 0 {
		return
	}
	p.printf("static_assert(sizeof(%[1]s) == %[2]d && alignof(%[1]s) == %[3]d, \"the size differs from Go's\");\n", name, r.Size, r.Align)
	for _, m := range members {
		if m.t != nil && m.size > 0 {
			p.printf("static_assert(offsetof(%s, %s) == %d, \"the offset differs from Go's\");\n", name, m.ident, m.off)
		}
	}
}
