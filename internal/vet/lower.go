package vet

import (
	"cmp"
	"fmt"
	"go/ast"
	"go/constant"
	"go/token"
	"go/types"
	"path/filepath"
	"slices"

	"golang.org/x/tools/go/analysis"
	"golang.org/x/tools/go/ssa"

	"example.com/rpcool/internal/source"
)

// lower returns the package's functions, with its literals and wrappers.
func lower(pass *analysis.Pass, quiet silenced) (all []*function) {
	prog := ssa.NewProgram(pass.Fset, 0)
	for _, imported := range pass.Pkg.Imports() {
		prog.CreatePackage(imported, nil, nil, true)
	}
	pkg := prog.CreatePackage(pass.Pkg, pass.Files, pass.TypesInfo, false)
	pkg.Build()

	l := lowering{pass: pass, quiet: quiet, queued: map[*ssa.Function]bool{}}
	l.refer(pkg.Func("init"))
	for _, file := range pass.Files {
		for _, decl := range file.Decls {
			if decl, ok := decl.(*ast.FuncDecl); ok {
				l.refer(prog.FuncValue(pass.TypesInfo.Defs[decl.Name].(*types.Func)))
			}
		}
	}
	for i := 0; i < len(l.queue); i++ {
		all = append(all, l.function(l.queue[i]))
	}
	return all
}

type lowering struct {
	pass   *analysis.Pass
	quiet  silenced
	queue  []*ssa.Function
	queued map[*ssa.Function]bool

	out   *function
	index map[ssa.Value]int
}

// refer returns fn's name, and has it lowered if its body is here.
func (l *lowering) refer(fn *ssa.Function) string {
	if origin := fn.Origin(); origin != nil {
		fn = origin
	}
	if len(fn.Blocks) > 0 && !l.queued[fn] {
		l.queued[fn] = true
		l.queue = append(l.queue, fn)
	}
	if obj, ok := fn.Object().(*types.Func); ok && obj.Name() == fn.Name() {
		return funcName(obj)
	}
	return fn.String()
}

// funcName is "path.Func" or "path.Type.Method".
func funcName(fn *types.Func) string {
	if recv := fn.Signature().Recv(); recv != nil {
		return typeName(pointee(recv.Type())) + "." + fn.Name()
	}
	return objectName(fn)
}

func objectName(obj types.Object) string {
	if obj.Pkg() == nil {
		return obj.Name()
	}
	return obj.Pkg().Path() + "." + obj.Name()
}

// typeName leaves out type arguments, and is empty for a type without a name.
func typeName(t types.Type) string {
	if named, ok := types.Unalias(t).(*types.Named); ok {
		return objectName(named.Obj())
	}
	return ""
}

// core is t's underlying type, or that of a constraint such as ~[]T.
func core(t types.Type) types.Type { return cmp.Or(source.Core(t), t.Underlying()) }

// pointee is what a pointer or a slice points to, or else t.
func pointee(t types.Type) types.Type { return cmp.Or(source.Target(t), t) }

var handleKinds = map[string]kind{pmPath + ".Tx": txKind, rpcPath + ".Call": callKind, rpcPath + ".Buffer": bufferKind}

func kindOf(t types.Type) kind {
	switch u := core(t).(type) {
	case *types.Basic:
		if u.Info()&types.IsString != 0 {
			return text
		}
		return plain
	case *types.Pointer:
		if k, ok := handleKinds[typeName(u.Elem())]; ok {
			return k
		}
		return pointer
	case *types.Slice:
		return list
	case *types.Array:
		if kindOf(u.Elem()) == plain {
			return plain
		}
	case *types.Struct:
		if !slices.ContainsFunc(slices.Collect(u.Fields()), func(f *types.Var) bool { return kindOf(f.Type()) != plain }) {
			return plain
		}
	}
	if _, ok := types.Unalias(t).(*types.TypeParam); ok {
		return generic
	} else if typeName(t) == "error" {
		return failure
	}
	return compound
}

