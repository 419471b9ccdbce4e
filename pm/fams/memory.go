package fams

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/dirty"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/synclog"
)

// memory is the program's copy of the contents, which the kernel never writes back.
// With a scanner it is a private mapping of the file. Without one it is anonymous,
// so that it can have huge pages, and its pages do not fault one by one.
type memory struct {
	*dirty.Marks
	file    *os.File
	scanner *dirty.Scanner
	mapped  uintptr // bytes
}

func (m *memory) place(from, to uintptr) mem.Range {
	return mem.Range{Base: m.Base + from, Size: to - from}
}

// remap replaces the bytes from an offset on, so that size bytes are mapped. Those of
// a file's mapping are then the file's, and anonymous ones are zeros.
func (m *memory) remap(from uintptr, size int, ofFile bool) error {
	const flags = unix.MAP_PRIVATE | unix.MAP_NORESERVE
	to := mem.AlignUp(uintptr(size), mem.PageBytes)
	if to < m.mapped {
		if err := m.place(to, m.mapped).Map(-1, 0, unix.PROT_NONE, flags); err != nil {
			return noMemory(err)
		}
	}
	if from < to {
		r, fd := m.place(from, to), -1
		if ofFile {
			fd = int(m.file.Fd())
		}
		if err := r.Map(fd, synclog.ContentsOffset+int64(from), unix.PROT_READ|unix.PROT_WRITE, flags); err != nil {
			return noMemory(err)
		}
		if !ofFile {
			_ = unix.Madvise(mem.Bytes(r.Base, r.Size), unix.MADV_HUGEPAGE) // then it has small ones
		} else if m.scanner != nil {
			if err := m.scanner.Watch(r); err != nil {
				return err
			}
		}
	}
	m.mapped = to
	return nil
}

func noMemory(err error) error { return errs.Full.Errorf("cannot map the file's memory: %w", err) }

// load reads the contents into anonymous memory.
func (m *memory) load() error {
	const start = synclog.ContentsOffset
	return eachStretch(m.file, start, start+int64(m.mapped), func(off, size int64) error {
		return media.OS{File: m.file}.Read(mem.Bytes(m.Base+uintptr(off-start), uintptr(size)), off)
	})
}

func (m *memory) close() (err error) {
	if m.scanner != nil {
		err = m.scanner.Close()
	}
	if m.Marks != nil {
		err = errors.Join(err, m.Close())
	}
	return err
}
