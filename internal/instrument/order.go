package instrument

import (
	"go/ast"
	"go/token"
	"go/types"
	"strings"
)

// ordered returns the outermost ordered expressions in e, in order.
func (r *rewriter) ordered(e ast.Expr) (list []ast.Expr) {
	ast.Inspect(e, func(n ast.Node) bool {
		e, ok := n.(ast.Expr)
		if tv := r.info.Types[e]; !ok || tv.Value != nil || tv.IsType() {
			return false
		}
		is := false
		switch e := e.(type) {
		case *ast.FuncLit:
			return false
		case *ast.CallExpr:
			is = !r.info.Types[e.Fun].IsType()
		case *ast.UnaryExpr:
			is = e.Op == token.ARROW
		case *ast.BinaryExpr:
			is = e.Op == token.LAND || e.Op == token.LOR
		case *ast.SliceExpr, *ast.TypeAssertExpr:
			is = true
		}
		if is {
			list = append(list, e)
		}
		return !is
	})
	return list
}

// acts reports whether evaluating e may change a variable.
func (r *rewriter) acts(e ast.Expr) (found bool) {
	ast.Inspect(e, func(n ast.Node) bool {
		switch n := n.(type) {
		case *ast.FuncLit:
			return false
		case *ast.UnaryExpr:
			found = found || n.Op == token.ARROW
		case *ast.CallExpr:
			tv := r.info.Types[n.Fun]
			found = found || !tv.IsType() && (!tv.IsBuiltin() || !r.effectOf(n.Fun).none)
		}
		return !found
	})
	return found
}

// untyped reports whether e takes its type from its place.
func (r *rewriter) untyped(e ast.Expr) bool {
	switch e := ast.Unparen(e).(type) {
	case *ast.BasicLit:
		return true
	case *ast.Ident:
		c, ok := r.info.Uses[e].(*types.Const)
		return ok && basicInfo(c.Type())&types.IsUntyped != 0
	case *ast.SelectorExpr:
		return r.untyped(e.Sel)
	case *ast.UnaryExpr:
		return r.untyped(e.X)
	case *ast.BinaryExpr:
		if e.Op.Precedence() == token.EQL.Precedence() {
			return true
		}
		return r.untyped(e.X) && (e.Op == token.SHL || e.Op == token.SHR || r.untyped(e.Y))
	}
	return false
}

// anyBool returns a bool's value, untyped.
func anyBool(text string) string { return "(" + text + " == (0 == 0))" }

// hoist returns a statement that evaluates e, whose text is a temporary from then on.
func (r *rewriter) hoist(e ast.Expr) string {
	text, names := r.text(e), []string{r.newName()}
	tuple, _ := r.info.TypeOf(e).(*types.Tuple)
	for len(names) < tuple.Len() {
		names = append(names, r.newName())
	}
	statement := strings.Join(names, ", ") + " := " + text + "; "
	if _, isCall := e.(*ast.CallExpr); !isCall && tuple != nil || r.untyped(e) && basicInfo(r.info.TypeOf(e))&types.IsBoolean != 0 {
		names[len(names)-1] = anyBool(names[len(names)-1])
	}
	r.swapped[e] = strings.Join(names, ", ")
	return statement
}

// hoistOrdered leaves the expressions pure.
func (r *rewriter) hoistOrdered(list ...ast.Expr) (statements string) {
	for _, whole := range list {
		for _, e := range r.ordered(whole) {
			statements += r.hoist(e)
			if e == ast.Unparen(whole) {
				r.swapped[whole] = r.swapped[e] // a list cannot be in parentheses
			}
		}
	}
	return statements
}

// freeze hoists what varies in a pure expression, so that it has its present value later.
func (r *rewriter) freeze(e ast.Expr) string {
	e = ast.Unparen(e)
	_, isFunc := r.named(e).(*types.Func)
	if _, done := r.swapped[e]; done || r.info.Types[e].Value != nil || r.info.Types[e].IsNil() || isFunc && r.method(e) == nil {
		return ""
	}
	if r.untyped(e) {
		switch e := e.(type) {
		case *ast.UnaryExpr:
			return r.freeze(e.X)
		case *ast.BinaryExpr:
			return r.freeze(e.X) + r.freeze(e.Y)
		}
	}
	return r.hoist(e)
}
