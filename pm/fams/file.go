package fams

import (
	"errors"
	"fmt"
	"runtime/debug"
	"sync"

	"example.com/rpcool/internal/dirty"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/synclog"
)

// File is an open failure-atomic file. It is safe for many goroutines.
type File struct {
	path     string // absolute
	tracking Tracking
	maxBytes int
	heap     Heap

	mu     sync.Mutex // held by all that changes the file, its size or its heap
	memory memory
	medium *medium      // nil if it is read-only
	log    *synclog.Log // likewise
	pages  []dirty.Page // kept for its room
}

// Bytes returns the contents, for reading and writing until Close; then nil. Their
// address is a multiple of the page size, and stays the same as the file grows.
// They must not hold Go pointers.
func (f *File) Bytes() []byte {
	if size := f.heap.size.Load(); size > 0 {
		return mem.Bytes(f.memory.Base, uintptr(size))
	}
	return nil
}

// Durability returns what the file's Syncs survive, or 0 if it is read-only.
func (f *File) Durability() Durability {
	if f.medium == nil {
		return 0
	}
	return Durability(f.medium.mode)
}

// Tracking returns how its changes are found, or 0 if it is read-only.
func (f *File) Tracking() Tracking { return f.tracking }

func (f *File) readable() error {
	if f.heap.size.Load() == 0 {
		return errs.Closed.Errorf("%s was closed", f.path)
	}
	return nil
}

func (f *File) writable() error {
	switch err := f.readable(); {
	case err != nil:
		return err
	case f.log == nil:
		return errs.Denied.Errorf("%s was opened read-only", f.path)
	}
	return f.log.Err()
}

// change calls do while nothing else changes the file.
func (f *File) change(verb string, do func() error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	err := f.writable()
	if err == nil {
		err = f.guard(do)
	}
	if err != nil {
		return fmt.Errorf("fams: %s: %w", verb, err)
	}
	return nil
}

// guard stops the file if do faults.
func (f *File) guard(do func() error) error {
	err := guarded(do)
	if errors.Is(err, errFault) {
		return f.log.Fail(err)
	}
	return err
}

var errFault = errs.Storage.Errorf("the file's mapping faulted: it was cut short while open, or its disk failed")

// guarded turns a fault in do into an error.
func guarded(do func() error) (err error) {
	old := debug.SetPanicOnFault(true)
	defer func() {
		debug.SetPanicOnFault(old)
		switch r := recover().(type) {
		case nil:
		case interface{ Addr() uintptr }:
			err = errFault
		default:
			panic(r)
		}
	}()
	return do()
}

// Sync makes the file what its memory now is, durably and all at once. A store that
// runs beside it is in this Sync or the next, and may be split between them; to keep
// an invariant across a crash, hold the lock that guards it.
//
// After ErrFull nothing has changed, and a later Sync can succeed. After ErrStorage
// the file takes no more until it is opened again.
func (f *File) Sync() error { return f.change("sync", f.sync) }

func (f *File) sync() error {
	m := &f.memory
	if m.scanner != nil {
		if err := f.scan(); err != nil {
			return err
		}
	}
	f.pages = m.Take(f.pages, m.mapped)
	err := f.log.Commit(mem.Bytes(m.Base, m.mapped)[:f.heap.size.Load()], f.pages)
	if err != nil {
		for _, p := range f.pages {
			m.Add(p)
		}
	}
	return err
}

// maxUnmarked is how many places an error names.
const maxUnmarked = 8

// scan marks what the kernel says was written. Under Marks, that should add nothing.
func (f *File) scan() error {
	m := &f.memory
	var missed []dirty.Page
	now, stored := mem.Bytes(m.Base, m.mapped), f.log.Stored()
	m.scanner.Scan(m.place(0, m.mapped), func(page uintptr) {
		p := dirty.Page{Number: page, Lines: dirty.AllLines}
		if f.tracking == Marks {
			if p.Lines = dirty.Changed(now, stored, p) &^ m.Of(page); p.Lines != 0 {
				missed = append(missed, p)
			}
		}
		m.Add(p)
	})
	if missed == nil {
		return nil
	}
	var places []uintptr
	count := 0
	for off, size := range dirty.Runs(missed, m.mapped) {
		for size > 1 && now[off] == stored[off] {
			off, size = off+1, size-1
		}
		if count++; count <= maxUnmarked {
			places = append(places, off)
		}
	}
	return errs.Unlogged.Errorf("%s was changed without a mark in %d places, first at the offsets %v; call fams.Mark or MarkSlice there", f.path, count, places)
}

// Rollback makes the memory, and its size, what they were at the last Sync. Nothing
// else may use the memory meanwhile. Under Marks it undoes only marked stores;
// otherwise it also gives back the memory that the written pages took.
func (f *File) Rollback() error {
	return f.change("roll back", func() error {
		m, size := &f.memory, int(f.log.Size)
		f.pages = m.Take(f.pages, uintptr(size))
		var from uintptr
		if m.scanner == nil {
			now, stored := mem.Bytes(m.Base, m.mapped), f.log.Stored()
			for off, n := range dirty.Runs(f.pages, m.mapped) {
				copy(now[off:off+n], stored[off:])
			}
			from = m.mapped
		}
		f.heap.size.Store(int64(size))
		if err := m.remap(from, size, m.scanner != nil); err != nil {
			return f.log.Fail(err)
		}
		return f.log.Reserve(int64(size))
	})
}

// Grow makes Bytes at least size bytes long, by adding zeros, and reserves the disk's
// blocks for them. As any change, it lasts from the next Sync on.
func (f *File) Grow(size int) error { return f.change("grow", func() error { return f.grow(size) }) }

func (f *File) grow(size int) error {
	switch m := &f.memory; {
	case size < 0:
		return errs.Limit.Errorf("a size of %d bytes; it must not be negative", size)
	case int64(size) <= f.heap.size.Load():
		return nil
	case size > f.maxBytes:
		return errs.Full.Errorf("%s needs %d bytes, and this opening has addresses for %d; open it with a larger WithMaxSize, up to 1 TiB", f.path, size, f.maxBytes)
	default:
		if err := f.guard(func() error { return f.log.Reserve(int64(size)) }); err != nil {
			return err
		}
		if err := m.remap(m.mapped, size, m.scanner != nil); err != nil {
			return f.log.Fail(err)
		}
	}
	f.heap.size.Store(int64(size))
	return nil
}

// Close drops the changes since the last Sync, as a crash would, and unmaps the
// memory, which must not be used afterwards. Closing twice is harmless.
func (f *File) Close() (err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.readable() != nil {
		return nil
	}
	if f.writable() == nil {
		err = guarded(func() error { return errors.Join(f.log.Checkpoint(), f.log.Reserve(f.log.Size)) })
	}
	if err = errors.Join(err, f.release()); err != nil {
		return fmt.Errorf("fams: close: %w", err)
	}
	return nil
}

func (f *File) release() error {
	f.heap.size.Store(0)
	err := f.memory.close()
	if m := f.medium; m != nil {
		if err = errors.Join(err, unlock(m.File)); m.place.Size > 0 {
			err = errors.Join(err, m.place.Unmap())
		}
	}
	if f.memory.file != nil {
		err = errors.Join(err, f.memory.file.Close())
	}
	return err
}
