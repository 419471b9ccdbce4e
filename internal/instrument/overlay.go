package instrument

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
)

const (
	modulePath = "example.com/rpcool"
	famsPath   = modulePath + "/pm/fams"
)

// Errors, for use with errors.Is.
var (
	ErrUsage    = errors.New("cannot instrument this command")
	ErrBuild    = errors.New("the packages do not build as they are")
	ErrNoRPCool = errors.New("the marks need " + famsPath)
	ErrCgo      = errors.New("cannot instrument a file that imports \"C\"")
)

// program is what is known of all the packages.
type program struct {
	fset        *token.FileSet
	exports     map[string]string // file of export data, by import path
	replaced    map[string]string // the overlay
	effects     map[string]effect // by fullName: those looked up so far
	marksItself map[string]bool   // by fullName: the functions whose bodies are rewritten
}

// WriteOverlay rewrites the user's packages into dir, which must exist, and returns
// the file that -overlay takes. It holds for the sources and the flags as they are now.
func (c *Command) WriteOverlay(ctx context.Context, dir string) (string, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	runtime, err := c.runtime(ctx)
	if err != nil {
		return "", err
	}
	all, err := c.list(ctx, append([]string{"-export", fmt.Sprint("-test=", c.verb == "test"), "--"}, c.packages...)...)
	if err != nil {
		return "", err
	}
	if text := problems(all); text != "" {
		return "", fmt.Errorf("%w:\n%s", ErrBuild, text)
	}
	p := &program{fset: token.NewFileSet(), exports: map[string]string{}, effects: map[string]effect{}, marksItself: map[string]bool{}}
	if p.replaced, err = c.ownOverlay(); err != nil {
		return "", err
	}
	rewritten := map[string]string{}
	for _, pkg := range all { // each follows what it imports
		p.exports[pkg.ImportPath] = pkg.Export
		if !pkg.isUsers() || slices.ContainsFunc(runtime, func(r *listed) bool { return r.ImportPath == pkg.path() }) {
			continue
		}
		files, err := p.rewritePackage(pkg)
		if err != nil {
			return "", err
		}
		for name, text := range files {
			// With no .go at its end, the file is in no package, wherever dir is.
			rewritten[name] = filepath.Join(dir, fmt.Sprintf("%.8x-%.200s.txt", sha256.Sum256([]byte(name)), filepath.Base(name)))
			if err := os.WriteFile(rewritten[name], text, 0o600); err != nil {
				return "", err
			}
		}
	}
	maps.Copy(p.replaced, rewritten)
	text, err := json.MarshalIndent(overlay{p.replaced}, "", "\t")
	name := filepath.Join(dir, "overlay.json")
	return name, cmp.Or(err, os.WriteFile(name, text, 0o600))
}

type overlay struct{ Replace map[string]string }

// ownOverlay returns the user's overlay, with absolute names.
func (c *Command) ownOverlay() (map[string]string, error) {
	replaced := map[string]string{}
	if c.overlay == "" {
		return replaced, nil
	}
	dir, err := filepath.Abs(c.dir)
	if err != nil {
		return nil, err
	}
	abs := func(name string) string {
		if name == "" || filepath.IsAbs(name) {
			return name
		}
		return filepath.Join(dir, name)
	}
	var own overlay
	text, err := os.ReadFile(abs(c.overlay))
	if err = cmp.Or(err, json.Unmarshal(text, &own)); err != nil {
		return nil, fmt.Errorf("%w: -overlay: %w", ErrUsage, err)
	}
	for name, with := range own.Replace {
		replaced[filepath.Clean(abs(name))] = abs(with)
	}
	return replaced, nil
}

// rewritePackage returns the files that change, by name.
func (p *program) rewritePackage(pkg *listed) (map[string][]byte, error) {
	if len(pkg.CgoFiles) > 0 {
		return nil, fmt.Errorf("%w: %s; build with CGO_ENABLED=0, take the package from a versioned module, or build with plain go, which needs no marks",
			ErrCgo, filepath.Join(pkg.Dir, pkg.CgoFiles[0]))
	}
	var files []*ast.File
	var sources [][]byte
	for _, name := range pkg.GoFiles {
		name = filepath.Join(pkg.Dir, name)
		src, err := os.ReadFile(cmp.Or(p.replaced[name], name))
		if err != nil {
			return nil, err
		}
		f, err := parser.ParseFile(p.fset, name, src, parser.SkipObjectResolution)
		if err != nil {
			return nil, unreadable(err)
		}
		files, sources = append(files, f), append(sources, src)
	}
	config := types.Config{Importer: importer.ForCompiler(p.fset, "gc", func(path string) (io.ReadCloser, error) {
		return os.Open(p.exports[cmp.Or(pkg.ImportMap[path], path)])
	})}
	if pkg.Module != nil {
		config.GoVersion = "go" + cmp.Or(pkg.Module.GoVersion, "1.16")
	}
	info := &types.Info{
		Types: map[ast.Expr]types.TypeAndValue{}, Defs: map[*ast.Ident]types.Object{}, Uses: map[*ast.Ident]types.Object{},
		Selections: map[*ast.SelectorExpr]*types.Selection{}, FileVersions: map[*ast.File]string{},
	}
	checked, err := config.Check(pkg.path(), p.fset, files, info)
	if err != nil {
		return nil, unreadable(err)
	}
	for _, f := range files {
		for _, decl := range f.Decls {
			if fn, ok := decl.(*ast.FuncDecl); ok && fn.Body != nil {
				p.marksItself[fullName(info.Defs[fn.Name].(*types.Func))] = true
			}
		}
	}
	changed := map[string][]byte{}
	for i, f := range files {
		if text := p.rewriteFile(checked, info, f, sources[i]); text != nil {
			changed[p.fset.File(f.Package).Name()] = text
		}
	}
	return changed, nil
}

// unreadable is for code that the compiler took.
func unreadable(err error) error {
	return fmt.Errorf("%w; if the go command is newer than this program, install rpcool again with it", err)
}
