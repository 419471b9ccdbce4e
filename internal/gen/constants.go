package gen

import (
	"go/constant"
	"go/types"
	"math"
)

// enumerator is an exported constant of a named integer type that the headers have.
type enumerator struct {
	ident string
	of    *record
	value constant.Value
}

func (p *plan) findConstants(global scope) {
	for _, r := range p.aliases {
		pkg := p.origins[r.Type].(*types.Named).Obj().Pkg()
		for _, name := range pkg.Scope().Names() {
			c, ok := pkg.Scope().Lookup(name).(*types.Const)
			if ok && c.Exported() && c.Val().Kind() == constant.Int && types.Identical(c.Type(), p.origins[r.Type]) {
				p.constants = append(p.constants, enumerator{global.take(name), r, c.Val()})
			}
		}
	}
}

func (e enumerator) literal() string {
	switch n, signed := constant.Int64Val(e.value); {
	case !signed:
		return e.value.ExactString() + "u"
	case n == math.MinInt64: // C has no negative literals
		return "-9223372036854775807 - 1"
	}
	return e.value.ExactString()
}

// writeCConstants uses an enum where it can, since only that can label a case.
func (p *plan) writeCConstants() {
	for _, c := range p.constants {
		if n, ok := constant.Int64Val(c.value); ok && n == int64(int32(n)) {
			p.printf("enum { %s = %d };\n", join(p.prefix, c.ident), n)
		} else {
			p.printf("RPCOOL_CONST %s %s = %s;\n", p.cType(c.of.Type), join(p.prefix, c.ident), c.literal())
		}
	}
}
