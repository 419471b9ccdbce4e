package fams

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/window"
)

// medium is a writer's file, as package synclog needs it.
type medium struct {
	media.OS
	mode   media.Mode
	eager  bool      // it is mapped so that no access faults
	place  mem.Range // reserved for its mapping
	mapped uintptr   // bytes
}

func (m *medium) Sync() error {
	if m.mode == media.ProcessCrash {
		return nil
	}
	return m.OS.Sync()
}

func (m *medium) WriteDurably(b []byte, off int64) error {
	if m.mode == media.ProcessCrash {
		return m.Write(b, off)
	}
	return m.OS.WriteDurably(b, off)
}

func (m *medium) Map(length int64) ([]byte, error) {
	if uintptr(length) > m.mapped {
		more, prot := mem.Range{Base: m.place.Base + m.mapped, Size: uintptr(length) - m.mapped}, unix.PROT_READ
		if m.mode.Flushes() {
			prot |= unix.PROT_WRITE
		}
		if err := more.Map(int(m.Fd()), int64(m.mapped), prot, m.mode.MapFlags()); err != nil {
			return nil, errs.Full.Errorf("cannot map %s: %w", m.Name(), err)
		}
		if from := m.place.Base + m.mapped&^(mem.HugePageBytes-1); m.eager && m.mode.Flushes() {
			_ = window.CommitHuge(mem.Range{Base: from, Size: more.End() - from}) // then its pages fault in
		}
		// Reading ahead would cache the file in large units, and a changed line would have one written whole.
		_ = unix.Madvise(mem.Bytes(more.Base, more.Size), unix.MADV_RANDOM)
	}
	m.mapped = uintptr(length)
	return mem.Bytes(m.place.Base, m.mapped), nil
}

func isDAX(f *os.File) bool {
	var st unix.Statx_t
	return unix.Statx(int(f.Fd()), "", unix.AT_EMPTY_PATH, 0, &st) == nil && st.Attributes&unix.STATX_ATTR_DAX != 0
}

// lock keeps other writers out, in this process too, until unlock or its death.
// The lock ends at the holder's process id, so that a refusal can name it.
func lock(f *os.File) error {
	l := unix.Flock_t{Type: unix.F_WRLCK, Len: int64(os.Getpid())}
	err := unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &l)
	switch {
	case err == nil:
		return nil
	case !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EACCES):
		return &os.PathError{Op: "lock", Path: f.Name(), Err: err}
	case unix.FcntlFlock(f.Fd(), unix.F_OFD_GETLK, &l) != nil || l.Type == unix.F_UNLCK || l.Len == 0:
		return errs.Busy.Errorf("another writer has it open; close it there, or open it with fams.ReadOnly")
	}
	return errs.Busy.Errorf("process %d has it open for writing; close it there, or open it with fams.ReadOnly", l.Len)
}

func hasWriter(f *os.File) bool {
	l := unix.Flock_t{Type: unix.F_RDLCK, Len: 1}
	return unix.FcntlFlock(f.Fd(), unix.F_OFD_GETLK, &l) == nil && l.Type != unix.F_UNLCK
}

// unlock does not leave that to closing, since a child that is being started has the descriptor too.
func unlock(f *os.File) error {
	return unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
}

// eachStretch calls use for the parts of the file, between two offsets, that are not holes.
func eachStretch(f *os.File, from, to int64, use func(off, size int64) error) error {
	for from < to {
		start, err := unix.Seek(int(f.Fd()), from, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) || err == nil && start >= to {
			return nil
		}
		end := to
		if err != nil { // it cannot tell
			start = from
		} else if hole, err := unix.Seek(int(f.Fd()), start, unix.SEEK_HOLE); err == nil && hole > start {
			end = min(hole, to)
		}
		if err := use(start, end-start); err != nil {
			return err
		}
		from = end
	}
	return nil
}