func (l *lowering) function(fn *ssa.Function) *function {
	l.out = &function{Name: l.refer(fn), Short: fn.Name(), Package: l.pass.Pkg.Path(), Literal: fn.Parent() != nil, Captures: len(fn.FreeVars) > 0, Params: len(fn.Params)}
	l.index = map[ssa.Value]int{}
	for _, p := range fn.Params {
		if i := l.value(p); l.out.Values[i].Kind.points() {
			if l.out.Values[i].Name = typeName(pointee(p.Type())); kindOf(pointee(p.Type())) == text {
				l.out.Values[i].Name = "string"
			}
		}
	}
	for _, v := range fn.FreeVars {
		l.value(v)
	}
	order := reversePostorder(fn)
	place := map[*ssa.BasicBlock]int{}
	for i, b := range order {
		place[b] = i
	}
	for _, b := range order {
		var out block
		for _, pred := range b.Preds {
			out.Preds = append(out.Preds, place[pred])
		}
		for _, succ := range b.Succs {
			out.Succs = append(out.Succs, place[succ])
		}
		for i, in := range b.Instrs {
			s := l.step(in)
			if v, ok := in.(ssa.Value); ok {
				s.Result = l.value(v)
			}
			if fn.Syntax() != nil || fn.Name() == "init" {
				l.locate(&s, b.Instrs, i)
			}
			out.Steps = append(out.Steps, s)
		}
		l.out.Blocks = append(l.out.Blocks, out)
	}
	return l.out
}

// locate gives an implicit step the position of the next one that has any, which
// is what it was done for.
func (l *lowering) locate(s *step, instrs []ssa.Instruction, i int) {
	for j := i; j < len(instrs) && !s.pos.IsValid(); j++ {
		s.pos = instrs[j].Pos()
	}
	for j := i; j >= 0 && !s.pos.IsValid(); j-- {
		s.pos = instrs[j].Pos()
	}
	if s.pos.IsValid() {
		at := l.pass.Fset.Position(s.pos)
		s.Where, s.Quiet = fmt.Sprintf("%s:%d", filepath.Base(at.Filename), at.Line), l.quiet.has(at)
	}
}

// reversePostorder puts a loop's body before what follows the loop.
func reversePostorder(fn *ssa.Function) (order []*ssa.BasicBlock) {
	seen := make([]bool, len(fn.Blocks))
	var visit func(*ssa.BasicBlock)
	visit = func(b *ssa.BasicBlock) {
		if !seen[b.Index] {
			seen[b.Index] = true
			for _, succ := range slices.Backward(b.Succs) {
				visit(succ)
			}
			order = append(order, b)
		}
	}
	visit(fn.Blocks[0])
	slices.Reverse(order)
	return order
}

func (l *lowering) value(v ssa.Value) int {
	if v == nil {
		return -1
	} else if i, ok := l.index[v]; ok {
		return i
	}
	var out value
	switch v := v.(type) {
	case *ssa.Const:
		out = constantValue(v.Value)
	case *ssa.Global:
		out = value{Form: global, Name: v.String()}
	case *ssa.Function:
		out = value{Form: closure, Name: l.refer(v)}
	case *ssa.Builtin:
		out = value{Form: closure, Name: v.Name()}
	}
	if _, iterator := v.(*ssa.Range); !iterator {
		out.Kind = kindOf(v.Type())
	}
	l.index[v] = len(l.out.Values)
	l.out.Values = append(l.out.Values, out)
	return l.index[v]
}

// constantValue makes every zero value the number 0, and true 1.
func constantValue(c constant.Value) value {
	if c == nil {
		return value{Form: number}
	}
	switch c.Kind() {
	case constant.Bool:
		if constant.BoolVal(c) {
			return value{Form: number, Num: 1}
		}
		return value{Form: number}
	case constant.String:
		if s := constant.StringVal(c); s != "" {
			return value{Form: literal, Name: s}
		}
		return value{Form: number}
	case constant.Int:
		if n, exact := constant.Int64Val(c); exact {
			return value{Form: number, Num: n}
		}
	}
	return value{Form: computed, Name: c.ExactString()}
}

func (l *lowering) make(o op, name string, num int, args ...ssa.Value) step {
	s := step{Op: o, Name: name, Num: int64(num)}
	for _, arg := range args {
		s.Args = append(s.Args, l.value(arg))
	}
	return s
}

func fieldName(owner types.Type, i int) string {
	if s, ok := core(owner).(*types.Struct); ok {
		return typeName(owner) + "." + s.Field(i).Name()
	}
	return ""
}

