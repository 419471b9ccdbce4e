package instrument

import (
	"fmt"
	"go/ast"
	"go/types"
	"slices"
	"strings"

	"example.com/rpcool/internal/source"
)

// call is a call of foreign code that may write to a file.
type call struct {
	*ast.CallExpr
	effect
	results  int
	operands []operand
	tuple    *types.Tuple // its arguments, if they are the results of another call
	lists    []ast.Expr   // arguments whose elements are pointers, slices or interfaces

	// Set by holding.
	early  []string // steps for before the call
	marks  []string // steps for after the call
	grown  string   // the span that the first result may extend
	copied string   // the span of copy's destination
}

// operand is an argument or a receiver that may be written.
type operand struct {
	expr       ast.Expr
	hold       string // the function of fams that keeps it in a span
	take, path string // what goes before and after expr, to make a receiver of it
	receiver   bool
}

// holdFor returns the function that keeps a value of t in a span, or "" if none can lead into a file.
func holdFor(t types.Type) string {
	switch u := source.Core(t).(type) {
	case nil, *types.Interface:
		return "HoldAny"
	case *types.Pointer:
		if storable(u.Elem()) {
			return "HoldPointer"
		}
	case *types.Slice:
		if storable(u.Elem()) {
			return "HoldSlice"
		}
	}
	return ""
}

func (r *rewriter) argument(e ast.Expr) (operand, bool) {
	hold := holdFor(r.info.TypeOf(e))
	return operand{expr: e, hold: hold}, !r.info.Types[e].IsNil() && (hold == "HoldAny" || hold != "" && r.refersToFile(e))
}

// receiver is argument for the value whose method fun selects.
func (r *rewriter) receiver(fun ast.Expr) (operand, bool) {
	method := r.method(fun)
	if method == nil {
		return operand{}, false
	}
	e := ast.Unparen(fun).(*ast.SelectorExpr)
	way := r.embedded(e)
	path, whole := r.spell(way)
	t := r.info.TypeOf(e.X)
	for _, field := range way[:strings.Count(path, ".")] {
		t = field.Type()
	}
	o := operand{expr: e.X, path: path, receiver: true, hold: holdFor(t)}
	switch wants := method.Signature().Recv().Type(); {
	case types.IsInterface(wants):
		return o, whole && o.hold == "HoldAny"
	case !isPointer(wants): // a copy, which only as a slice leads anywhere
		return o, whole && o.hold == "HoldSlice" && (path != "" || r.refersToFile(e.X))
	case !isPointer(t):
		o.take, o.hold = "&", "HoldPointer"
	}
	// Past a field that has no name here, the value around it is marked, unless a pointer leads on.
	beyond := slices.ContainsFunc(way[strings.Count(path, "."):], func(f *types.Var) bool { return isPointer(f.Type()) })
	return o, !beyond && r.holderInFile(e)
}

// planCall returns nil for a call that needs no marks.
func (r *rewriter) planCall(e *ast.CallExpr) *call {
	if tv := r.info.Types[e.Fun]; tv.IsType() || r.info.Types[e].Value != nil {
		return nil
	}
	c := &call{CallExpr: e, effect: r.effectOf(e.Fun), results: 1}
	if c.none {
		return nil
	}
	if results, ok := r.info.TypeOf(e).(*types.Tuple); ok {
		c.results = results.Len()
	}
	if o, ok := r.receiver(e.Fun); ok && c.only == 0 {
		c.operands = append(c.operands, o)
	}
	if sel, ok := ast.Unparen(e.Fun).(*ast.SelectorExpr); ok && r.info.Selections[sel] != nil && r.info.Selections[sel].Kind() == types.MethodExpr {
		c.effect = effect{} // the receiver is among the arguments
	}
	for i, arg := range e.Args {
		if c.receiver || c.only != 0 && c.only != i+1 && len(e.Args) > 1 {
			continue
		}
		t := r.info.TypeOf(arg)
		if tuple, ok := t.(*types.Tuple); ok {
			if slices.ContainsFunc(slices.Collect(tuple.Variables()), func(v *types.Var) bool { return holdFor(v.Type()) != "" }) {
				c.tuple = tuple
			}
		} else if o, ok := r.argument(arg); ok {
			c.operands = append(c.operands, o)
		} else if list, ok := source.Core(t).(*types.Slice); ok && c.only == 0 && holdFor(list.Elem()) != "" && r.isVariable(arg) {
			c.lists = append(c.lists, arg)
		}
	}
	if c.operands == nil && c.tuple == nil && c.lists == nil {
		return nil
	}
	return c
}

func (r *rewriter) isVariable(e ast.Expr) bool {
	_, ok := r.named(e).(*types.Var)
	return ok && r.ordered(e) == nil
}

// called keeps the method that e calls from being taken for a method value.
func (r *rewriter) called(e *ast.CallExpr) {
	if r.method(e.Fun) != nil {
		r.calledMethods[ast.Unparen(e.Fun)] = true
	}
}

