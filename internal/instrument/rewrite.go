package instrument

import (
	"bytes"
	"fmt"
	"go/ast"
	"go/token"
	"go/types"
	"go/version"
	"hash/fnv"
	"maps"
	"path/filepath"
	"slices"
	"strings"
)

// rewriter rewrites one file.
type rewriter struct {
	*program
	pkg  *types.Package
	info *types.Info
	file *token.File
	src  []byte

	prefix        string // starts every new name; the file does not contain it
	fams          string // the name of the import, and a dot
	names         int
	origins       map[*types.Var][]ast.Expr // see findOrigins
	swapped       map[ast.Node]string       // nodes whose text is already decided
	calledMethods map[ast.Expr]bool         // selectors that are no method values
	labels        map[types.Object]string   // for break and continue, where a label has moved
	locals        *strings.Builder          // declarations for the start of the current block
	helpers       map[string]string         // declarations for the end of the file, by name
}

// rewriteFile returns the new text of a file, or nil if it needs no marks.
func (p *program) rewriteFile(pkg *types.Package, info *types.Info, f *ast.File, src []byte) []byte {
	r := &rewriter{
		program: p, pkg: pkg, info: info, file: p.fset.File(f.Package), src: src,
		swapped: map[ast.Node]string{}, labels: map[types.Object]string{}, helpers: map[string]string{}, calledMethods: map[ast.Expr]bool{},
	}
	hash := fnv.New32a()
	hash.Write([]byte(filepath.Base(r.file.Name())))
	for r.prefix = fmt.Sprintf("_rpcool%x", hash.Sum32()); bytes.Contains(src, []byte(r.prefix)); {
		r.prefix += "x"
	}
	r.fams = r.prefix + "."
	r.findOrigins(f)

	var body strings.Builder
	from := f.Name.End()
	for _, decl := range f.Decls {
		r.locals = new(strings.Builder)
		text := r.text(decl)
		body.WriteString(r.source(from, decl.Pos()) + r.locals.String() + text)
		from = decl.End()
	}
	if !strings.Contains(body.String(), r.prefix) {
		return nil
	}
	head := string(src[:r.file.Offset(f.Name.End())])
	if v := info.FileVersions[f]; v != "" && version.Compare(v, "go1.18") < 0 {
		head = withGenerics(head)
	}
	out := fmt.Sprintf("%s; import %s %q%s%s%s\n", head, r.prefix, famsPath, r.at(f.Name.End()), &body, src[r.file.Offset(from):])
	for _, name := range slices.Sorted(maps.Keys(r.helpers)) {
		out += r.helpers[name] + "\n"
	}
	return []byte(out)
}

// withGenerics raises a file's language to Go 1.21, which changes the meaning of no older program.
func withGenerics(head string) string {
	lines := strings.Split(strings.TrimPrefix(head, "\ufeff"), "\n")
	for i, line := range lines {
		if constraint, ok := strings.CutPrefix(line, "//go:build "); ok {
			lines[i] = "//go:build (" + strings.TrimSpace(constraint) + ") && go1.21"
			return strings.Join(lines, "\n")
		}
	}
	return "//go:build go1.21\n\n" + strings.Join(lines, "\n")
}

func (r *rewriter) source(from, to token.Pos) string {
	return string(r.src[r.file.Offset(from):r.file.Offset(to)])
}

// at returns a directive that gives the next character a position.
func (r *rewriter) at(pos token.Pos) string {
	p := r.file.Position(pos)
	return fmt.Sprintf(" /*line :%d:%d*/", p.Line, max(p.Column, 1))
}

func (r *rewriter) newName() string {
	r.names++
	return fmt.Sprintf("%s_%d", r.prefix, r.names)
}

// declare adds a variable to the start of the block, where no goto can jump over it.
func (r *rewriter) declare(rest string) string {
	name := r.newName()
	fmt.Fprintf(r.locals, "var %s %s; ", name, rest)
	return name
}

// text returns the new text of n, which may be put anywhere.
func (r *rewriter) text(n ast.Node) string {
	if s, ok := r.replace(n); ok {
		return r.at(n.Pos()) + s
	}
	return r.inside(n)
}

// inside is text for a node that stays as it is, but for its parts.
func (r *rewriter) inside(n ast.Node) string { return r.between(n, n.Pos(), n.End()) }

// between is inside for a stretch of n, which cuts none of its children.
func (r *rewriter) between(n ast.Node, from, to token.Pos) string {
	if e, ok := n.(ast.Expr); ok && r.info.Types[e].Value != nil {
		return r.at(from) + r.source(from, to)
	}
	var out strings.Builder
	out.WriteString(r.at(from))
	ast.Inspect(n, func(part ast.Node) bool {
		if part == nil || part == n {
			return true
		}
		if e, ok := part.(ast.Expr); ok && r.info.Types[e].Value != nil {
			return false // nothing in a constant runs
		}
		if part.End() <= from || part.Pos() >= to {
			return false
		}
		s, ok := r.replace(part)
		if ok {
			out.WriteString(r.source(from, part.Pos()) + s + r.at(part.End()))
			from = part.End()
		}
		return !ok
	})
	return out.String() + r.source(from, to)
}

// replace returns the text that takes the place of n, if any does.
func (r *rewriter) replace(n ast.Node) (string, bool) {
	if s, ok := r.swapped[n]; ok {
		return s, true
	}
	switch n := n.(type) {
	case *ast.BlockStmt:
		if len(n.List) > 0 && !isClause(n.List[0]) {
			return "{" + r.block(func() string { return r.between(n, n.Lbrace+1, n.End()) }), true
		}
	case *ast.CaseClause:
		return r.between(n, n.Pos(), n.Colon+1) + r.block(func() string { return r.between(n, n.Colon+1, n.End()) }), true
	case *ast.CommClause:
		return r.commClause(n), true
	case *ast.AssignStmt, *ast.IncDecStmt, *ast.ExprStmt:
		if r.expands(n.(ast.Stmt)) {
			return r.expand(n.(ast.Stmt)), true
		}
	case *ast.LabeledStmt:
		return r.labeled(n)
	case *ast.BranchStmt:
		if label := r.labels[r.info.Uses[n.Label]]; label != "" && n.Tok != token.GOTO {
			return n.Tok.String() + " " + label, true
		}
	case *ast.IfStmt, *ast.SwitchStmt, *ast.TypeSwitchStmt, *ast.ForStmt:
		return r.header(n.(ast.Stmt), func() string { return "" })
	case *ast.RangeStmt:
		return r.rangeLoop(n)
	case *ast.DeferStmt:
		return r.deferred(n), true
	case *ast.GoStmt:
		return r.spawned(n), true
	case *ast.CallExpr:
		if c := r.planCall(n); c != nil && c.results > 0 {
			return r.callExpr(c), true
		}
		r.called(n)
	case *ast.SelectorExpr:
		return r.methodValue(n)
	}
	return "", false
}

func isClause(s ast.Stmt) bool {
	switch s.(type) {
	case *ast.CaseClause, *ast.CommClause:
		return true
	}
	return false
}

// block returns some statements, after the variables that they declare.
func (r *rewriter) block(statements func() string) string {
	outer := r.locals
	defer func() { r.locals = outer }()
	r.locals = new(strings.Builder)
	text := statements()
	return r.locals.String() + text
}
