package mirror

import (
	"cmp"
	"slices"
	"unsafe"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/graph"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
)

// Argument says what a call reaches.
type Argument struct {
	Root  uintptr
	Type  *layout.Type
	Heap  mem.Range
	Own   mem.Range // of which the peer is changing nothing, so that it can be one piece
	Spare bool      // slices count up to their capacity, unless that is not sound
	// Pass, if it is not nil, is asked about each object. What it keeps is not followed.
	Pass graph.Keeper
}

// Pieces appends those that hold all that the argument reaches.
func (a *Argument) Pieces(pieces []mem.Range) ([]mem.Range, error) {
	root, t, own := a.Root, a.Type, a.Own
	if !a.Heap.Holds(root, 1) || a.Pass != nil && a.Pass.Keeps(root, t.Size) {
		return pieces, nil
	}
	if len(t.Unit.Refs) == 0 {
		return append(pieces, mem.Range{Base: root, Size: t.Size}), nil
	}
	if a.fillsOwn() {
		return append(pieces, own), nil
	}
	from, low, high := len(pieces), own.End(), own.Base
	add := func(r mem.Range) {
		if own.Holds(r.Base, r.Size) {
			low, high = min(low, r.Base), max(high, r.End())
		} else {
			pieces = append(pieces, r)
		}
	}
	if policy := (graph.Policy{Within: a.Heap, Keep: a.Pass}); !a.Spare || graph.Visit(root, t, policy, true, add) != nil {
		if err := graph.Visit(root, t, policy, false, add); err != nil {
			return nil, err
		}
	}
	if low < high {
		pieces = append(pieces, mem.Range{Base: low, Size: high - low})
	}
	if pieces = pieces[:from+len(merge(pieces[from:]))]; len(pieces) > maxPieces {
		return nil, errs.Limit.Errorf("it lies in %d pieces, and may in %d; build it in the buffer", len(pieces), maxPieces)
	}
	return pieces, nil
}

// fillsOwn reports whether the argument is a good part of a large Own, and nothing
// there can point elsewhere in the heap. That is much cheaper to find than its objects.
func (a *Argument) fillsOwn() bool {
	const largeBytes, bytesForAnObject = 16 << 10, 512
	if a.Own.Size < largeBytes || !a.Own.Holds(a.Root, a.Type.Size) {
		return false
	}
	// An argument of few objects is walked sooner than its bytes are scanned.
	if !graph.Exceeds(a.Root, a.Type, a.Own, int(a.Own.Size/bytesForAnObject)) {
		return false
	}
	for _, word := range unsafe.Slice(mem.At[uintptr](a.Own.Base), a.Own.Size/8) {
		if word-a.Heap.Base < a.Heap.Size && word-a.Own.Base >= a.Own.Size {
			return false
		}
	}
	return true
}

func merge(pieces []mem.Range) []mem.Range {
	slices.SortFunc(pieces, func(a, b mem.Range) int { return cmp.Compare(a.Base, b.Base) })
	merged := pieces[:0]
	for _, p := range pieces {
		if last := len(merged) - 1; last >= 0 && p.Base <= merged[last].End() {
			merged[last].Size = max(merged[last].End(), p.End()) - merged[last].Base
		} else {
			merged = append(merged, p)
		}
	}
	return merged
}
