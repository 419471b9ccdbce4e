package mirror

import (
	"bytes"
	"slices"
	"sync"
	"sync/atomic"

	"example.com/rpcool/internal/mem"
)

// Snapshot is what some pieces held.
type Snapshot struct {
	pieces []mem.Range
	bytes  *[]byte // from spareBytes, or nil
}

// A pool loses a large snapshot whenever its goroutine changes core, so one is kept for good.
var (
	spareBytes = sync.Pool{New: func() any { return new([]byte) }}
	kept       atomic.Pointer[[]byte]
)

const leastKeptBytes, mostKeptBytes = 128 << 10, 16 << 20

func (s *Snapshot) add(p mem.Range) {
	if s.bytes == nil {
		if s.bytes = kept.Swap(nil); s.bytes == nil {
			s.bytes = spareBytes.Get().(*[]byte)
		}
		*s.bytes = (*s.bytes)[:0]
	}
	if used := len(*s.bytes); used+int(p.Size) > cap(*s.bytes) {
		*s.bytes = slices.Grow(*s.bytes, max(used, int(p.Size))) // append would grow it by a quarter
	}
	s.pieces, *s.bytes = append(s.pieces, p), append(*s.bytes, mem.Bytes(p.Base, p.Size)...)
}

func (s *Snapshot) empty() {
	if s.bytes != nil && (cap(*s.bytes) < leastKeptBytes || cap(*s.bytes) > mostKeptBytes || !kept.CompareAndSwap(nil, s.bytes)) {
		spareBytes.Put(s.bytes)
	}
	if s.pieces, s.bytes = s.pieces[:0], nil; cap(s.pieces) > bufferBytes {
		s.pieces = nil
	}
}

// Size returns how many bytes s holds.
func (s *Snapshot) Size() uintptr {
	if s.bytes == nil {
		return 0
	}
	return uintptr(len(*s.bytes))
}

// Changed appends the pieces that now differ, in words, and empties s. The rest is not
// sent back, because the peer may have reused it, or be changing it.
func (s *Snapshot) Changed(changed []mem.Range) []mem.Range {
	const wideBytes, blockBytes, wordBytes = 32 << 10, 512, 8
	if s.bytes == nil {
		return changed
	}
	old := *s.bytes
	for _, p := range s.pieces {
		for at := p.Base; at < p.End(); {
			size := min(p.End()-at, blockBytes-at%blockBytes)
			if wide := min(p.End()-at, wideBytes); at%wideBytes == 0 && bytes.Equal(old[:wide], mem.Bytes(at, wide)) {
				at, old = at+wide, old[wide:]
				continue
			}
			if !bytes.Equal(old[:size], mem.Bytes(at, size)) {
				size = min(size, wordBytes-at%wordBytes)
				switch last := len(changed) - 1; {
				case bytes.Equal(old[:size], mem.Bytes(at, size)):
				case last >= 0 && (changed[last].End() == at || last >= maxPieces/2 && p.Holds(changed[last].Base, 1)):
					changed[last].Size = at + size - changed[last].Base
				default:
					changed = append(changed, mem.Range{Base: at, Size: size})
				}
			}
			at, old = at+size, old[size:]
		}
	}
	s.empty()
	return changed
}
