package instrument

import (
	"fmt"
	"go/ast"
	"go/token"
	"go/types"
	"slices"
	"strings"

	"example.com/rpcool/internal/source"
)

// expands reports whether a simple statement becomes several.
func (r *rewriter) expands(s ast.Stmt) bool {
	switch s := s.(type) {
	case *ast.AssignStmt:
		return s.Tok != token.DEFINE && slices.ContainsFunc(s.Lhs, r.inFile)
	case *ast.IncDecStmt:
		return r.inFile(s.X)
	case *ast.ExprStmt:
		if call, ok := ast.Unparen(s.X).(*ast.CallExpr); ok {
			c := r.planCall(call)
			return c != nil && c.results == 0
		}
	}
	return false
}

// expand returns the block that such a statement becomes.
func (r *rewriter) expand(s ast.Stmt) string {
	whole := func() string { return r.inside(s) }
	return "{" + r.block(func() string {
		switch s := s.(type) {
		case *ast.AssignStmt:
			return r.store(s.Lhs, s.Rhs, whole)
		case *ast.IncDecStmt:
			return r.store([]ast.Expr{s.X}, nil, whole)
		}
		c := r.planCall(ast.Unparen(s.(*ast.ExprStmt).X).(*ast.CallExpr))
		return r.callStatements(c)
	}) + "}"
}

// store returns an assignment and its marks. The assignment stays whole, so it
// panics as it did. Its places are first made to mean the same after it as before.
func (r *rewriter) store(left, right []ast.Expr, assignment func() string) string {
	settled := len(left) == 1 && r.settled(left[0]) && (right == nil || r.ordered(right[0]) == nil)
	out := r.hoistOrdered(left...)
	if !settled {
		out += r.hoistOrdered(right...)
	}
	marks := ""
	for _, e := range left {
		if r.inFile(e) {
			if !settled {
				out += r.freezePlace(e)
			}
			marks += fmt.Sprintf("; if %sInFile(&%s) { %[1]sMark(&%[2]s) }", r.fams, r.text(e))
		}
	}
	return out + assignment() + marks
}

// settled reports whether a store to place cannot change which place it is. The
// store holds no pointer, so it could only change an index.
func (r *rewriter) settled(place ast.Expr) bool {
	_, toVariable := ast.Unparen(place).(*ast.StarExpr)
	ok := true
	ast.Inspect(place, func(n ast.Node) bool {
		if index, is := n.(*ast.IndexExpr); is {
			_, isMap := source.Core(r.info.TypeOf(index.X)).(*types.Map)
			ok = ok && !toVariable && !isMap
			ast.Inspect(index.Index, func(n ast.Node) bool {
				switch n.(type) {
				case *ast.SelectorExpr, *ast.IndexExpr, *ast.StarExpr:
					ok = false
				}
				return ok
			})
		}
		return ok
	})
	return ok
}

// freezePlace hoists the last pointer or slice on the way to a pure place, and the indexes after it.
func (r *rewriter) freezePlace(place ast.Expr) string {
	switch e := ast.Unparen(place).(type) {
	case *ast.StarExpr:
		return r.freeze(e.X)
	case *ast.IndexExpr:
		switch source.Core(r.info.TypeOf(e.X)).(type) {
		case *types.Slice, *types.Pointer:
			return r.freeze(e.X) + r.freeze(e.Index)
		}
		return r.freezePlace(e.X) + r.freeze(e.Index)
	case *ast.SelectorExpr:
		if r.info.Selections[e] == nil {
			return ""
		}
		way := r.embedded(e)
		for i := len(way) - 1; i >= 0; i-- {
			if path, ok := r.spell(way[:i+1]); ok && isPointer(way[i].Type()) {
				rest, _ := r.spell(way[i+1:])
				name, base := r.newName(), r.text(e.X)
				r.swapped[e] = name + rest + "." + e.Sel.Name
				return name + " := " + base + path + "; "
			}
		}
		if isPointer(r.info.TypeOf(e.X)) {
			return r.freeze(e.X)
		}
		return r.freezePlace(e.X)
	}
	return ""
}

