package proctest

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"testing"
	"time"
)

// Patience bounds every wait, so it only matters when a test fails.
const Patience = 2 * time.Minute

// Must is for the steps that set a test up.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Bounded returns a context that ends with the test, or after [Patience].
func Bounded(t testing.TB) context.Context { return Within(t, Patience) }

// Within returns a context that ends with the test, or after d.
func Within(t testing.TB, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

// CloseAtEnd closes c when the test ends, and fails it if that fails.
func CloseAtEnd(t testing.TB, c io.Closer) {
	t.Helper()
	t.Cleanup(func() {
		t.Helper()
		if err := c.Close(); err != nil {
			t.Errorf("close %T: %v", c, err)
		}
	})
}

// SocketDir is [testing.T.TempDir] with a path that is short enough for a socket.
func SocketDir(t testing.TB) string {
	dir := Must(os.MkdirTemp("", "rpcool"))
	t.Cleanup(func() {
		if err := os.RemoveAll(dir); err != nil {
			t.Error(err)
		}
	})
	return dir
}

// Lacks skips a test that needs something which this host lacks. With CI set it fails the test, so that CI runs them all.
func Lacks(t testing.TB, format string, args ...any) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("CI must run this test: "+format, args...)
	}
	t.Skipf(format, args...)
}

// Need is [Lacks] if err, from a check of the host, is not nil.
func Need(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		Lacks(t, "%v", err)
	}
}

// NeedPrograms is [Lacks] unless each program is installed.
func NeedPrograms(t testing.TB, programs ...string) {
	t.Helper()
	for _, program := range programs {
		_, err := exec.LookPath(program)
		Need(t, err)
	}
}

// Run runs a tool, and returns what it wrote. An error has the command and that too.
func Run(cmd *exec.Cmd) (output string, err error) {
	out, err := cmd.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%q: %w\n%s", cmd.Args, err, out)
	}
	return string(out), err
}
