package rpcool_test

import (
	"bytes"
	"encoding/json"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/short"
)

const module = "example.com/rpcool/"

// layers has every package that is not internal or an example, and those of them
// that it may link. An internal package links none. The product is these and what
// they link; the rest of internal is for tests, and may import anything.
var layers = map[string][]string{
	"heap":           nil,
	"pm":             {"heap"},
	"rpcool":         {"pm", "heap", "rdma"},
	"rpcool/grpcshm": {"rpcool", "pm", "heap", "rdma"},
	"librpcool":      {"rpcool", "pm", "heap", "rdma"},

	"pm/fams": nil,
	"rdma":    nil,
	"sandbox": nil,
	"seal":    nil,

	"orchestrator":      nil,
	"daemon":            {"orchestrator"},
	"cmd/rpcool":        {"daemon", "orchestrator"},
	"rpcool/rpcooltest": {"daemon", "orchestrator"},
}

// servers have etcd, and so may link any library that the table below does not name.
var servers = []string{"internal/cluster", "orchestrator", "daemon", "cmd/rpcool", "rpcool/rpcooltest"}

var (
	anyone    = []string{""}
	grpcUsers = append([]string{"rpcool/grpcshm"}, servers...)
	tools     = []string{"internal/source", "internal/vet", "internal/gen", "internal/instrument", "cmd/rpcool"}
)

// libraries says which packages of the product may link each.
var libraries = map[string][]string{
	"golang.org/x/sys":              anyone,
	"github.com/vmihailenco":        anyone,
	"github.com/dustin/go-humanize": append([]string{"internal/quota", "internal/probe"}, servers...),
	"go.etcd.io":                    servers,
	"github.com/prometheus":         servers,
	"google.golang.org":             grpcUsers,
	"golang.org/x/net":              grpcUsers,
	"golang.org/x/text":             grpcUsers,
	"golang.org/x/tools":            tools,
	"golang.org/x/mod":              tools,
	"golang.org/x/sync":             tools,
	"github.com/stretchr/testify":   nil,
	"testing":                       {"rpcool/rpcooltest"},
}

// mayLink reports whether the package of the product called name may link a path.
func mayLink(name, path string) bool {
	if own, ok := strings.CutPrefix(path, module); ok {
		return strings.HasPrefix(own, "internal/") || slices.Contains(layers[name], own)
	}
	for library, users := range libraries {
		if strings.HasPrefix(path+"/", library+"/") {
			return slices.Equal(users, anyone) || slices.Contains(users, name)
		}
	}
	host, _, _ := strings.Cut(path, "/")
	standard := !strings.Contains(host, ".")
	return standard || slices.Contains(servers, name)
}

func TestImportsRunOneWay(t *testing.T) {
	short.Skip(t, "imports")
	cmd := exec.Command("go", "list", "-e", "-tags=system,verbs,rpcool_instrumented", "-json=ImportPath,Deps", "./...")
	cmd.Dir, cmd.Stderr, cmd.Env = "..", t.Output(), append(cmd.Environ(), "CGO_ENABLED=1") // for the files that import "C"
	out, err := cmd.Output()
	require.NoError(t, err)

	links, product := map[string][]string{}, map[string]bool{}
	for d := json.NewDecoder(bytes.NewReader(out)); d.More(); {
		var p struct {
			ImportPath string
			Deps       []string
		}
		require.NoError(t, d.Decode(&p))
		name := strings.TrimPrefix(p.ImportPath, module)
		links[name] = p.Deps
		if _, listed := layers[name]; !listed && !strings.HasPrefix(name, "internal/") && !strings.HasPrefix(name, "examples/") {
			t.Errorf("%s has no layer", name)
		}
	}
	for name := range layers {
		require.NotEmpty(t, links[name], name)
		product[name] = true
		for _, path := range links[name] {
			if own, ok := strings.CutPrefix(path, module); ok {
				product[own] = true
			}
		}
	}
	for name := range product {
		for _, path := range links[name] {
			if !mayLink(name, path) {
				t.Errorf("%s links %s", name, path)
			}
		}
	}
}
