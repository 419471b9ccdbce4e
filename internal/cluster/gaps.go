package cluster

import (
	"slices"

	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/window"
)

const (
	gapBits  = 4
	gapFan   = 1 << gapBits
	topShift = 20 // the root covers 2^24 pages, which is more than the window
)

// gaps is a set of disjoint ranges of the window, in pages of grantAlign bytes.
// It is a radix tree on their first pages, so that no operation takes longer as
// the set grows. The zero value is empty.
type gaps struct {
	longest [gapFan]uint32 // pages in the longest range that starts under each slot
	below   [gapFan]*gaps  // nil in a leaf, and where longest is 0
}

func pageOf(addr uintptr) uint32 { return uint32((addr - window.Base) / grantAlign) }

func pageRange(page, pages uint32) mem.Range {
	return mem.Range{Base: window.Base + uintptr(page)*grantAlign, Size: uintptr(pages) * grantAlign}
}

// put adds r in place of any range with its base. An empty r only removes.
func (g *gaps) put(r mem.Range) { g.set(topShift, pageOf(r.Base), uint32(r.Size/grantAlign)) }

// next returns the first range of at least size bytes that starts at or after
// from, or an empty one.
func (g *gaps) next(from, size uintptr) mem.Range {
	return pageRange(g.first(topShift, pageOf(from), uint32(size/grantAlign)))
}

// previous returns the last range that starts at or before addr, or an empty one.
func (g *gaps) previous(addr uintptr) mem.Range { return pageRange(g.last(topShift, pageOf(addr))) }

// In the methods below a slot of g covers 1<<shift pages, and pages count from g's first.

func (g *gaps) set(shift int, page, pages uint32) {
	i := page >> shift
	if shift > 0 {
		if g.below[i] == nil {
			g.below[i] = new(gaps)
		}
		g.below[i].set(shift-gapBits, page-i<<shift, pages)
		if pages = slices.Max(g.below[i].longest[:]); pages == 0 {
			g.below[i] = nil
		}
	}
	g.longest[i] = pages
}

func (g *gaps) first(shift int, from, need uint32) (page, pages uint32) {
	for i := from >> shift; i < gapFan; i++ {
		if g.longest[i] < need {
			continue
		}
		if shift == 0 {
			return i, g.longest[i]
		}
		start := i << shift
		if page, pages = g.below[i].first(shift-gapBits, max(from, start)-start, need); pages != 0 {
			return start + page, pages
		}
	}
	return 0, 0
}

func (g *gaps) last(shift int, upTo uint32) (page, pages uint32) {
	for i := min(upTo>>shift, gapFan-1); i < gapFan; i-- {
		if g.longest[i] == 0 {
			continue
		}
		if shift == 0 {
			return i, g.longest[i]
		}
		start := i << shift
		if page, pages = g.below[i].last(shift-gapBits, upTo-start); pages != 0 {
			return start + page, pages
		}
	}
	return 0, 0
}
