package source

import (
	"fmt"
	"go/types"
	"reflect"
	"slices"

	"example.com/rpcool/internal/layout"
)

var basicKinds = map[types.BasicKind]reflect.Kind{
	types.Bool: reflect.Bool, types.String: reflect.String, types.UnsafePointer: reflect.UnsafePointer,
	types.Int: reflect.Int, types.Int8: reflect.Int8, types.Int16: reflect.Int16, types.Int32: reflect.Int32, types.Int64: reflect.Int64,
	types.Uint: reflect.Uint, types.Uint8: reflect.Uint8, types.Uint16: reflect.Uint16, types.Uint32: reflect.Uint32, types.Uint64: reflect.Uint64,
	types.Uintptr: reflect.Uintptr, types.Float32: reflect.Float32, types.Float64: reflect.Float64,
	types.Complex64: reflect.Complex64, types.Complex128: reflect.Complex128,
}

// Kind returns the kind that package reflect gives t.
func Kind(t types.Type) reflect.Kind {
	switch u := t.Underlying().(type) {
	case *types.Basic:
		return basicKinds[u.Kind()]
	case *types.Pointer:
		return reflect.Pointer
	case *types.Slice:
		return reflect.Slice
	case *types.Array:
		return reflect.Array
	case *types.Struct:
		return reflect.Struct
	case *types.Map:
		return reflect.Map
	case *types.Chan:
		return reflect.Chan
	case *types.Signature:
		return reflect.Func
	}
	return reflect.Interface
}

// Declaration returns a named type's package and its name without type arguments.
func Declaration(t types.Type) (path, name string) {
	if named, ok := t.(*types.Named); ok && named.Obj().Pkg() != nil {
		return named.Obj().Pkg().Path(), named.Obj().Name()
	}
	return "", ""
}

// String names t for a message, with its packages' names in place of their paths.
func String(t types.Type) string { return types.TypeString(types.Unalias(t), (*types.Package).Name) }

// Refusal returns why package layout refuses t itself, which was found at path, or "".
func Refusal(t types.Type, path string) string {
	pkg, name := Declaration(t)
	if advice := layout.Advice(Kind(t), pkg, name); advice != "" {
		return fmt.Sprintf("%s has type %s; %s", path, String(t), advice)
	}
	return ""
}

// Parts is what layout.MaxParts bounds. It is 0 just when the type has no size.
func Parts(t types.Type) (n int64) {
	switch u := t.Underlying().(type) {
	case *types.Array:
		basic, isBasic := u.Elem().Underlying().(*types.Basic)
		if _, isParam := u.Elem().(*types.TypeParam); isParam || isBasic && basic.Info()&(types.IsNumeric|types.IsBoolean) != 0 {
			return min(u.Len(), 1)
		}
		return u.Len() * Parts(u.Elem())
	case *types.Struct:
		for f := range u.Fields() {
			n += Parts(f.Type())
		}
		return n
	}
	return 1
}

// KeyProblem returns why heap.Map refuses t as a key, or "". It leaves each type
// parameter that it meets to open, which may be nil if there is none.
func KeyProblem(t types.Type, path string, open func(*types.TypeParam)) string {
	if param, ok := types.Unalias(t).(*types.TypeParam); ok {
		open(param)
		return ""
	}
	switch u := t.Underlying().(type) {
	case *types.Array:
		return KeyProblem(u.Elem(), path+"[]", open)
	case *types.Struct:
		for f := range u.Fields() {
			if f.Name() == "_" && Parts(f.Type()) > 0 {
				return path + " has a blank field; give it a name"
			} else if problem := KeyProblem(f.Type(), path+"."+f.Name(), open); problem != "" {
				return problem
			}
		}
		return ""
	case *types.Basic:
		if u.Info()&(types.IsInteger|types.IsBoolean|types.IsString) != 0 {
			return ""
		}
	}
	return fmt.Sprintf("%s has type %s; make keys of integers, bools and strings", path, String(t))
}

// Core returns the underlying type of t, or the one that all of a type parameter's types have, or nil.
func Core(t types.Type) types.Type {
	if t == nil {
		return nil
	}
	param, ok := types.Unalias(t).(*types.TypeParam)
	if !ok {
		return t.Underlying()
	}
	all := terms(param.Constraint())
	if len(all) == 0 || slices.ContainsFunc(all, func(t types.Type) bool { return !types.Identical(t, all[0]) }) {
		return nil
	}
	return all[0]
}

func terms(t types.Type) (all []types.Type) {
	switch t := t.Underlying().(type) {
	case *types.Interface:
		for part := range t.EmbeddedTypes() {
			if some := terms(part); len(some) > 0 && (all == nil || len(some) < len(all)) {
				all = some
			}
		}
	case *types.Union:
		for term := range t.Terms() {
			all = append(all, terms(term.Type())...)
		}
	default:
		all = append(all, t)
	}
	return all
}

// Target returns the type that a pointer or a slice refers to, or nil.
func Target(t types.Type) types.Type {
	switch t := Core(t).(type) {
	case *types.Pointer:
		return t.Elem()
	case *types.Slice:
		return t.Elem()
	}
	return nil
}
