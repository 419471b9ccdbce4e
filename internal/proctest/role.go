// Package proctest runs real processes in tests, and has the small helpers that such tests share.
//
// A child is usually the test binary again: in a role, which TestMain gives to [Main] and [Self]
// names, or running one test, by [Rerun]. It reports in lines of output, takes orders in lines of
// input, and ends when its input does. The kernel kills it if the test binary dies first.
//
// The package imports nothing of the product, so that small test binaries stay small.
package proctest

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/exec"
	"syscall"
)

const roleVariable = "RPCOOL_TEST_ROLE"

// Roles are the programs that a test binary can be. Their context ends when their input does.
type Roles map[string]func(ctx context.Context, args []string) error

// Main returns at once, unless [Self] started this process. Then it plays the role, and exits.
func Main(roles Roles) {
	name := os.Getenv(roleVariable)
	if name == "" {
		return
	}
	err := fmt.Errorf("no such role in %s", os.Args[0])
	if role := roles[name]; role != nil {
		ctx, cancel := context.WithCancel(context.Background())
		go func() {
			for s := bufio.NewScanner(os.Stdin); s.Scan(); {
				orders <- s.Text()
			}
			close(orders)
			cancel()
		}()
		err = role(ctx, os.Args[1:])
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, name+":", err)
		os.Exit(1)
	}
	os.Exit(0)
}

var orders = make(chan string)

// Orders has the lines that a role is sent, and is closed at the end of its input.
func Orders() <-chan string { return orders }

// Self returns the command that runs this binary in a role. The caller may add to its Env and SysProcAttr.
func Self(role string, args ...string) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe", args...) // another user may have no way to the binary's directory
	// A child that is killed has no exit status to report a race with, so it halts at the first.
	cmd.Env = append(os.Environ(), roleVariable+"="+role, "GORACE=atexit_sleep_ms=0 halt_on_error=1")
	cmd.SysProcAttr = new(syscall.SysProcAttr)
	return cmd
}

// MayMount returns the attributes of a child that has user and mount namespaces of its own, in
// which it may mount a small tmpfs. A host that forbids that fails the start, or the mount.
func MayMount() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
	}
}
