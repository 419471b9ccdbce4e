package instrument

import (
	"go/ast"
	"go/token"
	"go/types"
	"slices"

	"example.com/rpcool/internal/source"
)

func basicInfo(t types.Type) types.BasicInfo {
	if b, ok := source.Core(t).(*types.Basic); ok {
		return b.Info()
	}
	return 0
}

func isPointer(t types.Type) bool {
	_, ok := source.Core(t).(*types.Pointer)
	return ok
}

// storable reports whether a value of t may be free of Go pointers.
func storable(t types.Type) bool {
	switch t := source.Core(t).(type) {
	case nil:
		return true
	case *types.Basic:
		return t.Info()&(types.IsNumeric|types.IsBoolean) != 0
	case *types.Array:
		return t.Len() == 0 || storable(t.Elem())
	case *types.Struct:
		for field := range t.Fields() {
			if !storable(field.Type()) {
				return false
			}
		}
		return true
	}
	return false
}

// embedded returns the fields that a selector goes through without naming them.
func (r *rewriter) embedded(e *ast.SelectorExpr) (way []*types.Var) {
	sel := r.info.Selections[e]
	t := sel.Recv()
	for _, i := range sel.Index()[:len(sel.Index())-1] {
		if isPointer(t) {
			t = source.Target(t)
		}
		field := source.Core(t).(*types.Struct).Field(i)
		way, t = append(way, field), field.Type()
	}
	return way
}

// spell returns the selectors for some fields, as far as this package can name them.
func (r *rewriter) spell(way []*types.Var) (path string, whole bool) {
	for _, field := range way {
		if !field.Exported() && field.Pkg() != r.pkg {
			return path, false
		}
		path += "." + field.Name()
	}
	return path, true
}

// inFile reports whether a place may be in a file.
func (r *rewriter) inFile(place ast.Expr) bool {
	switch e := ast.Unparen(place).(type) {
	case *ast.StarExpr:
		return r.refersToFile(e.X)
	case *ast.IndexExpr:
		switch source.Core(r.info.TypeOf(e.X)).(type) {
		case nil: // arrays, slices or pointers, by a type parameter
			return storable(r.info.TypeOf(e))
		case *types.Array:
			return r.inFile(e.X)
		}
		return r.refersToFile(e.X)
	case *ast.SelectorExpr:
		return r.info.Selections[e] != nil && r.holderInFile(e)
	}
	return false
}

// holderInFile is inFile for the value that has a selector's field or method.
func (r *rewriter) holderInFile(e *ast.SelectorExpr) bool {
	for _, field := range slices.Backward(r.embedded(e)) {
		if isPointer(field.Type()) {
			return storable(source.Target(field.Type()))
		}
	}
	if isPointer(r.info.TypeOf(e.X)) {
		return r.refersToFile(e.X)
	}
	return r.inFile(e.X)
}

// refersToFile reports whether e is a pointer or a slice that may lead into a file.
func (r *rewriter) refersToFile(e ast.Expr) bool {
	t := source.Target(r.info.TypeOf(e))
	return t != nil && storable(t) && !r.goMemory(e, map[*types.Var]bool{})
}

// goMemory reports whether a pointer or a slice is sure to be nil, or to lead to Go's own memory.
func (r *rewriter) goMemory(e ast.Expr, assumed map[*types.Var]bool) bool {
	switch e := ast.Unparen(e).(type) {
	case *ast.CompositeLit:
		return true
	case *ast.UnaryExpr:
		return e.Op == token.AND && r.goPlace(e.X, assumed)
	case *ast.SliceExpr:
		if _, ok := source.Core(r.info.TypeOf(e.X)).(*types.Array); ok {
			return r.goPlace(e.X, assumed)
		}
		return r.goMemory(e.X, assumed)
	case *ast.CallExpr:
		if b, ok := r.named(e.Fun).(*types.Builtin); ok {
			return b.Name() == "make" || b.Name() == "new" || b.Name() == "append" && r.goMemory(e.Args[0], assumed)
		}
		return r.info.Types[e.Fun].IsType() && (basicInfo(r.info.TypeOf(e.Args[0]))&types.IsString != 0 || r.goMemory(e.Args[0], assumed))
	case *ast.Ident:
		v, _ := r.info.Uses[e].(*types.Var)
		origins, known := r.origins[v]
		if !known || assumed[v] {
			return known || r.info.Types[e].IsNil()
		}
		assumed[v] = true
		return !slices.ContainsFunc(origins, func(e ast.Expr) bool { return e == nil || !r.goMemory(e, assumed) })
	}
	return false
}