func (l *lowering) step(in ssa.Instruction) step {
	switch in := in.(type) {
	case *ssa.Alloc:
		length, what := -1, "the address of a Go variable"
		if array, ok := core(pointee(in.Type())).(*types.Array); ok {
			length = int(array.Len())
		}
		switch in.Comment {
		case "new":
			what = "the result of new"
		case "complit":
			what = "the address of a composite literal"
		case "slicelit", "varargs":
			what = "a slice literal"
		case "makeslice":
			what = "the result of make"
		}
		return l.make(opAlloc, what, length)
	case *ssa.MakeSlice, *ssa.MakeMap:
		return l.make(opAlloc, "the result of make", -1)
	case *ssa.ChangeType:
		return l.make(opSame, "", 0, in.X)
	case *ssa.ChangeInterface:
		return l.make(opSame, "", 0, in.X)
	case *ssa.SliceToArrayPointer:
		return l.make(opSame, "", 0, in.X)
	case *ssa.Range:
		return l.make(opSame, "", 0, in.X)
	case *ssa.Convert:
		from, to := kindOf(in.X.Type()), kindOf(in.Type())
		if to == text || to == list {
			return l.make(opBuild, "the result of a conversion", 0, in.X)
		} else if from == plain && to == plain {
			return l.make(opSame, "", 0, in.X)
		}
	case *ssa.MakeInterface:
		t := in.X.Type()
		if p, ok := types.Unalias(t).(*types.Pointer); ok {
			t = p.Elem()
		}
		return l.make(opBox, typeName(t), 0, in.X)
	case *ssa.TypeAssert:
		if types.IsInterface(in.AssertedType) {
			return l.make(opSame, "", results(in.CommaOk), in.X)
		}
		return l.make(opUnbox, typeName(pointee(in.AssertedType)), results(in.CommaOk), in.X)
	case *ssa.FieldAddr:
		return l.make(opField, fieldName(pointee(in.X.Type()), in.Field), in.Field, in.X)
	case *ssa.IndexAddr:
		return l.make(opElem, "", 0, in.X, in.Index)
	case *ssa.Field:
		return l.make(opPart, fieldName(in.X.Type(), in.Field), in.Field, in.X)
	case *ssa.Extract:
		return l.make(opPart, "", in.Index, in.Tuple)
	case *ssa.Index:
		return l.make(opIndex, "", 0, in.X, in.Index)
	case *ssa.Lookup:
		return l.make(opLookup, "", results(in.CommaOk), in.X, in.Index)
	case *ssa.Next:
		return l.make(opNext, "", 0, in.Iter)
	case *ssa.Slice:
		return l.make(opSlice, "", 0, in.X, in.Low, in.High, in.Max)
	case *ssa.UnOp:
		switch in.Op {
		case token.MUL:
			return l.make(opLoad, "", 0, in.X)
		case token.NOT:
			return l.make(opNot, "", 0, in.X)
		}
	case *ssa.BinOp:
		if kindOf(in.Type()) == text {
			return l.make(opBuild, "a concatenation", 0, in.X, in.Y)
		}
		return l.make(opBinary, "", int(in.Op), in.X, in.Y)
	case *ssa.Store:
		return l.make(opStore, "", 0, in.Addr, in.Val)
	case *ssa.MapUpdate:
		return l.make(opPut, "", 0, in.Map, in.Key, in.Value)
	case *ssa.Send:
		return l.make(opSend, "", 0, in.X)
	case *ssa.Select:
		var sent []ssa.Value
		for _, c := range in.States {
			if c.Send != nil {
				sent = append(sent, c.Send)
			}
		}
		return l.make(opSend, "", 0, sent...)
	case *ssa.Phi:
		return l.make(opPhi, "", 0, in.Edges...)
	case *ssa.MakeClosure:
		return l.make(opClosure, l.refer(in.Fn.(*ssa.Function)), 0, in.Bindings...)
	case *ssa.Call:
		return l.call(opCall, in.Common())
	case *ssa.Go:
		return l.call(opGo, in.Common())
	case *ssa.Defer:
		return l.call(opDefer, in.Common())
	case *ssa.RunDefers:
		return step{Op: opRunDefers}
	case *ssa.If:
		return l.make(opIf, "", 0, in.Cond)
	case *ssa.Jump:
		return step{Op: opJump}
	case *ssa.Return:
		return l.make(opReturn, "", 0, in.Results...)
	}
	return step{Op: opUnknown}
}

func results(commaOK bool) int {
	if commaOK {
		return 2
	}
	return 1
}

// call's operands are the function, or the interface whose method is Name, and the arguments.
func (l *lowering) call(o op, c *ssa.CallCommon) step {
	s := l.make(o, "", c.Signature().Results().Len(), append([]ssa.Value{c.Value}, c.Args...)...)
	if c.IsInvoke() {
		s.Name = c.Method.Name()
	} else if len(c.Args) > 0 {
		s.Elem = kindOf(pointee(c.Args[0].Type()))
	}
	return s
}
