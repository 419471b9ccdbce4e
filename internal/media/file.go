package media

import (
	"cmp"
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
)

// OS is a File of the operating system.
type OS struct {
	*os.File
	Label string // for messages, if the file's name would say nothing
}

// Name returns the label, or else the file's name.
func (f OS) Name() string { return cmp.Or(f.Label, f.File.Name()) }

func (f OS) Read(b []byte, off int64) error {
	n, err := f.ReadAt(b, off)
	if clear(b[n:]); errors.Is(err, io.EOF) {
		return nil
	}
	return f.explain("read", err, 0)
}

func (f OS) Write(b []byte, off int64) error {
	_, err := f.WriteAt(b, off)
	return f.explain("write", err, int64(len(b)))
}

// Size returns the file's length.
func (f OS) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, f.explain("stat", err, 0)
	}
	return info.Size(), nil
}

// Sync is fdatasync.
func (f OS) Sync() error { return f.explain("sync", f.retry(unix.Fdatasync), 0) }

// WriteDurably is Write, and a Sync of those bytes alone.
func (f OS) WriteDurably(b []byte, off int64) error {
	for len(b) > 0 {
		var n int
		err := f.retry(func(fd int) (err error) {
			n, err = unix.Pwritev2(fd, [][]byte{b}, off, unix.RWF_DSYNC)
			return err
		})
		if errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.ENOSYS) {
			return cmp.Or(f.Write(b, off), f.Sync())
		} else if err != nil {
			return f.explain("write", err, int64(len(b)))
		}
		b, off = b[n:], off+int64(n)
	}
	return nil
}

// Reserve is fallocate.
func (f OS) Reserve(off, size int64) error { return f.allocate(0, off, size) }

// ReserveAhead is Reserve that leaves the file's length.
func (f OS) ReserveAhead(off, size int64) error {
	return f.allocate(unix.FALLOC_FL_KEEP_SIZE, off, size)
}

func (f OS) allocate(mode uint32, off, size int64) error {
	var err error
	for done, step := int64(0), size; done < size && err == nil; {
		n := min(step, size-done)
		// On tmpfs, older kernels undo the whole call at any signal, so under a profiler a long one would never end.
		if err = unix.Fallocate(int(f.Fd()), mode, off+done, n); errors.Is(err, unix.EINTR) {
			step, err = (n+1)/2, nil
		} else {
			done += n
		}
	}
	if errors.Is(err, unix.EOPNOTSUPP) {
		return errs.Unsupported.Errorf("the file system of %s cannot reserve blocks; use ext4, XFS or tmpfs", f.Name())
	}
	return f.explain("grow", err, size)
}

// StartSync has the disk start on a range, or for 0 bytes on all from off, so that
// Sync has less to wait for. It is Sync that reports a failure.
func (f OS) StartSync(off, size int64) {
	_ = unix.SyncFileRange(int(f.Fd()), off, size, unix.SYNC_FILE_RANGE_WRITE)
}

// Resize sets the file's length, and takes no blocks.
func (f OS) Resize(size int64) error { return f.explain("resize", f.Truncate(size), size) }

// Discard punches a hole.
func (f OS) Discard(off, size int64) error {
	return f.explain("shrink", f.retry(func(fd int) error {
		return unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, size)
	}), 0)
}

func (f OS) retry(call func(fd int) error) error {
	for {
		if err := call(int(f.Fd())); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func (f OS) explain(verb string, err error, needed int64) error {
	switch {
	case err == nil:
		return nil
	case needed == 0:
	case errors.Is(err, unix.EFBIG):
		return errs.Full.Errorf("%s needs %d more bytes, and has 0 free under the limit on a file's size (%w); raise that (ulimit -f)", f.Name(), needed, err)
	case errors.Is(err, unix.ENOSPC), errors.Is(err, unix.EDQUOT), errors.Is(err, unix.ENOMEM):
		var fs unix.Statfs_t
		_ = unix.Fstatfs(int(f.Fd()), &fs) // then the figure is 0
		return errs.Full.Errorf("%s needs %d more bytes, and its file system has %d free (%w); make room there",
			f.Name(), needed, fs.Bavail*uint64(fs.Bsize), err)
	}
	return errs.Storage.Errorf("cannot %s %s: %w", verb, f.Name(), err)
}

// Choose returns the mode for the data in f, given what was asked for.
func Choose(f *os.File, asked Mode) (Mode, error) {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(int(f.Fd()), &fs); err != nil {
		return 0, errs.Storage.Errorf("cannot stat %s: %w", f.Name(), err)
	}
	best, medium := DiskSync, "an ordinary disk"
	if fs.Type == unix.TMPFS_MAGIC || fs.Type == unix.RAMFS_MAGIC {
		best, medium = ProcessCrash, "a file system in memory"
	} else if b, err := unix.Mmap(int(f.Fd()), 0, 1, unix.PROT_READ, unix.MAP_SHARED_VALIDATE|unix.MAP_SYNC); err == nil {
		best = CacheFlush
		_ = unix.Munmap(b) // it was only a question
	}
	switch {
	case asked == Auto:
		return best, nil
	case asked == best, asked == ProcessCrash, asked == ForcedCacheFlush, asked == DiskSync && best == CacheFlush:
		return asked, nil
	}
	return 0, errs.Unsupported.Errorf("the data is on %s, which cannot give the durability %v; ask for none, or move the data", medium, asked)
}

// MapFlags returns the flags for a writable mapping of a stored file.
func (m Mode) MapFlags() int {
	if m == CacheFlush {
		return unix.MAP_SHARED_VALIDATE | unix.MAP_SYNC
	}
	return unix.MAP_SHARED
}
