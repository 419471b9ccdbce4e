package confine

import (
	"errors"
	"os"
	"runtime"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/ledger"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/window"
)

// guardThread confines the test's own thread, which ends with the test.
func guardThread(t *testing.T) (g *Guard) {
	runtime.LockOSThread()
	require.NoError(t, unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0))
	p := filter()
	fd, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_NEW_LISTENER|unix.SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV,
		uintptr(unsafe.Pointer(&unix.SockFprog{Len: uint16(len(p)), Filter: &p[0]})))
	err := error(errno)
	if errno == 0 {
		g, err = NewGuard(os.NewFile(fd, "listener"), ledger.OpenMaps())
	}
	proctest.Need(t, err)
	return g
}

func run(t *testing.T, g *Guard) (ended <-chan struct{}) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		g.Run()
	}()
	t.Cleanup(func() {
		g.Stop()
		<-done
	})
	return done
}

// A listener reports POLLERR only in a race, and a pipe with no reader always.
func TestAnInterruptedPollDoesNotEndTheGuard(t *testing.T) {
	g := guardThread(t)
	r, w, err := os.Pipe()
	require.NoError(t, errors.Join(err, r.Close(), g.listener.Close()))
	g.listener = w
	select {
	case <-run(t, g):
		t.Fatal("the guard has ended")
	case <-time.After(100 * time.Millisecond):
	}
}

func TestOnlyItsThreadMayAskForAGrantAgain(t *testing.T) {
	g := guardThread(t)
	run(t, g)
	heap := mem.Range{Base: window.Base + mem.PageBytes, Size: mem.PageBytes}
	heapFile, ledgerFile := proctest.Must(window.NewSealableFile("heap", heap.Size)), proctest.Must(window.NewSealableFile("ledger", ledger.FileBytes))
	mapping := proctest.Must(window.Map(heapFile, heap))
	defer func() { require.NoError(t, errors.Join(mapping.Close(), heapFile.Close(), ledgerFile.Close())) }()
	defer proctest.Must(g.Add(heap, heapFile, ledgerFile))()
	protect := func(prot int) error { return unix.Mprotect(mem.Bytes(heap.Base, heap.Size), prot) }
	const both, unknown = unix.PROT_READ | unix.PROT_WRITE, 1 << 20
	grantInVain := func() {
		require.NoError(t, protect(unix.PROT_READ))
		require.ErrorIs(t, protect(both|unknown), unix.EINVAL)
	}

	grantInVain()
	require.NoError(t, protect(both))
	g.mu.Lock()
	g.wardens[0].Retire()
	g.mu.Unlock()

	grantInVain()
	g.mu.Lock()
	g.wardens[0].latest.thread++
	g.mu.Unlock()
	require.ErrorIs(t, protect(both), unix.EPERM)
}
