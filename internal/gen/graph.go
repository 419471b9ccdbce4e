package gen

import (
	"go/types"
	"reflect"
	"slices"
	"strings"

	"golang.org/x/tools/go/types/typeutil"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/foreign"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/shape"
)

// graph has one node for each distinct Go type, as a schema needs.
type graph struct {
	nodes   typeutil.Map // of *shape.Type
	origins map[*shape.Type]types.Type
	refused bool // a node is unfinished
}

var sizes = types.SizesFor("gc", "amd64")

var basicKinds = map[types.BasicKind]reflect.Kind{
	types.Bool: reflect.Bool, types.String: reflect.String, types.UnsafePointer: reflect.UnsafePointer,
	types.Int: reflect.Int, types.Int8: reflect.Int8, types.Int16: reflect.Int16, types.Int32: reflect.Int32, types.Int64: reflect.Int64,
	types.Uint: reflect.Uint, types.Uint8: reflect.Uint8, types.Uint16: reflect.Uint16, types.Uint32: reflect.Uint32, types.Uint64: reflect.Uint64,
	types.Uintptr: reflect.Uintptr, types.Float32: reflect.Float32, types.Float64: reflect.Float64,
	types.Complex64: reflect.Complex64, types.Complex128: reflect.Complex128,
}

func kindOf(t types.Type) reflect.Kind {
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

// declaration returns a named type's package and its name without type arguments.
func declaration(t types.Type) (path, name string) {
	if named, ok := t.(*types.Named); ok && named.Obj().Pkg() != nil {
		return named.Obj().Pkg().Path(), named.Obj().Name()
	}
	return "", ""
}

func short(t types.Type) string { return types.TypeString(t, (*types.Package).Name) }

// top returns the node of a method's, a root's or the user's type, once the library has admitted it too.
func (g *graph) top(t types.Type) (*shape.Type, error) {
	if t = types.Unalias(t); isOpen(t, map[types.Type]bool{}) {
		return nil, errs.Unshareable.Errorf("%s is generic; give it type arguments", short(t))
	}
	node, err := g.node(t, types.TypeString(t, func(*types.Package) string { return "" }))
	if g.refused = g.refused || err != nil; !g.refused {
		_, err = foreign.Of(node.Schema())
	}
	return node, err
}

// node converts t, which was found at path.
func (g *graph) node(t types.Type, path string) (n *shape.Type, err error) {
	t = types.Unalias(t)
	if n, ok := g.nodes.At(t).(*shape.Type); ok {
		return n, nil
	}
	pkg, name := declaration(t)
	if advice := layout.Advice(kindOf(t), pkg, name); advice != "" {
		return nil, errs.Unshareable.Errorf("%s has type %s; %s", path, short(t), advice)
	}
	n = &shape.Type{Kind: kindOf(t), Size: uintptr(sizes.Sizeof(t)), Align: uintptr(sizes.Alignof(t))}
	if name != "" { // as reflect gives it
		n.Name = strings.ReplaceAll(strings.TrimPrefix(t.String(), pkg+"."), ", ", ",")
	}
	g.nodes.Set(t, n)
	g.origins[n] = t
	switch u := t.Underlying().(type) {
	case *types.Pointer:
		n.Elem, err = g.node(u.Elem(), path)
	case *types.Slice:
		n.Elem, err = g.node(u.Elem(), path+"[]")
	case *types.Array:
		n.Len = uintptr(u.Len())
		n.Elem, err = g.node(u.Elem(), path+"[]")
	case *types.Struct:
		fields := slices.Collect(u.Fields())
		for i, off := range sizes.Offsetsof(fields) {
			f := shape.Field{Name: fields[i].Name(), Off: uintptr(off)}
			if f.Type, err = g.node(fields[i].Type(), path+"."+f.Name); err != nil {
				return nil, err
			}
			n.Fields = append(n.Fields, f)
		}
		if pkg == heapPath && name == "Map" {
			err = checkKey(t.(*types.Named).TypeArgs().At(0), "the key of "+path)
		}
	}
	return n, err
}

// checkKey refuses the keys that heap.Map does.
func checkKey(t types.Type, path string) error {
	switch u := t.Underlying().(type) {
	case *types.Array:
		return checkKey(u.Elem(), path+"[]")
	case *types.Struct:
		for f := range u.Fields() {
			if f.Name() == "_" && sizes.Sizeof(f.Type()) > 0 {
				return errs.Unshareable.Errorf("%s has a blank field; give it a name", path)
			}
			if err := checkKey(f.Type(), path+"."+f.Name()); err != nil {
				return err
			}
		}
		return nil
	case *types.Basic:
		if u.Info()&(types.IsInteger|types.IsBoolean|types.IsString) != 0 {
			return nil
		}
	}
	return errs.Unshareable.Errorf("%s has type %s; make keys of integers, bools and strings", path, short(t))
}

// isOpen reports whether t reaches a type parameter.
func isOpen(t types.Type, seen map[types.Type]bool) bool {
	if t = types.Unalias(t); seen[t] {
		return false
	}
	seen[t] = true
	if _, ok := t.(*types.TypeParam); ok {
		return true
	}
	switch u := t.Underlying().(type) {
	case *types.Struct:
		return slices.ContainsFunc(slices.Collect(u.Fields()), func(f *types.Var) bool { return isOpen(f.Type(), seen) })
	case interface{ Elem() types.Type }:
		return isOpen(u.Elem(), seen)
	}
	return false
}