// goPlace is goMemory for the address of a place.
func (r *rewriter) goPlace(place ast.Expr, assumed map[*types.Var]bool) bool {
	var whole ast.Expr
	switch e := ast.Unparen(place).(type) {
	case *ast.Ident, *ast.CompositeLit:
		return true
	case *ast.IndexExpr:
		whole = e.X
	case *ast.SelectorExpr:
		if r.info.Selections[e] == nil {
			return true
		}
		if slices.ContainsFunc(r.embedded(e), func(f *types.Var) bool { return isPointer(f.Type()) }) {
			return false
		}
		whole = e.X
	default:
		return false
	}
	switch t := source.Core(r.info.TypeOf(whole)).(type) {
	case *types.Array, *types.Struct:
		return !storable(t) || r.goPlace(whole, assumed)
	case *types.Pointer, *types.Slice:
		return !storable(source.Target(t)) || r.goMemory(whole, assumed)
	}
	return false
}

// findOrigins lists all that is ever assigned to each local variable that a
// statement declares. A nil stands for what cannot be told.
func (r *rewriter) findOrigins(f *ast.File) {
	r.origins = map[*types.Var][]ast.Expr{}
	note := func(place, value ast.Expr) {
		if id, ok := ast.Unparen(place).(*ast.Ident); ok {
			v, _ := r.info.ObjectOf(id).(*types.Var)
			if _, known := r.origins[v]; known || v != nil && r.info.Defs[id] != nil && v.Parent() != r.pkg.Scope() {
				r.origins[v] = append(r.origins[v], value)
			}
		}
	}
	nth := func(values []ast.Expr, i, of int) ast.Expr {
		if len(values) != of {
			return nil
		}
		return values[i]
	}
	ast.Inspect(f, func(n ast.Node) bool {
		switch n := n.(type) {
		case *ast.AssignStmt:
			for i, place := range n.Lhs {
				note(place, nth(n.Rhs, i, len(n.Lhs)))
			}
		case *ast.ValueSpec:
			for i, id := range n.Names {
				if v, ok := r.info.Defs[id].(*types.Var); ok && n.Values == nil && v.Parent() != r.pkg.Scope() {
					r.origins[v] = nil
				} else {
					note(id, nth(n.Values, i, len(n.Names)))
				}
			}
		case *ast.RangeStmt:
			note(n.Key, nil)
			note(n.Value, nil)
		case *ast.UnaryExpr:
			if n.Op == token.AND {
				note(n.X, nil)
			}
		case *ast.SelectorExpr: // a method may take the variable's address
			if m := r.method(n); m != nil && isPointer(m.Signature().Recv().Type()) && !isPointer(r.info.TypeOf(n.X)) {
				note(n.X, nil)
			}
		}
		return true
	})
}

// named returns what e names, without any type arguments, or nil.
func (r *rewriter) named(e ast.Expr) types.Object {
	switch e := ast.Unparen(e).(type) {
	case *ast.Ident:
		return r.info.Uses[e]
	case *ast.SelectorExpr:
		return r.info.Uses[e.Sel]
	case *ast.IndexExpr:
		if f, ok := r.named(e.X).(*types.Func); ok {
			return f
		}
	case *ast.IndexListExpr:
		return r.named(e.X)
	}
	return nil
}

// method returns the method that e selects from a value, or nil.
func (r *rewriter) method(e ast.Expr) *types.Func {
	if e, ok := ast.Unparen(e).(*ast.SelectorExpr); ok {
		if sel := r.info.Selections[e]; sel != nil && sel.Kind() == types.MethodVal {
			return sel.Obj().(*types.Func)
		}
	}
	return nil
}
