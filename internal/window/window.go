// Package window owns the address range in which heaps are mapped.
//
// A part of the window is in one of these states, and each system call here
// is a move between two of them:
//
//	absent --reserve--> reserved --Map--> mapped --Commit--> committed
//	                    reserved <-Close- mapped <-Discard-- committed
//
// Reserved is PROT_NONE: nothing else can be placed there, and a stale
// pointer faults. A heap is mapped whole, from a sparse file, so growth by one
// process needs no action from the others.
package window

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
)

// Go puts its heap below 0x4000_0000_0000, and the kernel puts position-
// independent executables above 0x5555_0000_0000.
const (
	Base uintptr = 0x4100_0000_0000
	End  uintptr = 0x5500_0000_0000
)

// Empty is where empty slices and zero-sized objects in shared memory point.
// It is readable, because Go's nil checks read, and is never part of a heap.
const Empty = Base

const reserveFlags = unix.MAP_PRIVATE | unix.MAP_ANONYMOUS | unix.MAP_NORESERVE

// Contains reports whether addr is in the window.
func Contains(addr uintptr) bool { return addr-Base < End-Base }

var process struct {
	mu       sync.Mutex
	reserved bool
	heaps    map[uintptr]*shared
	devices  atomic.Int64 // Mappings of one
}

// Reserve claims the window for this process. It may be called many times.
func Reserve() error {
	process.mu.Lock()
	defer process.mu.Unlock()
	if process.reserved {
		return nil
	}
	all := mem.Range{Base: Base, Size: End - Base}
	switch err := reserve(all, unix.MAP_FIXED_NOREPLACE); {
	case errors.Is(err, unix.EEXIST):
		return errs.Window.Errorf("something else in this process is mapped in %v; find it in /proc/%d/maps and move it",
			all, os.Getpid())
	case err != nil:
		return errs.Window.Errorf("cannot reserve %v: %w; lift any limit on address space (ulimit -v), and do not use mlockall", all, err)
	}
	if err := unix.Mprotect(mem.Bytes(Empty, mem.PageBytes), unix.PROT_READ); err != nil {
		return errors.Join(errs.Window.Errorf("mprotect: %w", err), unix.MunmapPtr(mem.Pointer(Base), all.Size))
	}
	process.reserved, process.heaps = true, map[uintptr]*shared{}
	return nil
}

// Mapping is one use of a heap that this process maps.
type Mapping struct {
	mem.Range
	*shared
	writes bool
}

// shared is what the Mappings of one file have in common. process.mu guards it.
type shared struct {
	place          mem.Range
	file           [2]uint64 // device and inode
	device         bool
	users, writers int
	split          *split // nil unless two files back it
}

// Map maps f at r. Mapping one file again, as a process does when it is both
// ends of a connection, shares the first mapping. Close each result once.
func Map(f *os.File, r mem.Range) (*Mapping, error) {
	if info, err := f.Stat(); err == nil && info.Size() < int64(r.Size) {
		return nil, errs.Protocol.Errorf("heap %v has a file of only %d bytes", r, info.Size())
	}
	return MapAs(f, r, true, unix.MAP_SHARED)
}

// MapAs is Map with a choice of access and of flags. The range is writable while
// any of its Mappings writes. The file may be shorter than r: the caller touches
// only what it has.
func MapAs(f *os.File, r mem.Range, writes bool, flags int) (*Mapping, error) {
	return mapAt(f, r, writes, flags, 0, nil)
}

// MapDevice is MapAs for a part of a pod's device, whose first byte has the address base.
func MapDevice(f *os.File, r mem.Range, writes bool, base uintptr) (*Mapping, error) {
	if r.Base <= base {
		return nil, errs.Protocol.Errorf("heap %v is not in the device at %#x", r, base)
	}
	return mapAt(f, r, writes, unix.MAP_SHARED, int64(r.Base-base), nil)
}

