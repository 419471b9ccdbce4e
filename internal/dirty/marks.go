// Package dirty finds the parts of a program's memory that it may have changed.
//
//	mark     a note that some lines were written. Marking too much only costs a comparison.
//	scanner  asks the kernel which pages of a private mapping of a file were written
package dirty

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/mem"
)

// Page is some lines of a page: bit i of Lines stands for line i.
type Page struct {
	Number uintptr
	Lines  uint64
}

// AllLines is the Lines of a whole page.
const AllLines = ^uint64(0)

// Marks is a range of addresses, and the marks in it. It is safe for many goroutines.
type Marks struct {
	mem.Range
	lines []mem.Shared64 // by page

	mu     sync.Mutex // held while a page gains its first mark, or loses all
	listed []uintptr  // the pages with any
}

// Each Marks has whole zones of the address space to itself, so one load finds it.
const (
	zoneShift = 34
	zoneBytes = 1 << zoneShift
)

var zones [1 << (47 - zoneShift)]atomic.Pointer[Marks]

// Reserve returns at least size bytes of addresses, with no access, that Mark knows.
func Reserve(size uintptr) (*Marks, error) {
	place, err := mem.Reserve(mem.AlignUp(size, zoneBytes), zoneBytes)
	if err != nil {
		return nil, err
	}
	pages := place.Size / mem.PageBytes
	table, err := unix.Mmap(-1, 0, int(8*pages), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, errors.Join(err, place.Unmap())
	}
	m := &Marks{Range: place, lines: unsafe.Slice(mem.At[mem.Shared64](mem.Addr(&table[0])), pages)}
	m.register(m)
	return m, nil
}

func (m *Marks) register(as *Marks) {
	for addr := m.Base; addr < m.End(); addr += zoneBytes {
		zones[addr>>zoneShift].Store(as)
	}
}

// Close unmaps the addresses.
func (m *Marks) Close() error {
	m.register(nil)
	return errors.Join(m.Unmap(), unix.Munmap(mem.Bytes(mem.Addr(&m.lines[0]), 8*uintptr(len(m.lines)))))
}

// Mark marks size bytes at any address. Outside every Marks it does nothing.
func Mark(addr, size uintptr) {
	if m := zones[addr>>zoneShift%uintptr(len(zones))].Load(); m != nil {
		m.Mark(addr-m.Base, size)
	}
}

// Mark marks size bytes at an offset.
func (m *Marks) Mark(off, size uintptr) {
	for end := min(off+size, m.Size); off < end; off = off&^(mem.PageBytes-1) + mem.PageBytes {
		last := min(end-1, off|(mem.PageBytes-1))
		m.Add(Page{off / mem.PageBytes, AllLines << (off / mem.LineBytes % 64) & (AllLines >> (63 - last/mem.LineBytes%64))})
	}
}

// Add marks some lines of a page. It is a fence even if they were marked, so a
// Take that removes the mark is followed by loads that see the store before it.
func (m *Marks) Add(p Page) {
	word := &m.lines[p.Number]
	for old := word.Load(); old != 0; old = word.Load() {
		if word.CompareAndSwap(old, old|p.Lines) {
			return
		}
	}
	m.mu.Lock()
	if word.Or(p.Lines) == 0 && p.Lines != 0 {
		m.listed = append(m.listed, p.Number)
	}
	m.mu.Unlock()
}

// Of returns the lines of a page that are marked.
func (m *Marks) Of(page uintptr) uint64 { return m.lines[page].Load() }

// Take removes all the marks, and returns those of the first size bytes, in order, in the room of pages.
func (m *Marks) Take(pages []Page, size uintptr) []Page {
	pages = pages[:0]
	m.mu.Lock()
	for _, n := range m.listed {
		if lines := m.lines[n].Swap(0); n*mem.PageBytes < size {
			pages = append(pages, Page{n, lines})
		}
	}
	m.listed = m.listed[:0]
	m.mu.Unlock()
	if len(pages) > 1 {
		slices.SortFunc(pages, func(a, b Page) int { return cmp.Compare(a.Number, b.Number) })
	}
	return pages
}
