package apitest

import (
	"fmt"
	"go/types"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/tools/go/packages"
)

const module = "example.com/rpcool/"

func load(t *testing.T, patterns ...string) []*packages.Package {
	// With the syntax, this process reads the sources, and so `go test` sees that they changed.
	loaded, err := packages.Load(&packages.Config{Mode: packages.NeedName | packages.NeedTypes | packages.NeedSyntax, Dir: "../.."}, patterns...)
	require.NoError(t, err)
	require.Zero(t, packages.PrintErrors(loaded))
	return loaded
}

func TestAPIOfGo(t *testing.T) {
	all, err := packages.Load(&packages.Config{Mode: packages.NeedName, Dir: "../.."}, "./...")
	require.NoError(t, err)
	var public, features []string
	for _, p := range all {
		if p.Name != "main" && !regexp.MustCompile(`/(internal|examples)/`).MatchString(p.PkgPath) {
			public = append(public, p.PkgPath)
		}
	}
	for _, p := range load(t, public...) {
		for _, f := range featuresOf(p.Types) {
			assert.NotContains(t, f, "internal/", "a program could not name this type")
			features = append(features, strings.TrimPrefix(p.PkgPath, module)+": "+f)
		}
	}
	Check(t, "../../api/go.txt", features)
}

// The keys that `--json` prints. A struct may be renamed, in the record too.
func TestAPIOfJSON(t *testing.T) {
	var features []string
	for _, p := range load(t, "./cmd/rpcool", "./internal/control", "./internal/probe", "./internal/reach", "./internal/vet") {
		for _, name := range p.Types.Scope().Names() {
			if declared, ok := p.Types.Scope().Lookup(name).(*types.TypeName); ok {
				features = append(features, keysOf(name, declared.Type().Underlying())...)
			}
		}
	}
	Check(t, "../../api/json.txt", features)
}

func keysOf(path string, t types.Type) (keys []string) {
	s, ok := t.(*types.Struct)
	for i := 0; ok && i < s.NumFields(); i++ {
		if key, _, _ := strings.Cut(reflect.StructTag(s.Tag(i)).Get("json"), ","); key != "" && key != "-" {
			keys = append(append(keys, path+"."+key), keysOf(path+"."+key, s.Field(i).Type())...)
		}
	}
	return keys
}

// featuresOf lists all that a program may depend on. The names of parameters are not among it.
func featuresOf(p *types.Package) (features []string) {
	d := describer{p}
	for _, name := range p.Scope().Names() {
		if o := p.Scope().Lookup(name); o.Exported() {
			switch o := o.(type) {
			case *types.Const:
				features = append(features, fmt.Sprintf("const %s %s = %s", name, d.text(o.Type()), o.Val().ExactString()))
			case *types.Var:
				features = append(features, fmt.Sprintf("var %s %s", name, d.text(o.Type())))
			case *types.Func:
				features = append(features, "func "+name+d.signature(o.Signature()))
			case *types.TypeName:
				features = append(features, d.declared(o)...)
			}
		}
	}
	return features
}

type describer struct{ home *types.Package }

func (d describer) declared(o *types.TypeName) (features []string) {
	named, ok := o.Type().(*types.Named)
	if !ok {
		return []string{"type " + o.Name() + " = " + d.text(types.Unalias(o.Type()))}
	}
	head := "type " + o.Name() + d.parameters(named.TypeParams())
	byValue := types.NewMethodSet(named)
	switch under := named.Underlying().(type) {
	case *types.Struct:
		features = append(features, head+" struct")
		for f := range under.Fields() {
			if f.Exported() {
				features = append(features, fmt.Sprintf("field %s.%s %s", o.Name(), f.Name(), d.text(f.Type())))
			}
		}
		// Programs hold the others only by pointer.
		if usedByValue := len(features) > 1 || byValue.Len() > 0; usedByValue && types.Comparable(named) {
			features = append(features, head+" is comparable")
		}
	case *types.Interface:
		// Another method would break the programs that implement it, if any can.
		kind := fmt.Sprint(" interface, with ", under.NumMethods(), " methods")
		for m := range under.Methods() {
			if !m.Exported() {
				kind = " interface, closed"
			}
		}
		features = append(features, head+kind)
	default:
		private := regexp.MustCompile(`^func\(\*[a-z]\w*\)$`)
		features = append(features, head+" "+private.ReplaceAllString(d.text(under), "is an option"))
	}
	methods := byValue
	if !types.IsInterface(named) {
		methods = types.NewMethodSet(types.NewPointer(named))
	}
	for m := range methods.Methods() { // promoted ones too
		if f := m.Obj().(*types.Func); f.Exported() {
			receiver := o.Name()
			if byValue.Lookup(nil, f.Name()) == nil {
				receiver = "*" + receiver
			}
			features = append(features, fmt.Sprintf("method (%s) %s%s", receiver, f.Name(), d.signature(f.Signature())))
		}
	}
	return features
}

func (d describer) text(t types.Type) string {
	if s, ok := t.(*types.Signature); ok {
		return "func" + d.signature(s)
	}
	return types.TypeString(t, func(p *types.Package) string {
		if p == d.home {
			return ""
		}
		return strings.TrimPrefix(p.Path(), module)
	})
}

func (d describer) parameters(list *types.TypeParamList) string {
	var each []string
	for p := range list.TypeParams() {
		each = append(each, p.Obj().Name()+" "+d.text(p.Constraint()))
	}
	if len(each) == 0 {
		return ""
	}
	return "[" + strings.Join(each, ", ") + "]"
}

func (d describer) signature(s *types.Signature) string {
	list := func(vars *types.Tuple) (each []string) {
		for v := range vars.Variables() {
			each = append(each, d.text(v.Type()))
		}
		return each
	}
	in, out := list(s.Params()), strings.Join(list(s.Results()), ", ")
	if s.Variadic() {
		in[len(in)-1] = "..." + strings.TrimPrefix(in[len(in)-1], "[]")
	}
	if s.Results().Len() > 1 {
		out = "(" + out + ")"
	}
	return strings.TrimSpace(d.parameters(s.TypeParams()) + "(" + strings.Join(in, ", ") + ") " + out)
}
