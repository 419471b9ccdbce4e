package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/paging"
	"example.com/rpcool/internal/probe"
	"example.com/rpcool/internal/proctest"
)

// A handicap takes something from a command, or from the thread that is to start it.
type handicap func(*exec.Cmd) error

func ulimit(flags string) handicap {
	return func(cmd *exec.Cmd) error {
		cmd.Path, cmd.Args = "/bin/sh", append([]string{"sh", "-c", "ulimit " + flags + ` && exec "$@"`, "sh"}, cmd.Args...)
		return nil
	}
}

func refusing(call, arg, from, to uint32, errno unix.Errno) handicap {
	return func(*exec.Cmd) error { return proctest.Refuse(call, arg, from, to, errno) }
}

func without(call uint32) handicap { return refusing(call, 0, 0, 1<<32-1, unix.ENOSYS) }

func withoutRequest(call, arg, request uint32) handicap {
	return refusing(call, arg, request, request, unix.EINVAL)
}

func oneCore(*exec.Cmd) error {
	var all, one unix.CPUSet
	err := unix.SchedGetaffinity(0, &all)
	for cpu := 0; err == nil && one.Count() == 0; cpu++ {
		if all.IsSet(cpu) {
			one.Set(cpu)
		}
	}
	return errors.Join(err, unix.SchedSetaffinity(0, &one))
}

// doctor returns the findings by name, having checked that the verdict and the exit code follow from them.
func (u user) doctor(h handicap, args ...string) map[string]probe.Finding {
	t := u.t
	cmd := u.command(append([]string{"doctor", "--json"}, args...)...)
	var out, complaint bytes.Buffer
	cmd.Stdout, cmd.Stderr = &out, &complaint
	started := make(chan error)
	go func() {
		runtime.LockOSThread() // so that the handicapped thread ends with the goroutine
		var err error
		if h != nil {
			err = h(cmd)
		}
		started <- errors.Join(err, cmd.Start())
	}()
	require.NoError(t, <-started)
	err := cmd.Wait()
	require.NotEmpty(t, out.String(), "%v: %s", err, &complaint)
	d, findings, canRun := parse[diagnosis](t, out.String()), map[string]probe.Finding{}, true
	for _, f := range d.Findings {
		findings[f.Name] = f
		require.NotEmpty(t, f.Found, f.Name)
		require.Equal(t, f.State != probe.OK, f.Effect != "" && f.Remedy != "", f.Name)
		if f.State == probe.Fatal {
			canRun = false
			require.Contains(t, complaint.String(), f.Name)
		}
	}
	require.Equal(t, canRun, d.CanRun)
	require.Equal(t, canRun, err == nil, "%v: %s", err, &complaint)
	return findings
}

func TestDoctorNeedsNoDaemonAndLeavesNothing(t *testing.T) {
	u := newUser(t)
	findings := u.doctor(nil)
	require.Equal(t, probe.Lacking, findings["daemon"].State)
	require.Equal(t, paging.Available() == nil, findings["userfaultfd"].State == probe.OK)
	text := u.succeeds("doctor", "--data", u.home+"/a\x1b[2J")
	require.Regexp(t, `(?m)^window +ok +0x4100`, text)
	require.Regexp(t, `(?m)^daemon +lacking .*\n +Effect: .*\n +Remedy: Start `, text)
	require.Contains(t, text, `/a\x1b[2J is `)
	require.Contains(t, text, "RPCool can run here.")
	left, err := os.ReadDir(u.home)
	require.NoError(t, err)
	require.Empty(t, left)
	require.Contains(t, u.fails("doctor", "--timeout=0s"), "give a positive duration")
}

func TestDoctorAsksTheDaemon(t *testing.T) {
	u := newUser(t)
	d := u.startDaemon()
	require.Equal(t, fmt.Sprintf("pid %d answers at %s", d.Pid(), u.socket), u.doctor(nil)["daemon"].Found)
	d.Pause()
	require.Contains(t, u.doctor(nil, "--timeout=100ms")["daemon"].Found, "did not answer in 100ms")
}

func TestDoctorFindsRealLacks(t *testing.T) {
	const procmapQuery, userfaultfdAPI = 0xc0686611, 0xc018aa3f
	for _, c := range []struct {
		name     string
		handicap handicap
		state    probe.State
		found    string
	}{
		{"window", ulimit("-v 8589934592"), probe.Fatal, "cannot reserve"},
		{"address-space", ulimit("-v 8589934592"), probe.Lacking, "8.0 TiB"},
		{"file-size", ulimit("-f 1048576"), probe.Lacking, "iB"},
		{"open-files", ulimit("-n 256"), probe.Lacking, "256"},
		{"locked-memory", ulimit("-l 32"), probe.Lacking, "32 KiB"},
		{"cores", oneCore, probe.Lacking, "1 usable"},
		{"memfd-seals", without(unix.SYS_MEMFD_CREATE), probe.Fatal, "not implemented"},
		{"memfd-seals", withoutRequest(unix.SYS_FCNTL, 1, unix.F_ADD_SEALS), probe.Fatal, "invalid argument"},
		{"populate-write", withoutRequest(unix.SYS_MADVISE, 2, unix.MADV_POPULATE_WRITE), probe.Fatal, "Linux 5.14"},
		{"file-locks", withoutRequest(unix.SYS_FCNTL, 1, unix.F_OFD_GETLK), probe.Fatal, "F_OFD_GETLK"},
		{"huge-pages", withoutRequest(unix.SYS_MADVISE, 2, unix.MADV_COLLAPSE), probe.Lacking, "MADV_COLLAPSE"},
		{"procmap-query", withoutRequest(unix.SYS_IOCTL, 1, procmapQuery), probe.Lacking, "Linux 6.11"},
		{"userfaultfd", withoutRequest(unix.SYS_IOCTL, 1, userfaultfdAPI), probe.Lacking, "userfaultfd"},
		{"protection-keys", without(unix.SYS_PKEY_ALLOC), probe.Lacking, "protection keys"},
		{"seccomp-notify", without(unix.SYS_SECCOMP), probe.Lacking, "not implemented"},
		{"data-directory", refusing(unix.SYS_FALLOCATE, 1, 0, 0, unix.EOPNOTSUPP), probe.Lacking, "cannot reserve blocks"},
	} {
		t.Run(c.name, func(t *testing.T) {
			findings := newUser(t).doctor(c.handicap)
			require.Equal(t, c.state, findings[c.name].State)
			require.Contains(t, findings[c.name].Found, c.found)
		})
	}
}

func TestVersion(t *testing.T) {
	want := fmt.Sprintf(`^rpcool version \S+, \Q%s\E, protocol %d, pool format \d+, with(out)? RDMA verbs\n$`, runtime.Version(), control.Version)
	require.Regexp(t, want, newUser(t).succeeds("--version"))
}
