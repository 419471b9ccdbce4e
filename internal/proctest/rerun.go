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

// Rerun returns the command that runs this test or subtest alone in a new process, where [Rerunning] returns arg.
func Rerun(t testing.TB, arg string) *exec.Cmd {
	pattern := "^" + strings.ReplaceAll(regexp.QuoteMeta(t.Name()), "/", "$/^") + "$"
	cmd := Self("", "-test.v", fmt.Sprint("-test.short=", testing.Short()), "-test.run="+pattern)
	cmd.Env = append(cmd.Env, rerunVariable+"="+arg)
	return cmd
}

// Rerunning reports whether [Rerun] started this process, and with what.
func Rerunning() (arg string, ok bool) { return os.LookupEnv(rerunVariable) }

// RequirePass runs a command that runs a test of this one's name with -test.v, and requires that to pass.
// If that skips, or the command cannot have the namespaces that it asks for, the host [Lacks] something.
func RequirePass(t testing.TB, cmd *exec.Cmd) {
	t.Helper()
	p, err := Launch(t, cmd)
	if err != nil {
		if cmd.SysProcAttr != nil && cmd.SysProcAttr.Cloneflags != 0 {
			Lacks(t, "a user namespace: %v", err)
		}
		t.Fatal(err)
	}
	var out strings.Builder
	for line := range p.Lines() {
		out.WriteString(line + "\n")
	}
	err = p.Wait()
	if err == nil && strings.Contains(out.String(), "--- SKIP: "+t.Name()+" ") {
		Lacks(t, "%s", &out)
	}
	if err != nil || !strings.Contains(out.String(), "--- PASS: "+t.Name()+" ") {
		t.Fatalf("%v did not pass, and ended with %v:\n%s%s", p, err, &out, p.Stderr())
	}
}
