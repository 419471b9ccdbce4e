package confine

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/ledger"
	"example.com/rpcool/internal/mem"
)

// Guard answers a confined process's filter, and those of its children. It is
// safe for many goroutines.
type Guard struct {
	listener *os.File
	maps     *ledger.Maps
	stop     *os.File // an eventfd

	mu      sync.Mutex
	wardens []*warden
	ended   bool
}

// warden is a heap's, and knows whom it gave its latest grant.
type warden struct {
	*ledger.Warden
	latest request
}

type request struct {
	pages  mem.Range
	thread uint32
}

// grant lets a thread ask again. Before 6.18, Linux may drop an answer that races
// with a signal, and start the call anew. A thread makes one call at a time, so
// its earlier one cannot run any more.
func (w *warden) grant(r request) bool {
	if r == w.latest && r.thread != 0 {
		w.Revoke(r.pages)
	}
	granted := w.Grant(r.pages)
	if granted {
		w.latest = r
	}
	return granted
}

// notification and response are the kernel's seccomp_notif and seccomp_notif_resp.
type notification struct {
	id         uint64
	thread, _  uint32    // 0 if it is outside the daemon's pid namespace
	_          [2]uint64 // the call's number, its architecture and its place
	addr, size uint64
	_          [4]uint64
}

type response struct {
	id    uint64
	_     int64
	errno int32
	flags uint32
}

// NewGuard takes over a process's listener and its maps, also if it fails.
func NewGuard(listener, mapsFile *os.File) (_ *Guard, err error) {
	g := &Guard{listener: listener}
	if g.maps, err = ledger.NewMaps(mapsFile); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	fd := -1
	if kind, _ := os.Readlink(fmt.Sprint("/proc/self/fd/", listener.Fd())); kind != "anon_inode:seccomp notify" {
		err = errs.Protocol.Errorf("the descriptor is no seccomp listener")
	} else if fd, err = unix.Eventfd(0, unix.EFD_CLOEXEC); err != nil {
		err = errs.Limit.Errorf("the daemon cannot guard a process: %w", err)
	}
	if err != nil {
		return nil, errors.Join(err, listener.Close(), g.maps.Close())
	}
	g.stop = os.NewFile(uintptr(fd), "stop")
	// Handing the processor straight over saves most of a round trip, where the kernel can.
	_ = unix.IoctlSetInt(int(listener.Fd()), unix.SECCOMP_IOCTL_NOTIF_SET_FLAGS, unix.SECCOMP_USER_NOTIF_FD_SYNC_WAKE_UP)
	return g, nil
}

// Add guards a heap that both ends have mapped, until the function that it returns is called.
func (g *Guard) Add(heap mem.Range, heapFile, ledgerFile *os.File) (remove func(), err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.ended {
		return nil, errs.Denied.Errorf("the confined process has ended")
	}
	w := new(warden)
	if w.Warden, err = ledger.NewWarden(heap, heapFile, ledgerFile, g.maps); err != nil {
		return nil, err
	}
	g.wardens = append(g.wardens, w)
	w.Vouch()
	return func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.wardens = slices.DeleteFunc(g.wardens, func(o *warden) bool { return o == w })
		_ = w.Close() // it was only mapped
	}, nil
}

// Stop ends Run.
func (g *Guard) Stop() { _, _ = g.stop.Write([]byte{7: 1}) } // it may have ended

// Run answers until the processes have all ended, or Stop. From then on, the
// kernel refuses what it would have been asked.
func (g *Guard) Run() {
	fd := g.listener.Fd()
	polled := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}, {Fd: int32(g.stop.Fd()), Events: unix.POLLIN}}
	for {
		if _, err := unix.Poll(polled, -1); errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil || polled[1].Revents != 0 || polled[0].Revents&(unix.POLLHUP|unix.POLLNVAL) != 0 {
			break
		} else if polled[0].Revents&unix.POLLIN == 0 {
			continue // POLLERR says only that a signal came while the kernel waited for the filter's lock
		}
		var n notification
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, fd, unix.SECCOMP_IOCTL_NOTIF_RECV, uintptr(unsafe.Pointer(&n))); errno == 0 {
			g.answer(fd, &n)
		}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.ended = true
	_ = errors.Join(g.listener.Close(), g.maps.Close(), g.stop.Close()) // nothing was written to them
}

func (g *Guard) answer(fd uintptr, n *notification) {
	g.mu.Lock()
	defer g.mu.Unlock()
	r := mem.Range{Base: uintptr(n.addr), Size: mem.AlignUp(uintptr(n.size), mem.PageBytes)}
	reply := response{id: n.id, flags: unix.SECCOMP_USER_NOTIF_FLAG_CONTINUE}
	var granter *warden
	allowed := (n.addr|n.size)>>47 == 0 && n.addr%mem.PageBytes == 0
	for _, w := range g.wardens {
		switch {
		case !allowed:
		case r.Size == 0 && w.Heap.Holds(r.Base, 1):
			w.Retire()
		case r.Size > 0 && w.Heap.Overlaps(r):
			if allowed = granter == nil && w.grant(request{r, n.thread}); allowed {
				granter = w
			}
		}
	}
	if !allowed {
		reply.errno, reply.flags = -int32(unix.EPERM), 0
	}
	errno := unix.EINTR
	for errno == unix.EINTR {
		_, _, errno = unix.Syscall(unix.SYS_IOCTL, fd, unix.SECCOMP_IOCTL_NOTIF_SEND, uintptr(unsafe.Pointer(&reply)))
	}
	if granter != nil && (errno != 0 || !allowed) { // the call will not run
		granter.Revoke(r)
	}
}
