// Package child runs processes that answer on their output, and exit when their input ends.
package child

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
	"time"

	"example.com/rpcool/bench/internal/harness"
)

// Limit ends a run whose child hangs.
const Limit = time.Minute

// roleEnv makes a program a child of itself.
const roleEnv = "RPCOOL_BENCH_ROLE"

// ErrNoRole is for a child whose role or arguments its parent would not have given.
var ErrNoRole = errors.New(roleEnv + " is for this program's own children; unset it")

// Play returns at once, unless [Self] started this process. Then it plays the role, and exits.
func Play(play func(role string, args []string) error) {
	if role := os.Getenv(roleEnv); role != "" {
		harness.Exit(role, play(role, os.Args[1:]))
	}
}

// Self returns the command that runs this program in a role.
func Self(role string, args ...string) *exec.Cmd {
	self, err := os.Executable()
	cmd := exec.Command(self, args...)
	cmd.Env, cmd.Err = append(os.Environ(), roleEnv+"="+role), err
	return cmd
}

// Process is the parent's end of a child.
type Process struct {
	In   io.WriteCloser
	Out  *bufio.Reader
	Name string // in errors
	cmd  *exec.Cmd
}

// Start takes the command's input and output. The kernel kills the child if this process dies first.
func Start(name string, cmd *exec.Cmd) (*Process, error) {
	// Its own group is out of reach of Ctrl-C, so that the run ends in order.
	cmd.Stderr, cmd.SysProcAttr = os.Stderr, &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr); err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("starting %s: %w", name, err)
	}
	return &Process{in, bufio.NewReader(out), name, cmd}, nil
}

// StartRole runs this program in a role, and returns once it has called Ready.
func StartRole(ctx context.Context, role string, args ...string) (*Process, error) {
	p, err := Start("the "+role+" process", Self(role, args...))
	if err != nil {
		return nil, err
	}
	if _, err := p.ReadLine(ctx); err != nil {
		return nil, errors.Join(err, p.Stop())
	}
	return p, nil
}

func (p *Process) Pid() int { return p.cmd.Process.Pid }

// ReadLine kills the child if ctx ends, or Limit passes, before it answers.
func (p *Process) ReadLine(ctx context.Context) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, Limit)
	defer cancel()
	defer context.AfterFunc(ctx, p.Kill)()
	line, err := p.Out.ReadString('\n')
	if err != nil {
		return "", fmt.Errorf("no answer from %s: %w", p.Name, errors.Join(context.Cause(ctx), err))
	}
	return line, nil
}

// Signal may find the child dead already.
func (p *Process) Signal(sig syscall.Signal) { _ = p.cmd.Process.Signal(sig) }

func (p *Process) Kill() { p.Signal(syscall.SIGKILL) }

// Stop ends the child's input and waits for its exit.
func (p *Process) Stop() error {
	defer time.AfterFunc(Limit, p.Kill).Stop()
	if err := errors.Join(p.In.Close(), p.cmd.Wait()); err != nil {
		return fmt.Errorf("%s: %w", p.Name, err)
	}
	return nil
}

// Ready, in a child, lets the parent's StartRole return.
func Ready() { fmt.Println("ready") }

// AwaitStop, in a child, returns when the parent calls Stop or dies.
func AwaitStop() { _, _ = io.Copy(io.Discard, os.Stdin) } // an error ends the input too
