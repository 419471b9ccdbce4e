//go:build system

package installtest

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/lab"
	"example.com/rpcool/internal/proctest"
)

var need = proctest.NeedPrograms

func command(t *testing.T, dir string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), args[0], args[1:]...)
	cmd.Dir, cmd.Stderr = dir, t.Output()
	// With -trimpath, copies of the source share the build cache. Other modules
	// come from the module cache, so RPCool can come only from what was installed.
	cmd.Env = append(cmd.Environ(), "CGO_ENABLED=0", "GOFLAGS=-trimpath -ldflags=-w -tags="+lab.Tags, "GOWORK=off", "GOPROXY=off", "GOSUMDB=off")
	return cmd
}

func run(t *testing.T, dir string, args ...string) string {
	t.Helper()
	out, err := command(t, dir, args...).Output()
	require.NoError(t, err, "%q printed %s", args, out)
	return string(out)
}

func start(t *testing.T, dir string, args ...string) {
	p := proctest.Must(proctest.Launch(t, command(t, dir, args...)))
	t.Cleanup(func() { _ = p.Wait() }) // the end of the test's context kills it
}

func read(t *testing.T, path ...string) string {
	text, err := os.ReadFile(filepath.Join(path...))
	require.NoError(t, err)
	return string(text)
}

// block returns the first block of code in a Markdown page that has the mark.
func block(t *testing.T, page, mark string) string {
	for _, m := range regexp.MustCompile("(?ms)^```\\w+\n(.*?)^```$").FindAllStringSubmatch(page, -1) {
		if strings.Contains(m[1], mark) {
			return m[1]
		}
	}
	require.FailNow(t, "no block of code has "+mark)
	return ""
}

// checked returns the statements, with the check of each err that the README leaves out.
func checked(t *testing.T, statements string) string {
	source := "package p; func _() {\n" + statements + "\n}"
	file, err := parser.ParseFile(token.NewFileSet(), "README.md", source, 0)
	require.NoError(t, err)
	var text strings.Builder
	for _, s := range file.Decls[0].(*ast.FuncDecl).Body.List {
		text.WriteString(source[s.Pos()-file.FileStart:s.End()-file.FileStart] + "\n")
		if a, ok := s.(*ast.AssignStmt); ok && fmt.Sprint(a.Lhs[len(a.Lhs)-1]) == "err" {
			text.WriteString("if err != nil { panic(err) }\n")
		}
	}
	return text.String()
}

// program makes a whole one of the README's example.
func program(t *testing.T, readme string) string {
	shared, rest, _ := strings.Cut(block(t, readme, "// Server\n"), "// Server\n")
	server, client, found := strings.Cut(rest, "// Client\n")
	require.True(t, found, "the README's example has no client")
	return fmt.Sprintf(`package main
import ("context"; "fmt"; "os"; "example.com/rpcool/heap"; "example.com/rpcool/rpcool")
%s
func main() {
	ctx := context.Background()
	if len(os.Args) > 1 {
		%s
	} else {
		%s
		fmt.Println(out.Text)
	}
}`, shared, checked(t, server), checked(t, client))
}

// runExample follows the installed documents, with the installed command and source.
func runExample(t *testing.T, rpcool, src string) {
	state := proctest.SocketDir(t)
	t.Setenv("RPCOOL_SOCKET", filepath.Join(state, "sock"))
	t.Setenv("XDG_STATE_HOME", state)
	t.Setenv("RPCOOL_SRC", src)

	dir := t.TempDir()
	run(t, dir, rpcool, "doctor")
	start(t, dir, rpcool, "daemon")
	require.NoError(t, os.WriteFile(filepath.Join(dir, "main.go"), []byte(program(t, read(t, src, "README.md"))), 0o600))
	run(t, dir, "sh", "-ec", block(t, read(t, src, "docs/install.md"), "go mod init hello"))

	awaitStatus := func(want string) {
		require.Eventually(t, func() bool {
			out, _ := exec.CommandContext(t.Context(), rpcool, "status").Output() // it fails until the daemon is ready
			return strings.Contains(string(out), want)
		}, time.Minute, 20*time.Millisecond)
	}
	awaitStatus("daemon ready")
	start(t, dir, "./hello", "serve")
	awaitStatus("Ping")
	require.Equal(t, "pong\n", run(t, dir, "./hello"))
}
