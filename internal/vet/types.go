package vet

import (
	"cmp"
	"fmt"
	"go/ast"
	"go/types"
	"slices"
	"strings"

	"golang.org/x/tools/go/analysis"

	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/source"
)

// rule is a set of demands on a type argument.
type rule uint8

const (
	mustShare rule = 1 << iota
	mustKey        // of a heap.Map
	mustHold       // of a root: it has a size
	isStored       // in a pool; this asks nothing, but gives a hint
)

// typeRules is a fact about a generic function, method or type: a rule for each type parameter.
type typeRules struct{ Rules []rule }

func (*typeRules) AFact() {}

var apiRules = map[string][]rule{
	heapPath + ".New":            {mustShare},
	heapPath + ".Slice":          {mustShare},
	heapPath + ".Clone":          {mustShare},
	heapPath + ".Detach":         {mustShare},
	heapPath + ".FreeAll":        {mustShare},
	heapPath + ".Vector":         {mustShare},
	heapPath + ".Map":            {mustShare | mustKey, mustShare},
	heapPath + ".OrderedMap":     {mustShare, mustShare},
	pmPath + ".Root":             {mustShare | mustHold | isStored},
	pmPath + ".Migrate":          {mustShare | mustHold | isStored, mustShare | mustHold | isStored},
	pmPath + ".Shared":           {mustShare | isStored},
	pmPath + ".NewShared":        {mustShare | isStored},
	pmPath + ".Weak":             {mustShare | isStored},
	rpcPath + ".NewMethod":       {mustShare, mustShare},
	rpcPath + ".NewStreamMethod": {mustShare, mustShare},
}

// typeChecker applies the rules of package layout to source code.
type typeChecker struct {
	pass    *analysis.Pass
	program *program
	owners  map[*types.TypeParam]types.Object
	rules   map[types.Object][]rule // of this package's generics, so far
	grew    bool
}

// use is a generic function or type with its type arguments, or a method with its receiver's.
type use struct {
	name *ast.Ident
	obj  types.Object
	args *types.TypeList
}

func checkTypes(pass *analysis.Pass, p *program) (findings []finding) {
	c := &typeChecker{pass, p, map[*types.TypeParam]types.Object{}, map[types.Object][]rule{}, true}
	for _, obj := range pass.TypesInfo.Defs {
		for param := range typeParams(obj).TypeParams() {
			c.owners[param] = obj
		}
	}
	var uses []use
	for name, obj := range pass.TypesInfo.Uses {
		if instance, ok := pass.TypesInfo.Instances[name]; ok {
			uses = append(uses, use{name, obj, instance.TypeArgs})
		} else if fn, ok := obj.(*types.Func); ok && fn.Signature().Recv() != nil {
			if recv, ok := types.Unalias(pointee(fn.Signature().Recv().Type())).(*types.Named); ok && recv.TypeArgs() != nil {
				uses = append(uses, use{name, fn.Origin(), recv.TypeArgs()})
			}
		}
	}
	slices.SortFunc(uses, func(a, b use) int { return cmp.Compare(a.name.Pos(), b.name.Pos()) })
	// A wrapper's rules come from those of what it uses, which may be declared later.
	for c.grew {
		c.grew, findings = false, nil
		for _, u := range uses {
			for i, r := range c.rulesOf(u.obj) {
				if problem := c.apply(r, u.args.At(i)); problem != "" {
					findings = append(findings, finding{pos: u.name.Pos(), check: checkType, message: fmt.Sprintf("%s cannot share this type: %s", u.name.Name, problem)})
				}
			}
		}
	}
	for obj, rules := range c.rules {
		pass.ExportObjectFact(obj, &typeRules{rules})
	}
	return findings
}

func typeParams(obj types.Object) *types.TypeParamList {
	switch obj := obj.(type) {
	case *types.Func:
		return cmp.Or(obj.Signature().TypeParams(), obj.Signature().RecvTypeParams())
	case *types.TypeName:
		if t, ok := obj.Type().(interface{ TypeParams() *types.TypeParamList }); ok {
			return t.TypeParams()
		}
	}
	return nil
}

func (c *typeChecker) rulesOf(obj types.Object) []rule {
	name := objectName(obj)
	if fn, ok := obj.(*types.Func); ok {
		obj, name = fn.Origin(), funcName(fn)
	}
	var fact typeRules
	if obj.Pkg() == c.pass.Pkg {
		return c.rules[obj]
	} else if c.pass.ImportObjectFact(obj, &fact) {
		return fact.Rules
	}
	return apiRules[name]
}

// passOn has the declaration of a type parameter demand r of its users.
func (c *typeChecker) passOn(param *types.TypeParam, r rule) {
	owner := c.owners[param]
	if owner == nil {
		return
	} else if c.rules[owner] == nil {
		c.rules[owner] = make([]rule, typeParams(owner).Len())
	}
	old := &c.rules[owner][param.Index()]
	c.grew = c.grew || *old|r != *old
	*old |= r
}

// apply returns what is wrong with t under r, or "".
func (c *typeChecker) apply(r rule, t types.Type) string {
	if param, ok := types.Unalias(t).(*types.TypeParam); ok {
		c.passOn(param, r)
		return ""
	} else if r == 0 {
		return ""
	}
	name := source.String(t)
	if named, ok := types.Unalias(t).(*types.Named); ok && named.Obj().Pkg() != nil {
		name = strings.TrimPrefix(name, named.Obj().Pkg().Name()+".")
	} else if name == "unsafe.Pointer" {
		name = "Pointer"
	}
	if r&mustHold != 0 {
		c.program.setHint(rootKey(typeName(t)), inPool)
	}
	problem := c.admit(t, name, r&(mustShare|isStored), map[string]bool{})
	if problem == "" && r&mustKey != 0 {
		problem = source.KeyProblem(t, "the key", func(param *types.TypeParam) { c.passOn(param, mustKey) })
	}
	if problem == "" && r&mustHold != 0 && source.Parts(t) == 0 {
		problem = fmt.Sprintf("a root of type %s could hold nothing; give it a field", name)
	}
	return problem
}

// admit is layout's function of that name, for a type in source code.
func (c *typeChecker) admit(t types.Type, path string, r rule, seen map[string]bool) string {
	t = types.Unalias(t)
	if param, ok := t.(*types.TypeParam); ok {
		c.passOn(param, r)
		return ""
	}
	if pkgPath, name := source.Declaration(t); name != "" {
		id := fmt.Sprint(t, t.(*types.Named).Obj().Pos())
		if seen[id] || pkgPath == pmPath && name == "Volatile" {
			return ""
		}
		seen[id] = true
		c.program.setHint(sharedKey(typeName(t)), anywhere)
		if _, isStruct := t.Underlying().(*types.Struct); isStruct && r&isStored != 0 {
			c.program.setHint(storedKey(typeName(t)), inPool)
		}
	}
	if problem := source.Refusal(t, path); problem != "" {
		return problem
	}
	switch u := t.Underlying().(type) {
	case *types.Pointer:
		return c.admit(u.Elem(), path, r, seen)
	case *types.Slice:
		return c.admit(u.Elem(), path+"[]", r, seen)
	case *types.Array:
		return c.admit(u.Elem(), path+"[]", r, seen)
	case *types.Struct:
		for f := range u.Fields() {
			if problem := c.admit(f.Type(), path+"."+f.Name(), r, seen); problem != "" {
				return problem
			}
		}
		if n := source.Parts(t); n > layout.MaxParts {
			return fmt.Sprintf("%s has %d fields and array elements, and the limit is %d; use a slice for the large array", path, n, layout.MaxParts)
		}
	}
	return ""
}
