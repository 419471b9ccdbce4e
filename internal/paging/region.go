package paging

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/window"
)

// Region is a program's side of its pager. It is safe for many goroutines.
type Region struct {
	mem.Range
	watched watched
	file    *os.File // the socket, for watch
	socket  net.Conn
	done    chan struct{}
	answers chan struct{} // has a token for a Settle's, and is closed when the pager ends

	turn    chan struct{} // holds a token during Settle, and guards the rest
	flags   []byte        // the pager's, or nil once closed
	settled uint32        // pages
	waiting bool          // a request's caller gave up before its answer

	close sync.Once
}

// The bits of the first word of a pager's flags.
const (
	flagDirty   = 1 << iota // a page was made writable since the last Settle began
	flagTangled             // some page has a tangle
)

type watched struct {
	socket              unix.PollFd
	lost                atomic.Uint32
	shutBase, shutBytes uintptr
	faults              uintptr
}

// watch waits for the socket's hang-up. Then it sets lost, makes the shut bytes
// inaccessible and closes faults, which frees the threads that wait in one. To the
// runtime all that is one system call, so a stopped world does not hold it up.
func watch(w *watched)

// Hire gives a userfaultfd to a daemon, and returns the files of NewPager.
type Hire func(faults *os.File) (socket, flags *os.File, err error)

// regions has a token for each thread in watch. Go ends a process that has 10,000 threads.
var regions = make(chan struct{}, 1024)

// Start has r paged. A server's loses its contents. When its pager ends, a server's
// is inaccessible until Close, because a page that is away would read as zeros.
func Start(r mem.Range, server bool, hire Hire) (_ *Region, err error) {
	select {
	case regions <- struct{}{}:
	default:
		return nil, errs.Limit.Errorf("the process has %d paged connections", cap(regions))
	}
	defer func() {
		if err != nil {
			<-regions
		}
	}()
	g := &Region{Range: r, done: make(chan struct{}), answers: make(chan struct{}, 1), turn: make(chan struct{}, 1)}
	w := &g.watched
	if w.faults, err = newFaults(); err != nil {
		return nil, err
	}
	var mode uintptr = registerProtect
	if server {
		mode, w.shutBase, w.shutBytes = mode|registerMissing, r.Base, r.Size
		// A huge page would fill in those that are away with zeros. A kernel without any refuses this.
		_ = unix.Madvise(mem.Bytes(r.Base, r.Size), unix.MADV_NOHUGEPAGE)
		err = window.Discard(r)
	}
	if err == nil {
		err = ioctl(w.faults, ioctlRegister, &arguments{r.Base, r.Size, mode})
	}
	if err == nil {
		err = g.hire(hire)
	}
	if err != nil {
		_ = ioctl(w.faults, ioctlUnregister, &arguments{r.Base, r.Size}) // a stopped daemon may have a descriptor
		return nil, errors.Join(err, unix.Close(int(w.faults)))
	}
	go func() {
		defer close(g.done)
		watch(w)
		<-regions
	}()
	go g.listen()
	return g, nil
}

// listen takes the pager's notices. Close does not wait for it, since a run that was
// protected again is a fault, which a stopped daemon holds up. A late one changes no contents.
func (g *Region) listen() {
	defer close(g.answers)
	var n notice
	for {
		if _, err := io.ReadFull(g.socket, n[:]); err != nil {
			return
		}
		if r := n.run(); r.count == 0 {
			g.answers <- struct{}{}
		} else if !g.Lost() {
			_ = window.Commit(r.in(g.Range)) // then each page takes its fault
		}
	}
}

func (g *Region) hire(hire Hire) error {
	faults, err := duplicate(g.watched.faults, false)
	if err != nil {
		return err
	}
	socket, flags, err := hire(faults)
	if _ = faults.Close(); err != nil { // it is a copy
		return err
	}
	defer func() { _ = flags.Close() }() // a mapping outlives its descriptor
	g.file, g.watched.socket = socket, unix.PollFd{Fd: int32(socket.Fd()), Events: unix.POLLRDHUP}
	if g.socket, err = net.FileConn(socket); err != nil {
		return errors.Join(err, socket.Close())
	}
	if g.flags, err = unix.Mmap(int(flags.Fd()), 0, mem.PageBytes, unix.PROT_READ, unix.MAP_SHARED); err != nil {
		return errors.Join(err, socket.Close(), g.socket.Close())
	}
	return nil
}

// Lost is true before any access can miss the pager.
func (g *Region) Lost() bool { return g.watched.lost.Load() != 0 }

// ErrLost says that the pager has ended.
var ErrLost = errs.NoDaemon.Errorf("the heap's pages no longer move: a daemon has ended, or the link between the two is cut")

// Settle covers what was written before it. For a server, that is then in the client's
// copy. For a client, which has nothing at or above end, it reports whether there
// is any tangle. If nothing was written, it makes no system call.
func (g *Region) Settle(ctx context.Context, end uintptr) (tangled bool, _ error) {
	select {
	case g.turn <- struct{}{}:
		defer func() { <-g.turn }()
	case <-ctx.Done():
		return false, ctx.Err()
	}
	if g.waiting {
		if err := g.await(ctx); err != nil {
			return false, err
		}
	}
	if g.Lost() {
		return false, ErrLost
	}
	flags := mem.At[mem.Shared32](mem.Addr(&g.flags[0]))
	if pages := uint32(mem.AlignUp(max(end, g.Base)-g.Base, mem.PageBytes) / mem.PageBytes); pages > g.settled || flags.Load()&flagDirty != 0 {
		_, _ = g.socket.Write(binary.LittleEndian.AppendUint32(nil, pages)) // the read fails too
		g.settled, g.waiting = max(pages, g.settled), true
		if err := g.await(ctx); err != nil {
			return false, err
		}
	}
	return flags.Load()&flagTangled != 0, nil
}

func (g *Region) await(ctx context.Context) error {
	select {
	case _, answered := <-g.answers:
		if !answered {
			return ErrLost
		}
		g.waiting = false
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Stop ends the pager, and waits for Done.
func (g *Region) Stop() {
	_ = g.socket.(*net.UnixConn).CloseWrite() // it may have ended
	_ = g.socket.(*net.UnixConn).CloseRead()
	<-g.done
}

// Close stops the pager, and leaves the region as ordinary memory.
func (g *Region) Close() (err error) {
	g.close.Do(func() {
		g.Stop()
		g.turn <- struct{}{}
		defer func() { <-g.turn }()
		err = errors.Join(g.socket.Close(), g.file.Close(), unix.Munmap(g.flags))
		if g.flags = nil; g.watched.shutBytes > 0 {
			err = errors.Join(err, unix.Mprotect(mem.Bytes(g.Base, g.Size), unix.PROT_READ|unix.PROT_WRITE))
		}
	})
	return err
}
