package gen

import (
	"go/types"
	"slices"
	"strings"

	"golang.org/x/tools/go/types/typeutil"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/foreign"
	"example.com/rpcool/internal/shape"
	"example.com/rpcool/internal/source"
)

// graph has one node for each distinct Go type, as a schema needs.
type graph struct {
	nodes   typeutil.Map // of *shape.Type
	origins map[*shape.Type]types.Type
	refused bool // a node is unfinished
}

var sizes = types.SizesFor("gc", "amd64")

// top returns the node of a method's, a root's or the user's type, once the library has admitted it too.
func (g *graph) top(t types.Type) (*shape.Type, error) {
	if t = types.Unalias(t); isOpen(t, map[types.Type]bool{}) {
		return nil, errs.Unshareable.Errorf("%s is generic; give it type arguments", source.String(t))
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
	if problem := source.Refusal(t, path); problem != "" {
		return nil, errs.Unshareable.Errorf("%s", problem)
	}
	pkg, name := source.Declaration(t)
	n = &shape.Type{Kind: source.Kind(t), Size: uintptr(sizes.Sizeof(t)), Align: uintptr(sizes.Alignof(t))}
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
			if problem := source.KeyProblem(t.(*types.Named).TypeArgs().At(0), "the key of "+path, nil); problem != "" {
				err = errs.Unshareable.Errorf("%s", problem)
			}
		}
	}
	return n, err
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
