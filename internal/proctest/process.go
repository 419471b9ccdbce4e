package proctest

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Process is a child. Its methods may be called from any goroutine, but those that
// require something stop the test as [testing.T.Fatal] does.
type Process struct {
	t     testing.TB
	cmd   *exec.Cmd
	stdin io.WriteCloser
	lines chan string
	ended chan struct{}
	exit  error // may be read once ended is closed

	mu     sync.Mutex
	judged bool // the test knows how it ended, so Stop has nothing to report
	stderr strings.Builder
}

// Spawn starts this binary in a role, and stops it when the test ends.
func Spawn(t testing.TB, role string, args ...string) *Process {
	t.Helper()
	return Start(t, Self(role, args...))
}

// Start starts any command, and stops it when the test ends.
func Start(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p, err := Launch(t, cmd)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		var reading sync.WaitGroup
		defer reading.Wait()
		reading.Go(func() { p.Rest() }) // so that it is not stuck writing
		p.Stop()
	})
	return p
}

// Launch is [Start] for a caller that will stop or kill the child itself.
// It takes the command's input and output, and its standard error unless that is set.
// Another thread forks, so the child inherits nothing that only the caller's has.
func Launch(t testing.TB, cmd *exec.Cmd) (*Process, error) {
	p := &Process{t: t, cmd: cmd, lines: make(chan string, 1024), ended: make(chan struct{})}
	if cmd.Stderr == nil {
		cmd.Stderr = (*stderr)(p)
	}
	// Not StdoutPipe, which Wait would close with lines unread.
	stdout, childsEnd, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	cmd.Stdout = childsEnd
	if p.stdin, err = cmd.StdinPipe(); err == nil {
		started := make(chan error)
		go p.run(started)
		err = <-started
	}
	if err := errors.Join(err, childsEnd.Close()); err != nil {
		return nil, errors.Join(err, stdout.Close())
	}
	go func() {
		s := bufio.NewScanner(stdout)
		for s.Buffer(nil, 1<<30); s.Scan(); {
			p.lines <- s.Text()
		}
		_ = stdout.Close() // it was only read
		close(p.lines)
	}()
	return p, nil
}

func (p *Process) run(started chan<- error) {
	// The kernel sends Pdeathsig when the thread that forked ends, so no other goroutine may end this one.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var attr syscall.SysProcAttr
	if p.cmd.SysProcAttr != nil {
		attr = *p.cmd.SysProcAttr
	}
	attr.Pdeathsig, p.cmd.SysProcAttr = syscall.SIGKILL, &attr
	err := p.cmd.Start()
	if started <- err; err == nil {
		p.exit = p.cmd.Wait()
		close(p.ended)
	}
}

type stderr Process

func (w *stderr) Write(b []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.stderr.Write(b)
}

// Stderr returns what the child has written to its standard error so far.
func (p *Process) Stderr() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.stderr.String()
}

// Pid returns the child's process id.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Lines has the child's output, and is closed at its end. A child that is far ahead of its reader waits.
func (p *Process) Lines() <-chan string { return p.lines }

// Ended is closed once the child has ended.
func (p *Process) Ended() <-chan struct{} { return p.ended }

// Line requires another line of output, and returns it.
func (p *Process) Line() string {
	p.t.Helper()
	select {
	case line, ok := <-p.lines:
		if ok {
			return line
		}
		err := p.Wait()
		p.t.Fatalf("%v has no more to say, and ended with %v:\n%s", p, err, p.Stderr())
	case <-time.After(Patience):
		p.t.Fatalf("%v says nothing:\n%s", p, p.Dump())
	}
	return ""
}

// Expect requires the next line of output to be want.
func (p *Process) Expect(want string) *Process {
	p.t.Helper()
	if line := p.Line(); line != want {
		p.t.Fatalf("%v said %q, not %q", p, line, want)
	}
	return p
}

