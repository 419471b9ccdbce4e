package queue

import (
	"errors"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Bell is a pipe in each direction. A pipe wakes a goroutine through Go's own
// poller, so a parked connection holds no thread; its closing proves the peer's
// death without the daemon; and, unlike an eventfd, it gives each end flags of
// its own, so no peer can make it a blocking one. The two ends do share the
// pipe's lock in the kernel; docs/security.md says what a hostile peer can do with that.
type Bell struct {
	in, out       *os.File
	inRaw, outRaw syscall.RawConn
}

// NewBell takes over two non-blocking pipe ends.
func NewBell(in, out *os.File) (*Bell, error) {
	inRaw, inErr := in.SyscallConn()
	outRaw, outErr := out.SyscallConn()
	return &Bell{in, out, inRaw, outRaw}, errors.Join(inErr, outErr)
}

// Ring wakes the peer. Failure needs no answer: a full pipe will wake the peer
// anyway, and Listen reports a closed one.
func (b *Bell) Ring() { _ = b.outRaw.Control(ring) }

func ring(fd uintptr) {
	var one byte
	_, _, _ = unix.RawSyscall(unix.SYS_WRITE, fd, uintptr(unsafe.Pointer(&one)), 1)
}

// Listen calls rung after rings, which it may merge. It returns true when the
// peer hangs up, and false when the bell is closed.
func (b *Bell) Listen(rung func()) bool {
	var drain [256]byte
	return b.inRaw.Read(func(fd uintptr) bool {
		for {
			n, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&drain)), uintptr(len(drain)))
			if errno != 0 || n == 0 {
				return errno != unix.EAGAIN
			}
			rung()
		}
	}) == nil
}

// Close hangs up and ends Listen. It may be called many times, but not by rung.
func (b *Bell) Close() {
	_ = b.out.Close()
	_ = b.in.Close()
}
