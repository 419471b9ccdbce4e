package fams

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/debugging"
	"example.com/rpcool/internal/dirty"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/publish"
	"example.com/rpcool/internal/synclog"
)

const defaultMaxBytes = 16 << 30

// Open opens the file at path for its one writer, and repairs it if need be. If
// there is none, it makes one of size zero bytes, with the mode 0600. A file that
// is smaller grows to size, and one that is larger stays so. With a size of 0 the file must exist.
//
// A file that Open did not make, an empty one too, is ErrDamaged and is left as it is.
func Open(path string, size int, opts ...Option) (*File, error) {
	var cfg config
	for _, set := range opts {
		set(&cfg)
	}
	return opened(path, func(f *File) error {
		if cfg.readOnly {
			return f.snapshot(path)
		}
		return f.open(path, size, cfg)
	})
}

func opened(path string, open func(*File) error) (*File, error) {
	f := new(File)
	f.heap.file = f
	if err := open(f); err != nil {
		_ = f.release() // the first error says more
		return nil, fmt.Errorf("fams: open %q: %w", path, err)
	}
	f.heap.base = mem.Pointer(f.memory.Base)
	return f, nil
}

func (cfg *config) check(size int) error {
	debug, err := debugging.On()
	switch {
	case err != nil:
		return err
	case size < 0 || max(size, cfg.maxBytes) > synclog.MaxBytes || cfg.maxBytes > 0 && size > cfg.maxBytes:
		return errs.Limit.Errorf("a size of %d bytes; it may be up to 1 TiB, and no more than WithMaxSize", size)
	case !media.Mode(cfg.durability).Valid() || cfg.tracking > Marks:
		return errs.Unsupported.Errorf("there is no durability %d, or no tracking %d", cfg.durability, cfg.tracking)
	}
	if cfg.verify = cfg.verify || debug; instrumented {
		cfg.tracking = cmp.Or(cfg.tracking, Marks)
	}
	return nil
}

var errNotRegular = errs.Damaged.Errorf("it is not a regular file; give another path")

// openRegular does not wait for a pipe's other end.
func (f *File) openRegular(path string, access int) (err error) {
	if f.memory.file, err = os.OpenFile(path, access|unix.O_NONBLOCK, 0); errors.Is(err, unix.EISDIR) {
		return errNotRegular
	} else if err != nil {
		return err
	}
	info, err := f.memory.file.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = errNotRegular
	}
	if err == nil {
		f.path, err = filepath.Abs(path)
	}
	return err
}

func (f *File) open(path string, size int, cfg config) error {
	if err := errors.Join(cfg.check(size), f.chooseTracking(&cfg)); err != nil {
		return err
	}
	asked := media.Mode(cfg.durability)
	err := f.openRegular(path, os.O_RDWR)
	if errors.Is(err, fs.ErrNotExist) && size > 0 {
		err = publish.New(path, func(made *os.File) error {
			if _, err := media.Choose(made, asked); err != nil {
				return err
			}
			return synclog.Format(media.OS{File: made, Label: path}, int64(size))
		})
		if err == nil || errors.Is(err, fs.ErrExist) { // another was quicker
			err = f.openRegular(path, os.O_RDWR)
		}
	}
	if err != nil {
		return err
	}
	file := f.memory.file
	if err := lock(file); err != nil {
		return err
	}
	f.medium = &medium{OS: media.OS{File: file}, eager: f.memory.scanner == nil}
	state, err := synclog.Read(f.medium)
	if err != nil {
		return err
	}
	if f.medium.mode, err = media.Choose(file, asked); err != nil {
		return err
	}
	largest := max(size, int(state.Size))
	f.maxBytes = max(largest, cmp.Or(cfg.maxBytes, min(max(defaultMaxBytes, 4*largest), synclog.MaxBytes)))
	if f.memory.Marks, err = dirty.Reserve(uintptr(f.maxBytes)); err == nil {
		f.medium.place, err = mem.Reserve(uintptr(synclog.Length(int64(f.maxBytes))), mem.HugePageBytes)
	}
	if err != nil {
		return noMemory(err)
	}
	var cache media.Cache
	if f.medium.mode.Flushes() {
		cache = media.CPU{}
	}
	err = guarded(func() (err error) {
		f.log, err = synclog.Open(f.medium, cache)
		return err
	})
	if err == nil && f.medium.mode != media.ProcessCrash {
		err = publish.Settle(file, path)
	}
	if err != nil {
		return err
	}
	if err := f.mapContents(cfg); err != nil || size <= int(state.Size) {
		return err
	}
	if err := f.grow(size); err != nil {
		return err
	}
	return f.sync()
}

