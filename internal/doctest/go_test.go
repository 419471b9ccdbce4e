package doctest

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/tools/go/packages"
)

// surroundings is the source that blocks of Go are added to, with the packages that it imports.
type surroundings struct {
	source   string
	packages map[string]*types.Package // by path
}

func (s surroundings) Import(path string) (*types.Package, error) { return s.packages[path], nil }

func loadSurroundings(t *testing.T) surroundings {
	source, err := os.ReadFile("testdata/surroundings.go")
	require.NoError(t, err)
	file, err := parser.ParseFile(token.NewFileSet(), "surroundings.go", source, parser.ImportsOnly)
	require.NoError(t, err)
	var paths []string
	for _, spec := range file.Imports {
		paths = append(paths, strings.Trim(spec.Path.Value, `"`))
	}
	loaded, err := packages.Load(&packages.Config{Context: t.Context(), Mode: packages.NeedName | packages.NeedFiles | packages.NeedTypes}, paths...)
	require.NoError(t, err)
	s := surroundings{string(source), map[string]*types.Package{}}
	for _, p := range loaded {
		require.Empty(t, p.Errors)
		s.packages[p.PkgPath] = p.Types
		for _, name := range p.GoFiles {
			_, err := os.Stat(name) // so that the go command, which keeps results, sees that they depend on it
			require.NoError(t, err)
		}
	}
	return s
}

var unused = regexp.MustCompile(`^declared and not used|imported (as \w+ )?and not used$`)

func (s surroundings) compile(page Page) (problems []string) {
	source, depth := s.source+"func _() {\n", 1
	for _, b := range page.Blocks {
		if b.Language == "go" {
			source += fmt.Sprintf("{\n//line %s:%d:1\n%s", b.Path, b.Line, b.Text)
			depth++
		}
	}
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, "surroundings.go", source+strings.Repeat("}\n", depth), 0)
	if err != nil {
		return []string{err.Error()}
	}
	config := types.Config{Importer: s, Error: func(err error) {
		if !unused.MatchString(err.(types.Error).Msg) {
			problems = append(problems, err.Error())
		}
	}}
	_, _ = config.Check("manual", files, []*ast.File{file}, nil) // its error is among the problems
	return problems
}

var (
	qualified = regexp.MustCompile(`(?:^|[^\w.])([a-z]\w*)\.([A-Z]\w*)`)
	bare      = regexp.MustCompile(`^(?:Err|With|Without|Allow|WaitFor)[A-Z]\w*`)
)

// names checks the likes of pm.Open, and the errors and options that a page names without their package.
func (s surroundings) names(page Page) (problems []string) {
	all := slices.Collect(maps.Values(s.packages))
	for _, span := range page.Spans {
		for _, m := range qualified.FindAllStringSubmatch(span.Text, -1) {
			i := slices.IndexFunc(all, func(p *types.Package) bool { return p.Name() == m[1] })
			if i >= 0 && all[i].Scope().Lookup(m[2]) == nil {
				problems = append(problems, span.Problem("package %s has no %s", m[1], m[2]))
			}
		}
		name := bare.FindString(span.Text)
		if name != "" && !slices.ContainsFunc(all, func(p *types.Package) bool { return p.Scope().Lookup(name) != nil }) {
			problems = append(problems, span.Problem("no package has %s", name))
		}
	}
	return problems
}

func TestGo(t *testing.T) {
	s := loadSurroundings(t)
	t.Run("blocks", func(t *testing.T) {
		check(s.compile).passes(t)
		check(s.compile).finds(t, map[string]string{
			"bad.md:3:17: undefined: pm.Absent": fenced("go", "\npool, err := pm.Absent(ctx)"),
			"not enough arguments":              fenced("go", "n := 1") + fenced("go", `pm.Open(ctx)`),
			"expected statement":                fenced("go", "func() { ... }()"),
		})
	})
	t.Run("names", func(t *testing.T) {
		check(s.names).passes(t)
		check(s.names).finds(t, map[string]string{
			"bad.md:2: package pm has no Absent": "Use\n`f(ctx,\npm.Absent())`.",
			"no package has ErrAbsent":           "`ErrAbsent`",
		})
	})
}
