package instrument

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func write(t *testing.T, dir string, files map[string]string) {
	for name, text := range files {
		require.NoError(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o777))
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o666))
	}
}

// newModule returns the directory of a module that has this RPCool, and some more lines in its go.mod.
func newModule(t *testing.T, more string) string {
	root, err := filepath.Abs("../..")
	require.NoError(t, err)
	mod, err := os.ReadFile(root + "/go.mod")
	require.NoError(t, err)
	sum, err := os.ReadFile(root + "/go.sum")
	require.NoError(t, err)
	dir := t.TempDir()
	write(t, dir, map[string]string{"go.sum": string(sum), "go.mod": strings.Replace(string(mod), modulePath, "example.com/corpus", 1) +
		"require " + modulePath + " v0.0.0\nreplace " + modulePath + " => " + root + "\n" + more})
	return dir
}

func instrumented(t *testing.T, verb string, args ...string) (*exec.Cmd, error) {
	c, err := Parse(t.Context(), verb, args)
	require.NoError(t, err)
	overlay, err := c.WriteOverlay(t.Context(), t.TempDir())
	return c.Go(overlay), err
}

func succeeds(t *testing.T, cmd *exec.Cmd) string {
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
	return string(out)
}

func TestCorpus(t *testing.T) {
	if testing.Short() {
		t.Skip("it builds programs")
	}
	t.Parallel()
	dir := newModule(t, "require example.com/old v0.0.0\nreplace example.com/old => ./old\n")
	require.NoError(t, os.CopyFS(dir, os.DirFS("testdata/corpus")))
	write(t, dir, map[string]string{"old/go.mod": "module example.com/old\ngo 1.16\n"})
	cmd, err := instrumented(t, "run", "-C", dir, ".", dir+"/marked")
	require.NoError(t, err)
	got := succeeds(t, cmd)
	cmd = exec.Command("go", "run", "-C", dir, ".", dir+"/plain")
	want := strings.Split(strings.Replace(succeeds(t, cmd), "marks: false", "marks: true", 1), "\n")

	// Only what it cannot see is reported, and all else is the same.
	unseen := 0
	for i, line := range want {
		if strings.HasPrefix(line, "unseen") {
			sum := strings.LastIndex(line, " ")
			want[i], unseen = line[:sum]+" MISSED"+line[sum:], unseen+1
		}
	}
	require.Equal(t, want, strings.Split(got, "\n"))
	require.Equal(t, 2, unseen)
	require.Equal(t, 2, strings.Count(got, "[panic runtime error"), got)
	require.Contains(t, got, "marks: true\nembedded text\n3\n")
	require.Contains(t, got, "allocations: 0\n")

	cmd, err = instrumented(t, "test", "-C", dir, "./lib", "-vet=off", "-v")
	require.NoError(t, err)
	require.Contains(t, succeeds(t, cmd), "--- PASS: TestOwnStoresAreMarked")
}

const storing = "package p\n\nfunc F(b []byte) { b[0] = 1 }\n"

func TestRefusals(t *testing.T) {
	t.Setenv("CGO_ENABLED", "1")
	t.Setenv("GOPROXY", "off")
	const alone = "module m\ngo 1.26\n"
	for name, c := range map[string]struct {
		files map[string]string
		want  error
		text  string
	}{
		"no RPCool":    {map[string]string{"go.mod": alone, "p.go": storing}, ErrNoRPCool, "docs/install.md says, import " + famsPath},
		"not vendored": {map[string]string{"go.mod": alone, "p.go": storing, "vendor/modules.txt": ""}, ErrNoRPCool, "go mod vendor"},
		"wrong":        {map[string]string{"p.go": storing + "var _ int = absent\n"}, ErrBuild, "p.go:4:13: undefined: absent"},
		"no package":   {nil, ErrBuild, "no Go files"},
		"cgo":          {map[string]string{"p.go": "package p\nimport \"C\"\n"}, ErrCgo, "p.go"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := newModule(t, "")
			write(t, dir, c.files)
			_, err := instrumented(t, "build", "-C", dir)
			require.ErrorIs(t, err, c.want)
			require.ErrorContains(t, err, c.text)
		})
	}
}

func TestTagsAndOverlayOfTheUser(t *testing.T) {
	dir := newModule(t, "")
	write(t, dir, map[string]string{
		"p.go": "package p\n", "other.txt": "//go:build extra\n\n" + storing, "readers.go": "package p\nfunc G(m map[int]int) { s := make([]int, 1); s[0], m[0] = 1, 1 }\n",
		"own.json": `{"Replace": {"p.go": "other.txt", "gone.go": ""}}`, "gone.go": "not Go",
	})
	c, err := Parse(t.Context(), "build", []string{"-C", dir, "-tags=extra", "-overlay", "own.json"})
	require.NoError(t, err)
	out := t.TempDir()
	name, err := c.WriteOverlay(t.Context(), out)
	require.NoError(t, err)
	text, err := os.ReadFile(name)
	require.NoError(t, err)
	require.Contains(t, string(text), dir+`/p.go": "`+out)
	require.Contains(t, string(text), dir+`/gone.go": ""`)
	require.NotContains(t, string(text), "readers.go")
}

func TestLibraryIsNoUser(t *testing.T) {
	all, err := (&Command{}).list(t.Context(), "../../examples/pingpong/...")
	require.NoError(t, err)
	users := 0
	for _, p := range all {
		if p.isUsers() {
			require.Contains(t, p.ImportPath, "/examples/")
			users++
		}
	}
	require.NotZero(t, users)
}
