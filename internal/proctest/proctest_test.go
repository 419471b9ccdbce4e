package proctest_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/proctest"
)

func TestMain(m *testing.M) {
	proctest.Main(proctest.Roles{
		"echo": func(_ context.Context, args []string) error {
			fmt.Println(args, os.Getenv("EXTRA"))
			for order := range proctest.Orders() {
				fmt.Println(order)
			}
			return nil
		},
		"failing": func(context.Context, []string) error { return errors.New("no luck") },
		"deaf": func(context.Context, []string) error {
			fmt.Println(os.Getpid())
			time.Sleep(time.Hour)
			return nil
		},
		"parent": func(ctx context.Context, _ []string) error {
			fmt.Println(<-proctest.Must(proctest.Launch(nil, proctest.Self("deaf"))).Lines())
			<-ctx.Done()
			return nil
		},
	})
	m.Run()
}

// witness takes the failure or the skip that a test is meant to have.
type witness struct {
	testing.TB
	verdict string
}

func (w *witness) Errorf(format string, args ...any) { w.verdict += fmt.Sprintf(format, args...) }

func (w *witness) Fatalf(format string, args ...any) {
	w.Errorf(format, args...)
	runtime.Goexit()
}

func (w *witness) Skipf(format string, args ...any) { w.Fatalf("skip: "+format, args...) }

func verdictOf(t *testing.T, test func(testing.TB)) string {
	w, done := &witness{TB: t}, make(chan struct{})
	go func() {
		defer close(done)
		test(w)
	}()
	<-done
	return w.verdict
}

// stateOf returns the letter that proc(5) gives a process's state, or X if it has gone.
func stateOf(pid int) string {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return "X"
	}
	return strings.Fields(string(stat))[2]
}

func TestARoleTalksPausesAndStops(t *testing.T) {
	cmd := proctest.Self("echo", "a", "b")
	cmd.Env = append(cmd.Env, "EXTRA=c")
	p := proctest.Start(t, cmd).Expect("[a b] c")
	require.Contains(t, proctest.Descriptors(p.Pid())[fmt.Sprintf("/proc/%d/fd/0", p.Pid())], "pipe:")
	p.Pause()
	p.Pause()
	require.Equal(t, "T", stateOf(p.Pid()))
	p.Send("add", 1)
	p.Resume()
	p.Expect("add 1").Send("last")
	p.Pause()
	p.Stop()
	require.Equal(t, "X", stateOf(p.Pid()))
	require.Equal(t, []string{"last"}, p.Rest())
}

func TestWhatFailsATest(t *testing.T) {
	for want, step := range map[string]func(*proctest.Process){
		"(failing) ended with exit status 1:\nfailing: no luck": (*proctest.Process).Stop,
		"before it was killed":      (*proctest.Process).Kill,
		"before it could be paused": (*proctest.Process).Pause,
		"has no more to say":        func(p *proctest.Process) { p.Line() },
		"takes no input":            func(p *proctest.Process) { p.Send() },
	} {
		require.Contains(t, verdictOf(t, func(t testing.TB) {
			p := proctest.Must(proctest.Launch(t, proctest.Self("failing")))
			<-p.Ended()
			step(p)
		}), want)
	}
	require.Contains(t, verdictOf(t, func(t testing.TB) { proctest.Spawn(t, "echo").Expect("ready") }), `said "[] ", not "ready"`)
	require.Contains(t, verdictOf(t, func(t testing.TB) { proctest.Spawn(t, "unknown").Stop() }), "no such role")
}

func TestDump(t *testing.T) {
	p := proctest.Spawn(t, "deaf")
	p.Line()
	p.Pause()
	require.Contains(t, p.Dump(), "proctest.Main")
}

func TestAChildDiesWithItsParent(t *testing.T) {
	parent := proctest.Spawn(t, "parent")
	pid := proctest.Must(strconv.Atoi(parent.Line()))
	parent.Kill()
	require.Eventually(t, func() bool { return strings.Contains("XZ", stateOf(pid)) }, proctest.Patience, time.Millisecond)
}

func TestRerun(t *testing.T) {
	t.Setenv("CI", "")
	for outcome, want := range map[string]string{"pass (1+1)": "^$", "fail": "did not pass", "skip": "^skip: "} {
		t.Run(outcome, func(t *testing.T) {
			switch arg, ok := proctest.Rerunning(); {
			case !ok:
				require.Regexp(t, want, verdictOf(t, func(t testing.TB) { proctest.RequirePass(t, proctest.Rerun(t, outcome)) }))
			case arg == "fail":
				t.Fail()
			case arg == "skip":
				t.Skip()
			}
		})
	}
}

func TestApartMayChangeTheEnvironment(t *testing.T) {
	if proctest.Apart(t) {
		require.NotPanics(t, func() { t.Setenv("EXTRA", "") }) // as it does in a parallel test
		return
	}
	require.Panics(t, func() { t.Setenv("EXTRA", "") })
}

func TestWhatAHostLacksFailsOnlyInCI(t *testing.T) {
	for ci, want := range map[string]string{"": "^skip: .*no-such-program", "true": "^CI must run.*no-such-program"} {
		t.Setenv("CI", ci)
		require.Regexp(t, want, verdictOf(t, func(t testing.TB) { proctest.NeedPrograms(t, "sh", "no-such-program") }))
	}
}
