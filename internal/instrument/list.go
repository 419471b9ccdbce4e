package instrument

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
)

// listed is a package as go list describes it.
type listed struct {
	ImportPath, Dir, Export, Name string
	GoFiles, CgoFiles             []string
	ImportMap                     map[string]string
	Error                         *struct{ Pos, Err string }
	Module                        *struct {
		Path, GoVersion string
		Main            bool
		Replace         *struct{ Version string }
	}
}

// path is the import path, without the name of any test that the package is compiled for.
func (p *listed) path() string {
	path, _, _ := strings.Cut(p.ImportPath, " ")
	return path
}

func (p *listed) isUsers() bool {
	m := p.Module
	switch {
	case p.Name == "main" && strings.HasSuffix(p.ImportPath, ".test") && len(p.GoFiles) == 1 && filepath.IsAbs(p.GoFiles[0]):
		return false // go test wrote it
	case strings.HasPrefix(p.ImportPath, "command-line-arguments"):
		return true
	case m == nil || !m.Main && (m.Replace == nil || m.Replace.Version != ""):
		return false
	}
	return m.Path != modulePath || strings.HasPrefix(p.ImportPath, modulePath+"/examples/")
}

func (c *Command) list(ctx context.Context, args ...string) (all []*listed, _ error) {
	out, err := c.output(ctx, slices.Concat(
		[]string{"list", "-e", "-deps", "-json=ImportPath,Dir,Export,Name,GoFiles,CgoFiles,ImportMap,Error,Module"},
		c.Flags(c.overlay), c.loading, args)...)
	for d := json.NewDecoder(bytes.NewReader(out)); err == nil && d.More(); {
		all = append(all, new(listed))
		err = d.Decode(all[len(all)-1])
	}
	return all, err
}

func problems(all []*listed) string {
	var list []string
	for _, p := range all {
		if p.Error != nil {
			if text := strings.TrimSpace(strings.TrimPrefix(p.Error.Pos+": "+p.Error.Err, ": ")); !slices.Contains(list, text) {
				list = append(list, text)
			}
		}
	}
	return strings.Join(list, "\n")
}

// runtime returns the packages that the marks call, which therefore can have none.
func (c *Command) runtime(ctx context.Context) ([]*listed, error) {
	all, err := c.list(ctx, famsPath)
	if err != nil {
		return nil, err
	}
	text, advice := problems(all), "add it to go.mod as docs/install.md says, import "+famsPath+", and run `go mod tidy`"
	if strings.Contains(text, "vendor") {
		advice = "import it in any package, and run `go mod vendor`"
	}
	if text != "" {
		return nil, fmt.Errorf("%w; %s:\n%s", ErrNoRPCool, advice, text)
	}
	return all, nil
}
