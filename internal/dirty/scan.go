package dirty

import (
	"encoding/binary"
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
)

// From linux/userfaultfd.h and linux/fs.h.
const (
	userModeOnly   = 1
	faultsAPI      = 0xaa
	ioctlAPI       = 0xc018aa3f
	ioctlRegister  = 0xc020aa00
	registerForWP  = 1 << 1
	ioctlProtect   = 0xc018aa06
	protectMode    = 1 << 0
	featureWPAsync = 1<<13 | 1<<15 // with WP_UNPOPULATED, which PAGEMAP_SCAN needs too

	ioctlScan       = 0xc0606610
	protectMatching = 1<<0 | 1<<1 // with CHECK_WPASYNC
	isWritten       = 1 << 1
	isFile          = 1 << 2
	isPresent       = 1 << 3
	isSwapped       = 1 << 4

	entryFile, entrySwapped, entryPresent = 1 << 61, 1 << 62, 1 << 63
)

type scanArguments struct {
	size, flags, start, end, walkEnd, regions, regionCount, _ uint64 // the last limits the pages
	inverted, all, anyOf, returned                            uint64
}

type region struct{ start, end, _ uint64 }

// Scanner finds the written pages of private mappings of files. The first write
// to such a page gives the process its own copy, which the kernel can list. With
// write protection it lists only those written since it was last asked. Nobody
// handles those faults, so they cannot stall a goroutine or fail a system call.
type Scanner struct {
	pagemap *os.File // nil without /proc; then every page may have been written
	faults  int      // a userfaultfd, or -1
	noIoctl bool     // before Linux 6.7

	args    scanArguments
	regions [256]region
}

// NewScanner returns one that does not protect pages.
func NewScanner() *Scanner {
	s := &Scanner{faults: -1}
	s.pagemap, _ = os.Open("/proc/self/pagemap") // then it is nil
	return s
}

// NewProtector returns one that does, or why the host does not allow it.
func NewProtector() (*Scanner, error) {
	fd, _, errno := unix.Syscall(unix.SYS_USERFAULTFD, unix.O_CLOEXEC|userModeOnly, 0, 0)
	if errno != 0 {
		return nil, errs.Unsupported.Errorf("write protection needs userfaultfd, which Docker's default profile denies: %w", errno)
	}
	s := NewScanner()
	s.faults = int(fd)
	err := ioctl(s.faults, ioctlAPI, &[3]uint64{faultsAPI, featureWPAsync})
	if err == nil && s.pagemap == nil {
		err = errors.New("/proc/self/pagemap cannot be read")
	}
	if err != nil {
		return nil, errors.Join(errs.Unsupported.Errorf("write protection needs Linux 6.7, and /proc: %w", err), s.Close())
	}
	return s, nil
}

func ioctl[T any](fd int, request uintptr, arguments *T) error {
	_, err := countingIoctl(fd, request, arguments)
	return err
}

func countingIoctl[T any](fd int, request uintptr, arguments *T) (int, error) {
	n, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(unsafe.Pointer(arguments)))
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// Watch follows each new mapping.
func (s *Scanner) Watch(r mem.Range) error {
	if s.faults < 0 {
		return nil
	}
	err := ioctl(s.faults, ioctlRegister, &[4]uint64{uint64(r.Base), uint64(r.Size), registerForWP})
	if err == nil {
		err = ioctl(s.faults, ioctlProtect, &[3]uint64{uint64(r.Base), uint64(r.Size), protectMode})
	}
	if err != nil {
		return errs.Unsupported.Errorf("the file's memory cannot be write-protected: %w", err)
	}
	return nil
}

// Scan calls found for each page of r, by its number there, that may have been
// written since the last Scan. It cannot fail: what the kernel will not tell, may have been.
func (s *Scanner) Scan(r mem.Range, found func(page uintptr)) {
	each := func(from, to uintptr) {
		for addr := from; addr < to; addr += mem.PageBytes {
			found((addr - r.Base) / mem.PageBytes)
		}
	}
	if s.pagemap == nil || (s.noIoctl || !s.ask(r, each)) && !s.read(r, each) {
		each(r.Base, r.End())
	}
}

// ask uses PAGEMAP_SCAN.
func (s *Scanner) ask(r mem.Range, each func(from, to uintptr)) (ok bool) {
	a := &s.args // on the heap, as the regions are, so their address holds
	*a = scanArguments{
		size: uint64(unsafe.Sizeof(*a)), start: uint64(r.Base), end: uint64(r.End()),
		regions: uint64(mem.Addr(&s.regions[0])), regionCount: uint64(len(s.regions)),
		inverted: isFile, all: isFile, anyOf: isPresent | isSwapped,
	}
	if s.faults >= 0 {
		// For just this question the kernel reads only its page tables, which is many times faster.
		a.flags, a.inverted, a.all, a.anyOf, a.returned = protectMatching, 0, isWritten, 0, isWritten
	}
	for ; a.start < a.end; a.start = a.walkEnd {
		n, err := countingIoctl(int(s.pagemap.Fd()), ioctlScan, a)
		if err != nil || a.walkEnd <= a.start {
			s.noIoctl = errors.Is(err, unix.ENOTTY)
			return false
		}
		for _, found := range s.regions[:n] {
			each(uintptr(found.start), uintptr(found.end))
		}
	}
	return true
}

// read finds the copied pages from their entries in pagemap.
func (s *Scanner) read(r mem.Range, each func(from, to uintptr)) (ok bool) {
	buf := make([]byte, min(r.Size/mem.PageBytes*8, 64<<10))
	for addr := r.Base; addr < r.End(); {
		entries := buf[:min((r.End()-addr)/mem.PageBytes*8, uintptr(len(buf)))]
		if _, err := s.pagemap.ReadAt(entries, int64(addr/mem.PageBytes*8)); err != nil {
			return false
		}
		for ; len(entries) > 0; entries, addr = entries[8:], addr+mem.PageBytes {
			if e := binary.LittleEndian.Uint64(entries); e&(entryPresent|entrySwapped) != 0 && e&entryFile == 0 {
				each(addr, addr+mem.PageBytes)
			}
		}
	}
	return true
}

// Close ends any protection.
func (s *Scanner) Close() (err error) {
	if s.faults >= 0 {
		err = unix.Close(s.faults)
	}
	if s.pagemap != nil {
		err = errors.Join(err, s.pagemap.Close())
	}
	return err
}
