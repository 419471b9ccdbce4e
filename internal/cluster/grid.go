package cluster

import (
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/window"
)

const (
	extentBytes = 64 << 30
	extentCount = extent((window.End - window.Base) / extentBytes)

	// maxExtents bounds the extents of any grid.
	maxExtents = 1024

	// grantAlign lets a heap use huge pages. The window's first grantAlign
	// bytes hold window.Empty and are never granted.
	grantAlign = 2 << 20

	maxGrantBytes = 4 << 40
)

// extent is an index into a grid.
type extent int

type extentSet [maxExtents]bool

// grid divides the window, or a pod's device, into extents. The first and the
// last may be short.
type grid struct {
	origin uintptr   // where extent 0 would start if it were whole
	unit   uintptr   // bytes in a whole extent
	usable mem.Range // what can be granted
}

var windowGrid = grid{
	origin: window.Base,
	unit:   extentBytes,
	usable: mem.Range{Base: window.Base + grantAlign, Size: window.End - window.Base - grantAlign},
}

// deviceGrid divides what follows the header of the device at base.
func deviceGrid(base, bytes, align uintptr) grid {
	usable := mem.Range{Base: base + align, Size: bytes - align}
	return grid{usable.Base, mem.AlignUp((usable.Size+maxExtents-1)/maxExtents, align), usable}
}

func (g grid) count() extent {
	_, end := g.span(g.usable)
	return end
}

// addresses returns the part of e that can be granted.
func (g grid) addresses(e extent) mem.Range {
	start := g.origin + uintptr(e)*g.unit
	base := max(start, g.usable.Base)
	return mem.Range{Base: base, Size: min(start+g.unit, g.usable.End()) - base}
}

// span returns the extents that r overlaps. r is usable and not empty.
func (g grid) span(r mem.Range) (first, end extent) {
	return extent((r.Base - g.origin) / g.unit), extent((r.End()-1-g.origin)/g.unit) + 1
}

// covering returns the extents that overlap any of ranges.
func (g grid) covering(ranges ...mem.Range) (set extentSet) {
	for e := range g.count() {
		for _, r := range ranges {
			set[e] = set[e] || r.Size != 0 && r.Overlaps(g.addresses(e))
		}
	}
	return set
}

// fits reports whether r is usable, and whole units of align.
func (g grid) fits(r mem.Range, align uintptr) bool {
	return r.Size != 0 && (r.Base|r.Size)%align == 0 && g.usable.Holds(r.Base, r.Size)
}

// findVacant returns the first adjacent vacant extents at or after from that
// have room for size bytes, or nil.
func (g grid) findVacant(vacant func(extent) bool, size uintptr, from extent) []extent {
	var gap []extent
	for e, end := from, g.count(); e < end; e++ {
		if !vacant(e) {
			gap = gap[:0]
			continue
		}
		gap = append(gap, e)
		if g.addresses(e).End()-g.addresses(gap[0]).Base >= size {
			return gap
		}
	}
	return nil
}
