package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/proctest"
)

// The test binary is the command when this variable is set.
const asCommand = "RPCOOL_TEST_AS_COMMAND"

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		main()
		return
	}
	m.Run()
}

// user is a home directory and a socket that belong to one test.
type user struct {
	t            *testing.T
	home, socket string
}

func newUser(t *testing.T) user {
	home := proctest.SocketDir(t)
	return user{t, home, filepath.Join(home, "sock")}
}

// in returns u for a subtest.
func (u user) in(t *testing.T) user { return user{t, u.home, u.socket} }

func (u user) command(args ...string) *exec.Cmd {
	exe, err := os.Executable()
	require.NoError(u.t, err)
	cmd := exec.CommandContext(proctest.Bounded(u.t), exe, args...)
	cmd.Dir = u.home
	cmd.Env = []string{asCommand + "=1", "HOME=" + u.home, "RPCOOL_SOCKET=" + u.socket, "GORACE=atexit_sleep_ms=0"}
	return cmd
}

func (u user) succeeds(args ...string) (stdout string) {
	u.t.Helper()
	cmd := u.command(args...)
	cmd.Stderr = u.t.Output()
	out, err := cmd.Output()
	require.NoError(u.t, err)
	return string(out)
}

func (u user) fails(args ...string) (stderr string) {
	u.t.Helper()
	out, err := u.command(args...).Output()
	var exit *exec.ExitError
	require.ErrorAs(u.t, err, &exit)
	require.Equal(u.t, 1, exit.ExitCode(), "%s", exit.Stderr)
	require.Empty(u.t, out)
	return string(exit.Stderr)
}

type daemonProcess struct{ *proctest.Process }

func (u user) spawnDaemon(args ...string) *daemonProcess {
	p := proctest.Start(u.t, u.command(append([]string{"daemon"}, args...)...))
	u.t.Cleanup(func() { _ = p.Wait() }) // the end of the test's context kills it
	return &daemonProcess{p}
}

func (u user) startDaemon(args ...string) *daemonProcess {
	u.t.Helper()
	d := u.spawnDaemon(args...)
	for u.command("status").Run() != nil {
		select {
		case <-d.Ended():
			u.t.Fatalf("the daemon ended with %v:\n%s", d.Wait(), d.Stderr())
		case <-time.After(10 * time.Millisecond):
		}
	}
	return d
}

func (d *daemonProcess) stop(sig syscall.Signal) error {
	d.Signal(sig)
	return d.Wait()
}

// socketFamilies returns the kernel's name for the protocol of each open socket.
func (d *daemonProcess) socketFamilies() (families []string) {
	for fd := range proctest.Descriptors(d.Pid()) {
		name := make([]byte, 64)
		if n, err := syscall.Getxattr(fd, "system.sockprotoname", name); err == nil {
			families = append(families, strings.TrimRight(string(name[:n]), "\x00"))
		}
	}
	return families
}
