package proctest

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
)

const rerunVariable = "RPCOOL_TEST_RERUN"

// Tests returns the command that runs these tests or subtests in a new process.
func Tests(names ...string) *exec.Cmd {
	var patterns []string
	for _, name := range names {
		patterns = append(patterns, "^"+strings.ReplaceAll(regexp.QuoteMeta(name), "/", "$/^")+"$")
	}
	return Self("", "-test.v", "-test.timeout=9m", fmt.Sprint("-test.short=", testing.Short()), "-test.run="+strings.Join(patterns, "|"))
}

// Rerun returns the command that runs this test alone in a new process, where [Rerunning] returns arg.
func Rerun(t testing.TB, arg string) *exec.Cmd {
	cmd := Tests(t.Name())
	cmd.Env = append(cmd.Env, rerunVariable+"="+arg)
	return cmd
}

// Rerunning reports whether [Rerun] started this process, and with what.
func Rerunning() (arg string, ok bool) { return os.LookupEnv(rerunVariable) }

// Apart is [testing.T.Parallel] for a test that spends seconds waiting, but changes its environment,
// directory or globals. It runs the test in a process of its own, and reports whether this is that one.
func Apart(t *testing.T) bool {
	t.Helper()
	if _, ok := Rerunning(); ok {
		return true
	}
	t.Parallel()
	RequirePass(t, Rerun(t, ""))
	return false
}

// RequirePass is [RequirePassOf] a test with this one's name.
func RequirePass(t testing.TB, cmd *exec.Cmd) {
	t.Helper()
	RequirePassOf(t, cmd, t.Name())
}

// RequirePassOf runs a command that runs the named test with -test.v, and requires that to pass.
// If it skips, or the command cannot have the namespaces that it asks for, the host [Lacks] something.
func RequirePassOf(t testing.TB, cmd *exec.Cmd, name string) {
	t.Helper()
	p, err := Launch(t, cmd)
	if err != nil {
		if cmd.SysProcAttr != nil && cmd.SysProcAttr.Cloneflags != 0 {
			Lacks(t, "a user namespace: %v", err)
		}
		t.Fatal(err)
	}
	out := strings.Join(p.Rest(), "\n")
	err = p.Wait()
	if err == nil && strings.Contains(out, "--- SKIP: "+name+" ") {
		Lacks(t, "%s", out)
	}
	if err != nil || !strings.Contains(out, "--- PASS: "+name+" ") {
		t.Fatalf("%v did not pass, and ended with %v:\n%s\n%s", p, err, out, p.Stderr())
	}
	t.Log(out)
}
