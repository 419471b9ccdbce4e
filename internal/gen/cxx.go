package gen

import (
	"cmp"
	"fmt"
	"reflect"

	"example.com/rpcool/internal/shape"
)

// cxxType names t in full, so that no field can hide it.
func (p *plan) cxxType(t *shape.Type) string {
	if r := p.records[t]; r != nil && r.own {
		return "::go::" + p.prefix + "::" + r.ident
	}
	return p.cxxSpelled(t)
}

func (p *plan) cxxSpelled(t *shape.Type) string {
	switch t.Kind {
	case reflect.Pointer:
		return p.cxxType(t.Elem) + " const *"
	case reflect.Slice:
		return "::rpcool::Slice<" + p.cxxType(t.Elem) + ">"
	case reflect.Array:
		return fmt.Sprintf("::std::array<%s, %d>", p.cxxType(t.Elem), t.Len)
	}
	return cmp.Or(leaves[t.Kind].cxx, leaves[t.Kind].c)
}

func (p *plan) cxxMember(m member) string {
	name := p.cxxType(m.t)
	switch {
	case m.size == 0:
		return "static constexpr ::rpcool::Nothing " + m.ident + "{}"
	case m.bare:
		name = p.cxxSpelled(m.t)
	}
	if name[len(name)-1] != '*' {
		name += " "
	}
	return name + m.ident
}

// base returns the class of rpcool.hpp that stands for r.
func (p *plan) base(r *record) string {
	switch r.heap {
	case "Vector":
		return "Vector<" + p.cxxType(r.Fields[0].Type.Elem) + ">"
	case "Map":
		return fmt.Sprintf("Map<%s, %s, &::%s>", p.cxxType(r.entry().Fields[1].Type), p.cxxType(r.entry()), p.cName(r.Type, "key"))
	case "OrderedMap":
		node := r.Fields[0].Type.Elem
		item := node.Fields[1].Type.Elem
		return fmt.Sprintf("OrderedMap<%s, %s, %s>", p.cxxType(item.Fields[0].Type), p.cxxType(item), p.cxxType(node))
	}
	return r.heap
}

func (p *plan) writeCXX() []byte {
	return p.file("hpp", "#include <rpcool.hpp>\n\n#include \""+p.prefix+".h\"", func() {
		p.printf("\nnamespace go::%s {\n\n", p.prefix)
		for _, r := range p.order {
			if r.own {
				p.printf("struct %s;\n", r.ident)
			}
		}
		for _, r := range p.aliases {
			p.printf("using %s = %s;\n", r.ident, p.cxxSpelled(r.Type))
		}
		for _, c := range p.constants {
			p.printf("inline constexpr %[1]s %[2]s = static_cast<%[1]s>(%[3]s);\n", c.of.ident, c.ident, c.literal())
		}
		for _, r := range p.order {
			if r.own {
				p.writeCXXStruct(r)
			}
		}
		p.printf("\n")
		for _, r := range p.roots {
			p.printf("inline constexpr ::rpcool::Root<%s> %s{&::%s};\n", p.cxxType(r.t), r.ident, join(p.prefix, r.ident))
		}
		for _, m := range p.methods {
			p.printf("inline constexpr ::rpcool::Method<%s, %s> %s{&::%s};\n", p.cxxType(m.in), p.cxxType(m.out), m.ident, join(p.prefix, m.ident))
		}
		p.printf("inline constexpr const ::rpcool_api &api = ::%s;\n\n} // namespace go::%s\n", join(p.prefix, "api"), p.prefix)
	})
}

func (p *plan) writeCXXStruct(r *record) {
	if r.heap != "" {
		p.printf("\nstruct %s : ::rpcool::%s {};\n", r.ident, p.base(r))
		p.writeAssertions(r, r.ident, nil)
	} else {
		p.printf("\nstruct %s {\n", r.ident)
		p.writeMembers(r, p.cxxMember)
		p.printf("};\n")
		p.writeAssertions(r, r.ident, r.members)
	}
	p.printf("constexpr const ::rpcool_type &rpcool_type_of(const %s *) { return ::%s; }\n", r.ident, p.cName(r.Type, "type"))
}
