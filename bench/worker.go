package main

import (
	"context"
	"errors"
	"io"
	"net/rpc"
	"os"
	"path/filepath"
	"runtime/pprof"
	"strings"

	"example.com/rpcool/bench/internal/child"
	"example.com/rpcool/bench/internal/localdaemon"
	"example.com/rpcool/daemon"
)

// None is the argument or reply of an order that has none.
type None struct{}

// Assignment names a worker's contender and the run's directory.
type Assignment struct{ Contender, Dir string }

func (a Assignment) address() string {
	return filepath.Join(a.Dir, strings.ToLower(strings.ReplaceAll(a.Contender, "/", "-")))
}

// worker obeys the driver's orders, one at a time, and is blocked between them.
// After an error the driver ends the run, so nothing is cleaned up.
type worker struct {
	contender contender
	client    client
	idle      []client
	daemon    io.Closer
	profile   *os.File
}

// pipes joins the two halves of the line between the driver and a worker.
type pipes struct {
	io.Reader
	io.WriteCloser
}

func playRole(role string, _ []string) error {
	if role != "worker" {
		return child.ErrNoRole
	}
	must(rpc.RegisterName("Worker", new(worker)))
	rpc.ServeConn(pipes{os.Stdin, os.Stdout})
	return nil
}

func (w *worker) StartDaemon(dir string, _ *None) error {
	cfg := localdaemon.Config(dir)
	cfg.Metrics = "0"
	d, err := daemon.Start(context.Background(), cfg)
	if w.daemon = d; err != nil {
		return err
	}
	return os.WriteFile(metricsFile(dir), []byte(d.MetricsAddress()), 0o600)
}

func (w *worker) Serve(a Assignment, _ *None) error {
	c, err := lookUp(a.Contender)
	if err != nil {
		return err
	}
	return c.serve(a.address())
}

// Connect dials and makes one call.
func (w *worker) Connect(a Assignment, _ *None) (err error) {
	if w.contender, err = lookUp(a.Contender); err != nil {
		return err
	}
	if w.client, err = w.contender.dial(a.address()); err != nil {
		return err
	}
	return w.client.call()
}

// AddIdle connects and leaves the connection open.
func (w *worker) AddIdle(a Assignment, _ *None) error {
	err := w.Connect(a, nil)
	w.idle = append(w.idle, w.client)
	return err
}

func (w *worker) Measure(s Schedule, t *Turn) (err error) {
	*t, err = measure(w.contender, w.client.call, s)
	return err
}

func (w *worker) Disconnect(None, *None) error { return w.client.close() }

func (w *worker) Mallocs(_ None, n *uint64) error {
	*n = mallocs()
	return nil
}

func (w *worker) StartProfile(path string, _ *None) (err error) {
	if w.profile, err = os.Create(path); err != nil {
		return err
	}
	return pprof.StartCPUProfile(w.profile)
}

func (w *worker) StopProfile(None, *None) error {
	if w.profile == nil {
		return errors.New("no profile was started")
	}
	pprof.StopCPUProfile()
	return w.profile.Close()
}