// inDevice reports whether addr is in what MapDevice mapped, which is always backed.
func inDevice(addr uintptr) bool {
	if process.devices.Load() == 0 {
		return false
	}
	process.mu.Lock()
	defer process.mu.Unlock()
	for _, s := range process.heaps {
		if s.place.Holds(addr, 1) {
			return s.device
		}
	}
	return false
}

func mapAt(f *os.File, r mem.Range, writes bool, flags int, offset int64, second *Second) (*Mapping, error) {
	if err := Reserve(); err != nil {
		return nil, err
	}
	usable := mem.Range{Base: Empty + mem.PageBytes, Size: End - Empty - mem.PageBytes}
	if r.Size == 0 || !usable.Holds(r.Base, r.Size) || (r.Base|r.Size)%mem.PageBytes != 0 {
		return nil, errs.Protocol.Errorf("heap %v is not whole pages of the window", r)
	}
	var st unix.Stat_t
	if err := unix.Fstat(int(f.Fd()), &st); err != nil {
		return nil, fmt.Errorf("stat heap %v: %w", r, err)
	}
	file := [2]uint64{st.Dev, st.Ino}

	process.mu.Lock()
	defer process.mu.Unlock()
	s := &shared{place: r, file: file, device: offset != 0}
	for _, other := range process.heaps {
		if other.place == r && other.file == file {
			s = other
		} else if other.place.Overlaps(r) {
			return nil, errs.Window.Errorf("heap %v overlaps heap %v, which this process maps; close what a lost daemon "+
				"gave it, and let daemons that one process uses together share an etcd", r, other.place)
		}
	}
	var err error
	switch {
	case s.users > 0 && (second != nil) != (s.split != nil):
		err = errs.Window.Errorf("heap %v is mapped here as a lost daemon gave it; close that first", r)
	case s.users > 0 && (!writes || s.writers > 0):
	case second != nil:
		err = s.mapSplit(f, second, writes, flags)
	default:
		err = mapFile(f, r, offset, writes, flags)
	}
	if err != nil {
		return nil, err
	}
	if s.users++; writes {
		s.writers++
	}
	if process.heaps[r.Base] = s; s.device {
		process.devices.Add(1)
	}
	return &Mapping{r, s, writes}, nil
}

func mapFile(f *os.File, r mem.Range, offset int64, writes bool, flags int) error {
	prot := unix.PROT_READ
	if writes {
		prot |= unix.PROT_WRITE
	}
	if err := r.Map(int(f.Fd()), offset, prot, flags); err != nil {
		return errs.Window.Errorf("cannot map heap %v: %w; check vm.max_map_count", r, err)
	}
	// A core dump would otherwise read, and so allocate, every hole of the file.
	_ = unix.Madvise(mem.Bytes(r.Base, r.Size), unix.MADV_DONTDUMP)
	return nil
}

// Alone reports whether no other Mapping of this process has the heap.
func (m *Mapping) Alone() bool {
	process.mu.Lock()
	defer process.mu.Unlock()
	return m.users == 1
}

// KeepFromChildren leaves the heap out of every fork.
func (m *Mapping) KeepFromChildren() error {
	return unix.Madvise(mem.Bytes(m.Base, m.Size), unix.MADV_DONTFORK)
}

// Close gives up one use of the mapping. The last returns its range to the
// reserved state.
func (m *Mapping) Close() (err error) {
	process.mu.Lock()
	defer process.mu.Unlock()
	if m.users--; m.writes {
		m.writers--
	}
	if m.device {
		process.devices.Add(-1)
	}
	switch {
	case m.users == 0:
		if err = reserve(m.Range, unix.MAP_FIXED); err == nil {
			delete(process.heaps, m.Base)
			m.split.close()
		}
	case m.writes && m.writers == 0:
		err = unix.Mprotect(mem.Bytes(m.Base, m.Size), unix.PROT_READ)
	}
	if err != nil {
		return fmt.Errorf("unmap heap %v: %w", m.Range, err)
	}
	return nil
}

func reserve(r mem.Range, flags int) error {
	_, err := unix.MmapPtr(-1, 0, mem.Pointer(r.Base), r.Size, unix.PROT_NONE, reserveFlags|flags)
	return err
}
