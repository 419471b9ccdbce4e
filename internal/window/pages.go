package window

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
)

// NewFile returns a sparse file in memory. Its size is sealed, so no holder
// can turn another's accesses into SIGBUS by truncating it.
func NewFile(name string, size uintptr) (*os.File, error) {
	return newSealed(name, size, unix.F_SEAL_SEAL)
}

// NewSealableFile is NewFile for a file that is to take a further seal.
func NewSealableFile(name string, size uintptr) (*os.File, error) { return newSealed(name, size, 0) }

func newSealed(name string, size uintptr, seals int) (*os.File, error) {
	fd, err := unix.MemfdCreate(name, unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return nil, fmt.Errorf("create %s: %w", name, err)
	}
	f := os.NewFile(uintptr(fd), name)
	// The mode keeps another user from reopening a read-only descriptor for writing.
	if err = errors.Join(f.Chmod(0o600), f.Truncate(int64(size))); err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|seals)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("size %s: %w", name, err), f.Close())
	}
	return f, nil
}

// Commit backs r with memory and maps it, so that a later access neither
// fails nor faults. It keeps the contents.
func Commit(r mem.Range) error {
	for {
		switch err := unix.Madvise(mem.Bytes(r.Base, r.Size), unix.MADV_POPULATE_WRITE); {
		case err == nil:
			return nil
		case errors.Is(err, unix.EINTR):
		case inDevice(r.Base):
			return nil
		case errors.Is(err, unix.EINVAL):
			return errs.Unsupported.Errorf("cannot reserve memory before use; RPCool needs Linux 5.14 or later")
		default:
			return errs.Full.Errorf("the host cannot provide %d bytes of memory: %w", r.Size, err)
		}
	}
}

// Discard returns r's memory to the host, for every process that maps it. A
// confined heap's file is sealed against that, and keeps its memory. So does a device.
func Discard(r mem.Range) error {
	if inDevice(r.Base) {
		return nil
	}
	if err := unix.Madvise(mem.Bytes(r.Base, r.Size), unix.MADV_REMOVE); !errors.Is(err, unix.EPERM) {
		return err
	}
	return nil
}

// CommitHuge is Commit for a range that starts on a huge page. Where the file is
// in memory and the kernel has them to spare, it uses huge pages, which
// save page faults and misses in the TLB.
func CommitHuge(r mem.Range) error {
	for at := r.Base; at+mem.HugePageBytes <= r.End(); at += mem.HugePageBytes {
		// The kernel collapses only what has a page.
		if Commit(mem.Range{Base: at, Size: mem.PageBytes}) != nil || unix.Madvise(mem.Bytes(at, mem.HugePageBytes), unix.MADV_COLLAPSE) != nil {
			break
		}
	}
	return Commit(r)
}
