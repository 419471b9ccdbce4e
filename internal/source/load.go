// Package source is what the checker, the generator of headers and the marker of
// stores share: loading Go packages, and questions about their types.
package source

import (
	"context"
	"errors"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"runtime"
	"slices"
	"strings"
	"sync"

	"golang.org/x/tools/go/packages"
)

// ErrLoad means that the packages could not be found, or do not compile.
var ErrLoad = errors.New("cannot load the packages")

// Options says what Load reads.
type Options struct {
	Tags  string // build tags, with commas between
	Tests bool   // test files too
	// Bodies says which further packages get their syntax and the types of their code, as
	// those named do. It is asked of each, after its imports. It may be nil.
	Bodies func(*packages.Package) bool
}

const maxLoadErrors = 10

// Load lists the packages that the patterns name, and checks their types.
// Package packages would either compile every dependency or check all of its code;
// most need only their declarations.
func Load(ctx context.Context, opts Options, patterns ...string) ([]*packages.Package, error) {
	cfg := &packages.Config{
		Context: ctx, Tests: opts.Tests,
		Mode: packages.NeedName | packages.NeedCompiledGoFiles | packages.NeedImports | packages.NeedDeps | packages.NeedModule | packages.NeedTypesSizes,
	}
	if opts.Tags != "" {
		cfg.BuildFlags = []string{"-tags=" + opts.Tags}
	}
	roots, err := packages.Load(cfg, patterns...)
	if err != nil {
		return nil, fmt.Errorf("%w: %s", ErrLoad, strings.TrimSpace(err.Error()))
	} else if len(roots) == 0 {
		return nil, fmt.Errorf("%w: none matches %s; run it in a Go module, as `rpcool vet ./...`", ErrLoad, strings.Join(patterns, " "))
	}
	roots = slices.DeleteFunc(roots, func(p *packages.Package) bool { return p.Name == "main" && strings.HasSuffix(p.ID, ".test") })

	fset, cores := token.NewFileSet(), make(chan struct{}, runtime.GOMAXPROCS(0))
	typed := map[*packages.Package]func(){}
	var all sync.WaitGroup
	for p := range packages.Postorder(roots) {
		var before []func()
		for _, imported := range p.Imports {
			before = append(before, typed[imported])
		}
		bodies := opts.Bodies != nil && opts.Bodies(p) || slices.Contains(roots, p)
		typed[p] = sync.OnceFunc(func() {
			for _, wait := range before {
				wait()
			}
			cores <- struct{}{}
			typeCheck(fset, p, bodies)
			<-cores
		})
		all.Go(typed[p])
	}
	all.Wait()

	var problems []string
	for p := range packages.Postorder(roots) {
		for _, e := range p.Errors {
			if problem := strings.TrimPrefix(e.Error(), "-: "); len(problems) < maxLoadErrors && !slices.Contains(problems, problem) {
				problems = append(problems, problem)
			}
		}
	}
	if len(problems) > 0 {
		return nil, fmt.Errorf("%w; make `go build` pass first:\n\t%s", ErrLoad, strings.Join(problems, "\n\t"))
	}
	return roots, nil
}

type importer map[string]*packages.Package

func (imports importer) Import(path string) (*types.Package, error) {
	if p := imports[path]; p != nil {
		return p.Types, nil
	}
	return nil, errors.New("the go command did not list it")
}

func typeCheck(fset *token.FileSet, p *packages.Package, bodies bool) {
	p.Fset, p.TypesInfo = fset, &types.Info{}
	if p.PkgPath == "unsafe" {
		p.Types = types.Unsafe
		return
	}
	fail := func(err error) { p.Errors = append(p.Errors, packages.Error{Msg: err.Error()}) }
	mode := parser.SkipObjectResolution
	if bodies {
		mode |= parser.ParseComments
	}
	var files []*ast.File
	for _, name := range p.CompiledGoFiles {
		if file, err := parser.ParseFile(fset, name, nil, mode); err != nil {
			fail(err)
		} else {
			files = append(files, file)
		}
	}
	cfg := &types.Config{Importer: importer(p.Imports), IgnoreFuncBodies: !bodies, Sizes: p.TypesSizes, Error: fail}
	if len(p.Errors) > 0 {
		cfg.Error = func(error) {} // they would follow from the first
	}
	if p.Module != nil && p.Module.GoVersion != "" {
		cfg.GoVersion = "go" + p.Module.GoVersion
	}
	if bodies {
		p.Syntax, p.TypesInfo = files, &types.Info{
			Types: map[ast.Expr]types.TypeAndValue{}, Defs: map[*ast.Ident]types.Object{}, Uses: map[*ast.Ident]types.Object{},
			Implicits: map[ast.Node]types.Object{}, Instances: map[*ast.Ident]types.Instance{}, Scopes: map[ast.Node]*types.Scope{},
			Selections: map[*ast.SelectorExpr]*types.Selection{}, FileVersions: map[*ast.File]string{},
		}
	}
	p.Types, _ = cfg.Check(p.PkgPath, fset, files, p.TypesInfo) // cfg.Error has had every error
}