// Rest returns the lines that have not been read, once the child's output has ended.
func (p *Process) Rest() (lines []string) {
	for line := range p.lines {
		lines = append(lines, line)
	}
	return lines
}

// Send requires the child to take a line of input, made as by [fmt.Println].
func (p *Process) Send(words ...any) {
	p.t.Helper()
	if _, err := fmt.Fprintln(p.stdin, words...); err != nil {
		p.t.Fatalf("%v takes no input: %v\n%s", p, err, p.Stderr())
	}
}

// Signal ignores a child that has ended, which Stop and Kill report.
func (p *Process) Signal(sig syscall.Signal) { _ = p.cmd.Process.Signal(sig) }

// Pause sends SIGSTOP, and returns once all of the child's threads have stopped.
func (p *Process) Pause() {
	p.t.Helper()
	const stopped = 5 // CLD_STOPPED
	p.Signal(syscall.SIGSTOP)
	var info unix.Siginfo
	err := error(unix.EINTR)
	for errors.Is(err, unix.EINTR) {
		err = unix.Waitid(unix.P_PID, p.Pid(), &info, unix.WSTOPPED|unix.WEXITED|unix.WNOWAIT, nil)
	}
	if err != nil || info.Code != stopped {
		err := p.Wait()
		p.t.Fatalf("%v ended with %v before it could be paused:\n%s", p, err, p.Stderr())
	}
}

// Resume undoes Pause.
func (p *Process) Resume() { p.Signal(syscall.SIGCONT) }

// Wait returns how the child ended, which is then for the caller to judge.
// One that outlasts [Patience] is ended as by Dump.
func (p *Process) Wait() error {
	p.judge()
	select {
	case <-p.ended:
	case <-time.After(Patience):
		p.Dump()
	}
	return p.exit
}

// Dump ends the child with SIGQUIT, and returns its standard error, where a Go program prints its goroutines.
func (p *Process) Dump() string {
	p.judge()
	p.Signal(syscall.SIGQUIT)
	p.Resume()
	defer time.AfterFunc(Patience, func() { p.Signal(syscall.SIGKILL) }).Stop()
	<-p.ended
	return p.Stderr()
}

// Kill sends SIGKILL, and requires that to be what ended the child.
func (p *Process) Kill() {
	p.t.Helper()
	p.Signal(syscall.SIGKILL)
	if err := p.Wait(); err == nil || err.Error() != "signal: killed" {
		p.t.Fatalf("%v ended with %v before it was killed:\n%s", p, err, p.Stderr())
	}
}

// Stop ends the child's input, and fails the test unless it then ends cleanly.
// It does nothing after Stop, Kill, Wait or Dump.
func (p *Process) Stop() {
	p.t.Helper()
	if p.judge() {
		return
	}
	_ = p.stdin.Close() // the child's end has closed it already
	p.Resume()
	if err := p.Wait(); err != nil {
		p.t.Errorf("%v ended with %v:\n%s", p, err, p.Stderr())
	} else if p.t.Failed() && p.Stderr() != "" {
		p.t.Logf("%v wrote:\n%s", p, p.Stderr())
	}
}

func (p *Process) judge() (already bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	already, p.judged = p.judged, true
	return already
}

func (p *Process) String() string {
	name := p.cmd.Args[0]
	for _, v := range p.cmd.Env {
		if role, ok := strings.CutPrefix(v, roleVariable+"="); ok && role != "" {
			name = role
		}
	}
	return fmt.Sprintf("process %d (%s)", p.Pid(), name)
}

// Descriptors returns what each open descriptor of a process refers to, by its path under /proc.
func Descriptors(pid int) map[string]string {
	dir, targets := fmt.Sprintf("/proc/%d/fd/", pid), map[string]string{}
	for _, e := range Must(os.ReadDir(dir)) {
		if target, err := os.Readlink(dir + e.Name()); err == nil { // or it has been closed since
			targets[dir+e.Name()] = target
		}
	}
	return targets
}
