package doctest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/gen"
	"example.com/rpcool/internal/proctest"
)

// unit makes the block's statements a function's, after its directives.
func unit(b Passage) string {
	var directives, body string
	for line := range strings.Lines(b.Text) {
		if strings.HasPrefix(line, "#") {
			directives, line = directives+line, "\n"
		}
		body += line
	}
	return fmt.Sprintf("%svoid block(void) {\n#line %d %q\n%s}\n", directives, b.Line, b.Path, body)
}

// Blocks of C and C++ may include the headers of examples/cxx/bank.
func TestCAndCxx(t *testing.T) {
	proctest.NeedPrograms(t, "g++")
	t.Parallel()
	library, bank, include := filepath.Join(root, "librpcool"), filepath.Join(root, "examples/cxx/bank"), t.TempDir()
	for _, dir := range []string{library, bank} {
		_, err := os.ReadDir(dir) // so that the go command, which keeps results, sees that they depend on it
		require.NoError(t, err)
	}
	h, err := gen.Generate(t.Context(), gen.Options{}, bank)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(filepath.Join(include, "bank.h"), h.C, 0o600))
	require.NoError(t, os.WriteFile(filepath.Join(include, "bank.hpp"), h.CXX, 0o600))

	dialects := map[string][]string{"c": {"-xc", "-std=c11"}, "cpp": {"-xc++", "-std=c++17"}}
	c := check(func(page Page) (problems []string) {
		for _, b := range page.Blocks {
			if dialect := dialects[b.Language]; dialect != nil {
				cmd := exec.CommandContext(t.Context(), "g++", append(dialect, "-fsyntax-only", "-pedantic-errors", "-I", include, "-I", library, "-")...)
				cmd.Stdin = strings.NewReader(unit(b))
				if out, err := cmd.CombinedOutput(); err != nil {
					problems = append(problems, b.Problem("%v\n%s", err, out))
				}
			}
		}
		return problems
	})
	c.passes(t)
	c.finds(t, map[string]string{
		"rpcool_absent": fenced("c", "#include \"bank.h\"\nrpcool_absent();"),
		"bad.md:2:":     fenced("cpp", "absent();"),
	})
}