// header moves what expands out of the header of a statement. label is called
// afterwards, for what goes between a moved statement and the keyword.
func (r *rewriter) header(s ast.Stmt, label func() string) (string, bool) {
	init := initOf(s)
	loop, _ := s.(*ast.ForStmt)
	moves, first := r.expands(init), ""
	if moves {
		first = r.expand(init)
		r.swapped[init] = ""
	}
	var text string
	switch {
	case loop != nil && r.expands(loop.Post):
		// The last clause only leaves word for the top of the body, which is what runs next.
		again := r.declare("= 0 != 0")
		text = "for "
		if loop.Init != nil {
			text += r.text(loop.Init)
		}
		text += "; ; " + again + " = 0 == 0 { if " + again + " { " + again + " = 0 != 0; " + r.expand(loop.Post) + " }; "
		if loop.Cond != nil {
			text += "if !(" + r.text(loop.Cond) + ") { break }; "
		}
		text += r.text(loop.Body) + "}"
	case moves:
		text = r.inside(s)
	default:
		return "", false
	}
	if moves {
		text = "{" + first + "; " + label() + text + "}"
	}
	return text, true
}

func initOf(s ast.Stmt) ast.Stmt {
	switch s := s.(type) {
	case *ast.IfStmt:
		return s.Init
	case *ast.SwitchStmt:
		return s.Init
	case *ast.TypeSwitchStmt:
		return s.Init
	case *ast.ForStmt:
		return s.Init
	}
	return nil
}

// labeled splits the label of a statement that header puts in a block: goto
// needs it before the block, and break and continue within.
func (r *rewriter) labeled(s *ast.LabeledStmt) (string, bool) {
	label, breaks := r.info.Defs[s.Label], false
	if !r.expands(initOf(s.Stmt)) {
		return "", false
	}
	ast.Inspect(s.Stmt, func(n ast.Node) bool {
		if b, ok := n.(*ast.BranchStmt); ok && b.Tok != token.GOTO && b.Label != nil && r.info.Uses[b.Label] == label {
			breaks = true
		}
		return !breaks
	})
	if !breaks {
		return "", false
	}
	r.labels[label] = r.newName()
	text, _ := r.header(s.Stmt, func() string { return "if 0 != 0 { goto " + s.Label.Name + " }; " + r.labels[label] + ": " })
	return s.Label.Name + ": " + text, true
}

// receive returns temporaries that take some values, and statements that pass them on to left.
func (r *rewriter) receive(left []ast.Expr, commaOK bool) (temporaries, statements string) {
	var names []string
	for range left {
		names = append(names, r.newName())
	}
	temporaries = strings.Join(names, ", ")
	if commaOK && len(names) == 2 {
		names[1] = anyBool(names[1])
	}
	return temporaries, "{" + r.block(func() string {
		return r.store(left, nil, func() string {
			var places []string
			for _, e := range left {
				places = append(places, r.text(e))
			}
			return strings.Join(places, ", ") + " = " + strings.Join(names, ", ")
		})
	}) + "}; "
}

func (r *rewriter) rangeLoop(s *ast.RangeStmt) (string, bool) {
	left := []ast.Expr{s.Key}
	if blank, _ := s.Value.(*ast.Ident); s.Value != nil && (blank == nil || blank.Name != "_") {
		left = append(left, s.Value)
	}
	if s.Tok != token.ASSIGN || !slices.ContainsFunc(left, r.inFile) {
		return "", false
	}
	var names, first string
	if r.untyped(s.X) && basicInfo(r.info.TypeOf(s.X))&types.IsString == 0 && !types.IsInterface(r.info.TypeOf(s.Key)) {
		names = r.newName()
		first = r.fams + "Count(&" + r.text(s.Key) + ", " + names + "); "
	} else {
		names, first = r.receive(left, false)
	}
	return "for " + names + " := range " + r.text(s.X) + " {" + first + r.text(s.Body) + "}", true
}

func (r *rewriter) commClause(c *ast.CommClause) string {
	first := ""
	if s, ok := c.Comm.(*ast.AssignStmt); ok && r.expands(s) {
		var names string
		names, first = r.receive(s.Lhs, true)
		r.swapped[s] = names + " := " + r.text(s.Rhs[0])
	}
	return r.between(c, c.Pos(), c.Colon+1) + first + r.block(func() string { return r.between(c, c.Colon+1, c.End()) })
}
