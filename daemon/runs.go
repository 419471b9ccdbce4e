package daemon

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/pause"
)

// Processes keep their heaps when a daemon dies, and the next one cannot know
// that all have shown it theirs. So each session holds a shared lock on its run's pin, and a run's
// addresses are freed only once its pin can be locked exclusively.

func (d *Daemon) pinPath(run string) string { return filepath.Join(d.cfg.Data, "runs", run) }

func (d *Daemon) pinRun(run string) (*os.File, error) {
	return lockFile(d.pinPath(run), unix.F_RDLCK, control.ExpectedByte+1, 0)
}

// pinned reports whether a process may lock some bytes, 0 for all, of a run's pin.
func (d *Daemon) pinned(run string, from, bytes int64) bool {
	f, err := os.Open(d.pinPath(run))
	if err != nil {
		return !errors.Is(err, os.ErrNotExist)
	}
	defer func() { _ = f.Close() }() // it was only asked
	_, held, err := lockAt(f, from, bytes)
	return held || err != nil
}

// A pin also lists the parts of the window in which its run has put heaps, for a
// later daemon whose etcd does not know them. It need not outlast a boot.
const partBytes = 64 << 30

// record adds a grant's parts to this run's pin. It needs Daemon.mu.
func (d *Daemon) record(base, size uint64) {
	var text []byte
	first, last := base/partBytes, (base+size-1)/partBytes
	for part := first; part <= last; part++ {
		if !d.parts[part] {
			text = fmt.Appendln(text, part)
		}
	}
	if text == nil {
		return
	}
	f, err := os.OpenFile(d.pinPath(d.host.Run()), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err == nil {
		_, err = f.Write(text)
		err = errors.Join(err, f.Close())
	}
	if err != nil { // a full disk does not stop calls
		d.log.Warn("if etcd loses its data, a later daemon will not know this heap's addresses", "error", err)
		return
	}
	for part := first; part <= last; part++ {
		d.parts[part] = true
	}
}

// pinnedRuns returns the parts of the earlier runs that are still pinned, and what any has lent.
func (d *Daemon) pinnedRuns() (map[string][]mem.Range, error) {
	runs := map[string][]mem.Range{}
	loans, err := d.loans()
	if err != nil {
		return nil, err
	}
	for _, l := range loans {
		runs[l.run] = append(runs[l.run], mem.Range{Base: uintptr(l.base), Size: uintptr(l.size)})
	}
	pins, err := os.ReadDir(d.pinPath(""))
	for _, pin := range pins {
		f, err := os.Open(d.pinPath(pin.Name()))
		if err != nil {
			return nil, err
		}
		_, held, err := lockAt(f, 0, 0)
		for lines := bufio.NewScanner(f); held && lines.Scan(); {
			if part, err := strconv.ParseUint(lines.Text(), 10, 16); err == nil {
				runs[pin.Name()] = append(runs[pin.Name()], mem.Range{Base: uintptr(part * partBytes), Size: partBytes})
			}
		}
		if err := errors.Join(err, f.Close()); err != nil {
			return nil, err
		}
	}
	return runs, err
}

// keptRun is an earlier run, of which this one knows some heaps.
type keptRun struct {
	pin   *os.File
	heaps int
}

// keepRun keeps an earlier run's addresses taken until leaveRun. Both need Daemon.mu.
func (d *Daemon) keepRun(run string) (err error) {
	r := d.runs[run]
	if r == nil {
		r = new(keptRun)
		if _, err = os.Stat(d.pinPath(run)); err == nil {
			r.pin, err = d.pinRun(run)
		}
		if err != nil {
			return errs.Denied.Errorf("the heap's addresses have been given back: %w", err)
		}
	}
	d.runs[run] = r
	r.heaps++
	return nil
}

func (d *Daemon) leaveRun(run string) {
	r := d.runs[run]
	if r.heaps--; r.heaps == 0 {
		_ = r.pin.Close() // it holds nothing
		delete(d.runs, run)
	}
}

// serversGrace is how long earlier runs' servers have their names to themselves.
const serversGrace = 2 * time.Second

// expectServers closes serversBack.
func (d *Daemon) expectServers() {
	defer close(d.serversBack)
	pins, _ := os.ReadDir(d.pinPath("")) // then none is waited for
	end := time.Now().Add(serversGrace)
	for _, pin := range pins {
		f, err := os.Open(d.pinPath(pin.Name()))
		for expected := err == nil && pin.Name() != d.host.Run(); expected && time.Now().Before(end) && d.ctx.Err() == nil; {
			if _, expected, _ = lockAt(f, control.ExpectedByte, 1); expected {
				time.Sleep(5 * time.Millisecond)
			}
		}
		_ = control.CloseFiles(f)
	}
}

// serverIsLate reports whether an earlier run's server may have yet to show its tickets.
func (d *Daemon) serverIsLate() bool {
	pins, err := os.ReadDir(d.pinPath(""))
	return err != nil || slices.ContainsFunc(pins, func(pin os.DirEntry) bool {
		return pin.Name() != d.host.Run() && d.pinned(pin.Name(), control.ExpectedByte, 1)
	})
}

// awaitServers returns done's result once it is true, or no server is expected back.
func (d *Daemon) awaitServers(ctx context.Context, done func() bool) bool {
	for !done() {
		select {
		case <-d.serversBack:
			return done()
		case <-ctx.Done():
			return false
		case <-time.After(5 * time.Millisecond):
		}
	}
	return true
}

// forgetRuns frees the earlier runs that nobody pins and that have no loan, and reports whether that was all.
func (d *Daemon) forgetRuns() bool {
	loans, err := d.loans()
	if err != nil {
		return false
	}
	lent := map[string]bool{}
	for _, l := range loans {
		lent[l.run] = true
	}
	delete(lent, d.host.Run())
	ctx, cancel := context.WithTimeout(d.ctx, etcdPatience)
	defer cancel()
	runs, err := d.host.Leftovers(ctx)
	pins, dirErr := os.ReadDir(d.pinPath(""))
	for _, pin := range pins {
		if pin.Name() != d.host.Run() && !slices.Contains(runs, pin.Name()) {
			runs = append(runs, pin.Name())
		}
	}
	err = errors.Join(err, dirErr)
	for _, run := range slices.DeleteFunc(runs, func(run string) bool { return lent[run] }) {
		path := d.pinPath(filepath.Base(run))
		d.mu.Lock() // so that keepRun finds the pin locked or gone
		pin, runErr := lockFile(path, unix.F_WRLCK, 0, 0)
		if runErr == nil {
			runErr = errors.Join(os.Remove(path), pin.Close())
		}
		if d.mu.Unlock(); runErr == nil {
			runErr = d.host.Forget(ctx, run)
		}
		err = errors.Join(err, runErr)
	}
	return err == nil && len(lent) == 0
}

func (d *Daemon) awaitRuns() {
	d.log.Info("addresses of an earlier run stay taken while its processes live, or other hosts map them")
	pause.Until(d.ctx, 100*time.Millisecond, 5*time.Second, func() bool {
		d.recallEarlier()
		return d.forgetRuns()
	})
}
