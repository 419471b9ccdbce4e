package rpcool_test

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/short"
)

const module = "example.com/rpcool/"

// dependencies lists what pattern links, outside the standard library.
func dependencies(t *testing.T, pattern string) []string {
	cmd := exec.Command("go", "list", "-deps", "-f", "{{if and .DepOnly (not .Standard)}}{{.ImportPath}}{{end}}", module+pattern)
	cmd.Stderr = t.Output()
	out, err := cmd.Output()
	require.NoError(t, err)
	return strings.Fields(string(out))
}

func TestImportsRunOneWay(t *testing.T) {
	short.Skip(t, "imports")
	base := []string{"golang.org/x/sys", "github.com/vmihailenco/msgpack", "github.com/vmihailenco/tagparser", module + "internal"}
	for pattern, below := range map[string][]string{
		"rpcool":         {module + "pm", module + "heap", module + "rdma"},
		"pm":             {module + "heap"},
		"heap":           nil,
		"rdma":           nil,
		"seal":           nil,
		"sandbox":        nil,
		"internal/store": nil,
	} {
		for _, dep := range dependencies(t, pattern) {
			within := func(root string) bool { return strings.HasPrefix(dep+"/", root+"/") }
			if !slices.ContainsFunc(base, within) && !slices.ContainsFunc(below, within) {
				t.Errorf("%s links %s", pattern, dep)
			}
		}
	}
}