func (f *File) chooseTracking(cfg *config) (err error) {
	m := &f.memory
	if f.tracking = cmp.Or(cfg.tracking, WriteProtect); f.tracking == WriteProtect {
		if m.scanner, err = dirty.NewProtector(); err == nil || cfg.tracking != 0 {
			return err
		}
		f.tracking = CopiedPages
	}
	if f.tracking == CopiedPages || cfg.verify {
		m.scanner = dirty.NewScanner()
	}
	return nil
}

func (f *File) mapContents(cfg config) error {
	m, size := &f.memory, int(f.log.Size)
	var err error
	if f.tracking == WriteProtect && isDAX(m.file) {
		// Linux 6.12 faults for ever on a page of such a file that was protected and then unmapped.
		err = errs.Unsupported.Errorf("a file on DAX cannot be write-protected; use another tracking")
	} else {
		err = m.remap(0, size, m.scanner != nil)
	}
	if errors.Is(err, errs.Unsupported) && cfg.tracking == 0 { // this file system cannot be protected
		_ = m.scanner.Close() // it has done nothing
		f.tracking, m.scanner = CopiedPages, dirty.NewScanner()
		err = m.remap(0, size, true)
	}
	if err == nil && m.scanner == nil {
		err = m.load()
	}
	f.heap.size.Store(int64(size))
	return err
}

// snapshot copies the last Sync. What a writer changes during the copy is in the
// log afterwards, unless it emptied that; then the copy is taken again.
func (f *File) snapshot(path string) (err error) {
	if err := f.openRegular(path, os.O_RDONLY); err != nil {
		return err
	}
	file := media.OS{File: f.memory.file}
	var damage string // that the last try saw
	for try := range 20 {
		time.Sleep(time.Duration(try) * time.Millisecond)
		var before, after *synclog.State
		if before, err = synclog.Read(file); err == nil {
			err = f.mapReadOnly(before, false)
		}
		if err == nil {
			err = f.memory.load()
		}
		if err == nil {
			after, err = synclog.Read(file)
		}
		if err == nil && after.Size == before.Size {
			err = f.freeze(after)
		}
		if last, lastErr := synclog.Read(file); err == nil && lastErr == nil && last.Sequence == before.Sequence && after.Size == before.Size {
			return nil
		}
		// A file that is being written can look damaged, even if its writer has gone since.
		if err != nil && (!errors.Is(err, errs.Damaged) || err.Error() == damage && !hasWriter(file.File)) {
			return err
		}
		damage = fmt.Sprint(err)
	}
	return errs.Busy.Errorf("its writer changes it faster than it can be copied; have that Keep a version")
}

func (f *File) mapReadOnly(s *synclog.State, ofFile bool) (err error) {
	m := &f.memory
	if err := m.close(); err != nil {
		return err
	}
	if m.Marks, err = dirty.Reserve(uintptr(s.Size)); err != nil {
		return noMemory(err)
	}
	m.mapped = 0
	f.heap.size.Store(s.Size)
	return m.remap(0, int(s.Size), ofFile)
}

// freeze applies the log to the memory, and then keeps that from being written.
func (f *File) freeze(s *synclog.State) error {
	all := mem.Bytes(f.memory.Base, f.memory.mapped)
	err := s.Replay(func(off int64, b []byte) error {
		copy(all[off:], b)
		return nil
	})
	return errors.Join(err, unix.Mprotect(all, unix.PROT_READ))
}