// holding returns the call itself, changed to keep its operands in spans.
func (r *rewriter) holding(c *call) string {
	r.called(c.CallExpr)
	var last ast.Expr // the last among the arguments that may change a variable
	for _, arg := range c.Args {
		for _, e := range r.ordered(arg) {
			if _, isTuple := r.info.TypeOf(e).(*types.Tuple); !isTuple && r.acts(e) && r.swapped[e] == "" {
				last = e
			}
		}
	}
	quiet := !r.acts(c.Fun) && !slices.ContainsFunc(c.Args, r.acts)
	// A pure operand is loaded after all that is ordered, so that is when it is held too.
	var late []string
	var held []func()
	for _, o := range c.operands {
		span := r.spanFor(c, &o)
		hold := func() string {
			return fmt.Sprintf("%s%s(&%s, %s%s%s)", r.fams, o.hold, span, o.take, r.text(o.expr), o.path)
		}
		switch {
		case last != nil && o.expr.End() <= last.Pos() && r.ordered(o.expr) == nil:
			late = append(late, r.fams+"Did("+hold()+")")
		case quiet && o.hold == "HoldAny" && r.isVariable(o.expr):
			// The compiler can still see what is in the interface, and keep that on the stack.
			c.early = append(c.early, r.fams+"Did("+hold()+")")
		default:
			held = append(held, func() { r.swapped[o.expr] = hold() })
		}
	}
	if late != nil {
		text := r.fams + "Then(" + r.text(last) + ", " + strings.Join(late, ", ") + ")"
		if r.untyped(last) {
			text = anyBool(text)
		}
		r.swapped[last] = text
	}
	for _, hold := range held {
		hold()
	}
	if c.tuple != nil {
		r.holdTuple(c)
	}
	for _, list := range c.lists {
		c.marks = append(c.marks, r.fams+"MarkEach("+r.text(list)+")")
	}
	return r.inside(c.CallExpr)
}

// spanFor declares a span for an operand, and notes what to do with it after the call.
func (r *rewriter) spanFor(c *call, o *operand) string {
	if b, ok := r.named(c.Fun).(*types.Builtin); ok && b.Name() == "copy" && c.results > 0 && o.hold == "HoldSlice" {
		o.hold, c.copied = "HoldElements", r.declare(r.fams+"Elements")
		return c.copied
	}
	span := r.declare(r.fams + "Span")
	grows := o.hold == "HoldSlice" && !o.receiver && r.grows(c, r.info.TypeOf(o.expr))
	r.markAfter(c, span, grows)
	return span
}

// grows reports whether the call's first result may be a slice of type t made longer.
func (r *rewriter) grows(c *call, t types.Type) bool {
	result := r.info.TypeOf(c.CallExpr)
	if tuple, ok := result.(*types.Tuple); ok && c.results > 0 {
		result = tuple.At(0).Type()
	}
	return c.results > 0 && c.grown == "" && types.Identical(source.Core(result), source.Core(t))
}

func (r *rewriter) markAfter(c *call, span string, grows bool) {
	if grows {
		c.grown = span
	}
	if c.bytes > 0 {
		c.marks = append(c.marks, fmt.Sprintf("%s.MarkFirst(%d)", span, c.bytes))
	} else if !grows || !c.appends {
		c.marks = append(c.marks, span+".Mark()")
	}
}

// holdTuple holds the arguments of f(g()).
func (r *rewriter) holdTuple(c *call) {
	var spans []string
	for v := range c.tuple.Variables() {
		span := r.declare(r.fams + "Span")
		r.markAfter(c, span, holdFor(v.Type()) == "HoldSlice" && r.grows(c, v.Type()))
		spans = append(spans, "&"+span)
	}
	r.swapped[c.Args[0]] = r.box(len(spans)) + "(" + r.text(c.Args[0]) + ").hold(" + strings.Join(spans, ", ") + ")"
}

// callExpr returns an expression that makes a call with results, marks, and has those results.
func (r *rewriter) callExpr(c *call) string {
	text := r.holding(c)
	marks := strings.Join(c.marks, ", ")
	if c.results > 1 {
		box := r.box(c.results)
		if text = c.afterEarly(r, box+"("+text+")"); c.grown != "" {
			text = box + "grown(" + text + ", &" + c.grown + ")"
		}
		return text + ".then(" + marks + ")"
	}
	if text = c.afterEarly(r, text); c.copied != "" {
		text = c.copied + ".Copied(" + text + ")"
	}
	if c.grown != "" {
		text = r.fams + "Appended(" + text + ", &" + c.grown + ")"
	}
	if marks != "" {
		text = r.fams + "Then(" + text + ", " + marks + ")"
	}
	return text
}

func (c *call) afterEarly(r *rewriter, text string) string {
	for _, step := range c.early {
		text = r.fams + "After(" + step + ", " + text + ")"
	}
	return text
}

