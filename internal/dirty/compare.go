package dirty

import (
	"bytes"
	"iter"
	"math/bits"

	"example.com/rpcool/internal/mem"
)

// Changed returns those of p's lines in which two copies differ. The runtime's
// comparisons use the widest vectors that the processor has.
func Changed(now, before []byte, p Page) (lines uint64) {
	a, b := now[p.Number*mem.PageBytes:][:mem.PageBytes], before[p.Number*mem.PageBytes:][:mem.PageBytes]
	if p.Lines == AllLines && bytes.Equal(a, b) {
		return 0
	}
	for rest := p.Lines; rest != 0; rest &= rest - 1 {
		if at := bits.TrailingZeros64(rest) * mem.LineBytes; !bytes.Equal(a[at:at+mem.LineBytes], b[at:at+mem.LineBytes]) {
			lines |= rest & -rest
		}
	}
	return lines
}

// Runs yields the offset and size of each stretch of lines in pages, which are in
// order. It cuts those that are longer than most bytes, which is at least a page.
func Runs(pages []Page, most uintptr) iter.Seq2[uintptr, uintptr] {
	return func(yield func(off, size uintptr) bool) {
		var off, size uintptr
		for _, p := range pages {
			for rest := p.Lines; rest != 0; {
				first := bits.TrailingZeros64(rest)
				n := bits.TrailingZeros64(^(rest >> first))
				rest &^= AllLines >> (64 - n) << first
				at, more := p.Number*mem.PageBytes+uintptr(first)*mem.LineBytes, uintptr(n)*mem.LineBytes
				if size > 0 && (at != off+size || size+more > most) {
					if !yield(off, size) {
						return
					}
					size = 0
				}
				if size == 0 {
					off = at
				}
				size += more
			}
		}
		if size > 0 {
			yield(off, size)
		}
	}
}
