package plog

import (
	"errors"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/window"
)

// Mapping is the mapped part of a Room's file. Its size changes, but not where it starts.
type Mapping struct {
	File   media.OS
	Offset int64
	Flags  int

	bytes []byte
}

// Size returns how much is mapped.
func (m *Mapping) Size() int64 { return int64(len(m.bytes)) }

// Remap returns the address of size bytes that are backed. After an error the
// mapping is as it was, and the file may have blocks past it.
func (m *Mapping) Remap(size int64) (uintptr, error) {
	old := m.Size()
	if size > old {
		if err := m.File.Reserve(m.Offset+old, size-old); err != nil {
			return 0, err
		}
	}
	b, err := unix.Mmap(int(m.File.Fd()), m.Offset, int(size), unix.PROT_READ|unix.PROT_WRITE, m.Flags)
	if err != nil {
		return 0, errs.Full.Errorf("cannot map %d bytes of %s: %w", size, m.File.Name(), err)
	}
	base := mem.Addr(&b[0])
	if size > old {
		if err := window.Commit(mem.Range{Base: base + uintptr(old), Size: uintptr(size - old)}); err != nil {
			return 0, errors.Join(err, unix.Munmap(b))
		}
	}
	_ = m.Close() // a mapping that is left over does no harm
	m.bytes = b
	return base, nil
}

// Close unmaps it, and leaves the file open.
func (m *Mapping) Close() error {
	if m.bytes == nil {
		return nil
	}
	return unix.Munmap(m.bytes)
}

type fileRoom struct{ Mapping }

// NewRoom takes over an undo log's file.
func NewRoom(f media.OS, mode media.Mode) Room {
	return &fileRoom{Mapping{File: f, Flags: mode.MapFlags()}}
}

func (r *fileRoom) Resize(size int64) (uintptr, error) {
	old := r.Size()
	base, err := r.Remap(size)
	if err != nil || size < old {
		_ = r.File.Truncate(max(r.Size(), FirstLaneBytes)) // a failure only wastes blocks
	}
	return base, err
}

func (r *fileRoom) Close() error { return errors.Join(r.Mapping.Close(), r.File.Close()) }
