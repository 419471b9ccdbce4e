// Package reach follows the references between a pool's objects, by the stored
// pointer maps alone. It only reads, and never recurses. Its images have passed
// Verify, and do not change during a call.
package reach

import (
	"iter"
	"math/bits"

	"example.com/rpcool/internal/puddle"
)

// Set is a set of objects, by offset. It takes a bit for each 8 bytes of the
// chunks in which they start. The zero value is empty.
type Set struct {
	chunks []*[puddle.ChunkBytes / wordSpan]uint64
	n      int
}

const wordSpan = 64 * 8 // the bytes that a word of a Set stands for

func bit(off uintptr) uint64 { return 1 << (off / 8 % 64) }

// Len returns the number of objects.
func (s *Set) Len() int { return s.n }

// Has reports whether the object that starts at off is in s.
func (s *Set) Has(off uintptr) bool {
	c := off / puddle.ChunkBytes
	return c < uintptr(len(s.chunks)) && s.chunks[c] != nil && s.chunks[c][off%puddle.ChunkBytes/wordSpan]&bit(off) != 0
}

// Add reports whether off is new.
func (s *Set) Add(off uintptr) bool {
	if s.Has(off) {
		return false
	}
	c := off / puddle.ChunkBytes
	for c >= uintptr(len(s.chunks)) {
		s.chunks = append(s.chunks, nil)
	}
	if s.chunks[c] == nil {
		s.chunks[c] = new([puddle.ChunkBytes / wordSpan]uint64)
	}
	s.chunks[c][off%puddle.ChunkBytes/wordSpan] |= bit(off)
	s.n++
	return true
}

// Remove reports whether off was there.
func (s *Set) Remove(off uintptr) bool {
	if !s.Has(off) {
		return false
	}
	s.chunks[off/puddle.ChunkBytes][off%puddle.ChunkBytes/wordSpan] &^= bit(off)
	s.n--
	return true
}

// All yields the offsets in order. The one that it has yielded may be removed.
func (s *Set) All() iter.Seq[uintptr] {
	return func(yield func(uintptr) bool) {
		for c, words := range s.chunks {
			for i := 0; words != nil && i < len(words); i++ {
				for w := words[i]; w != 0; w &= w - 1 {
					if !yield(uintptr(c*puddle.ChunkBytes + i*wordSpan + 8*bits.TrailingZeros64(w))) {
						return
					}
				}
			}
		}
	}
}