// callStatements is callExpr for a call whose results are dropped.
func (r *rewriter) callStatements(c *call) string {
	text := r.holding(c)
	return strings.Join(slices.Concat(c.early, []string{text}, c.marks), "; ")
}

// deferred defers the marks first, so that they run after the call, which can still recover.
func (r *rewriter) deferred(s *ast.DeferStmt) string {
	c := r.planCall(s.Call)
	if c == nil {
		return r.inside(s)
	}
	c.results = 0
	return "{" + r.block(func() (out string) {
		text := r.holding(c)
		for _, step := range c.early {
			out += step + "; "
		}
		for _, mark := range c.marks {
			out += "defer " + mark + "; "
		}
		return out + r.at(s.Pos()) + "defer " + text
	}) + "}"
}

// spawned evaluates the function and its arguments here, and calls and marks in the new goroutine.
func (r *rewriter) spawned(s *ast.GoStmt) string {
	c := r.planCall(s.Call)
	if c == nil {
		return r.inside(s)
	}
	c.results = 0
	c.operands = slices.DeleteFunc(c.operands, func(o operand) bool { return o.receiver }) // as a method value, it marks that
	out := r.hoistOrdered(c.Fun) + r.hoistOrdered(c.Args...)
	if !r.info.Types[c.Fun].IsBuiltin() {
		out += r.freeze(c.Fun)
	}
	for _, arg := range c.Args {
		out += r.freeze(arg)
	}
	return "{" + out + r.at(s.Pos()) + "go func() {" + r.block(func() string { return r.callStatements(c) }) + "}()}"
}

// methodValue makes a foreign method that is bound to its receiver mark that after each call.
func (r *rewriter) methodValue(e *ast.SelectorExpr) (string, bool) {
	if r.method(e) == nil || r.calledMethods[e] {
		return "", false
	}
	o, ok := r.receiver(e)
	if effect := r.effectOf(e); !ok || effect.none || effect.only != 0 {
		return "", false
	}
	span := r.declare(r.fams + "Span")
	return fmt.Sprintf("%s(%s%s(&%s, %s%s%s).%s, &%[4]s)", r.binder(r.info.TypeOf(e).(*types.Signature)),
		r.fams, o.hold, span, o.take, r.text(e.X), o.path, e.Sel.Name), true
}

// numbered returns format for each of n numbers, which stand for #, with commas between.
func numbered(format string, n int) string {
	list := make([]string, n)
	for i := range list {
		list[i] = strings.ReplaceAll(format, "#", fmt.Sprint(i))
	}
	return strings.Join(list, ", ")
}

// box declares a function that makes one value of n, so that steps can follow a call with n results.
func (r *rewriter) box(n int) string {
	name := fmt.Sprintf("%s_box%d", r.prefix, n)
	r.helpers[name] = strings.NewReplacer(
		"BOX", name, "FAMS.", r.fams, "TYPES", numbered("T#", n), "REST", strings.TrimPrefix(numbered("T#", n), "T0, "),
		"PARAMS", numbered("v# T#", n), "FIELDS", strings.ReplaceAll(numbered("v# T#", n), ",", ";"), "VALUES", numbered("v#", n),
		"OPENED", numbered("b.v#", n), "SPANS", numbered("s#", n), "HELD", numbered(r.fams+"HoldAny(s#, b.v#)", n),
	).Replace(`type BOXed[TYPES interface{}] struct{ FIELDS }
func BOX[TYPES interface{}](PARAMS) BOXed[TYPES] { return BOXed[TYPES]{VALUES} }
func BOXgrown[T0 ~[]E, REST, E interface{}](b BOXed[TYPES], s *FAMS.Span) BOXed[TYPES] { FAMS.Appended(b.v0, s); return b }
func (b BOXed[TYPES]) then(...FAMS.Done) (TYPES) { return OPENED }
func (b BOXed[TYPES]) hold(SPANS *FAMS.Span) (TYPES) { return HELD }`)
	return name
}

// binder declares a function that adds a mark to a function of sig's shape.
func (r *rewriter) binder(sig *types.Signature) string {
	in, out := sig.Params().Len(), sig.Results().Len()
	name := fmt.Sprintf("%s_bind%d_%d_%t", r.prefix, in, out, sig.Variadic())
	params, args, results, ret := numbered("a# A#", in), numbered("a#", in), numbered("R#", out), ""
	if sig.Variadic() {
		i := strings.LastIndex(params, "A")
		params, args = params[:i]+"..."+params[i:], args+"..."
	}
	if out > 0 {
		ret = "return"
	}
	generic := strings.Trim(numbered("A#", in)+", "+results, ", ")
	if generic != "" {
		generic = "[" + generic + " interface{}]"
	}
	r.helpers[name] = fmt.Sprintf("func %s%s(f %s, p *%sSpan) %[3]s { s := *p; return %[3]s { s := s; defer s.Mark(); %[5]s f(%s) } }",
		name, generic, "func("+params+") ("+results+")", r.fams, ret, args)
	return name
}
