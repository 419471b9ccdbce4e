package main

import (
	"context"
	"errors"
	"fmt"
	"net/rpc"
	"runtime"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"example.com/rpcool/bench/internal/child"
)

// orderLimit ends a run whose worker hangs.
const orderLimit = 30 * time.Second

// process is the driver's end of a worker.
type process struct {
	*child.Process
	orders *rpc.Client
}

func startProcess(name string, oneCore bool) (_ *process, err error) {
	var p *child.Process
	start := func() (err error) {
		p, err = child.Start(name, child.Self("worker"))
		return err
	}
	if oneCore {
		err = onOneCore(start)
	} else {
		err = start()
	}
	if err != nil {
		return nil, err
	}
	return &process{p, rpc.NewClient(pipes{p.Out, p.In})}, nil
}

// onOneCore runs start on the first usable core. A child inherits that before
// its runtime counts the cores.
func onOneCore(start func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var all, one unix.CPUSet
	if err := unix.SchedGetaffinity(0, &all); err != nil {
		return err
	}
	first := 0
	for !all.IsSet(first) {
		first++
	}
	one.Set(first)
	if err := unix.SchedSetaffinity(0, &one); err != nil {
		return err
	}
	return errors.Join(start(), unix.SchedSetaffinity(0, &all))
}

// order runs one of worker's methods in the process. reply may be nil.
func (p *process) order(ctx context.Context, method string, arg, reply any) (err error) {
	select {
	case call := <-p.orders.Go("Worker."+method, arg, reply, nil).Done:
		err = call.Error
	case <-ctx.Done():
		err = context.Cause(ctx)
	case <-time.After(orderLimit):
		err = fmt.Errorf("no answer in %v", orderLimit)
	}
	if err != nil {
		return fmt.Errorf("%s: %s: %w", p.Name, method, err)
	}
	return nil
}

// killAll ends the processes. It stops them first, so that none reports another's death.
func killAll(processes []*process) {
	for _, sig := range []syscall.Signal{syscall.SIGSTOP, syscall.SIGKILL} {
		for _, p := range processes {
			p.Signal(sig)
		}
	}
	for _, p := range processes {
		_ = p.Stop() // reports the kill
	}
}
