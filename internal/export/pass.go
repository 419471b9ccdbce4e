package export

import (
	"context"
	"hash/maphash"
	"io"
	"slices"
	"unsafe"

	"example.com/rpcool/internal/class"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/window"
)

const piecesInFlight = 3

// piece is a copy of up to a chunk, and the records that it gives.
type piece struct {
	words   []uint64
	records []*record
}

func (p *piece) bytes() []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(p.words))), 8*len(p.words))
}

func extents(image *puddle.Image) (list []extent) {
	const head = puddle.FirstPage * mem.PageBytes
	for off, size := range image.Extents() {
		kind := image.Chunk(off / puddle.ChunkBytes).Kind()
		switch {
		case kind == puddle.Large && !image.Page(off+head).Full(): // its object was freed
			size = head
		case kind == puddle.Block:
			size = head
			for run, w := range image.Runs(off / puddle.ChunkBytes) {
				size = run - off + w.Pages()*mem.PageBytes
			}
		}
		list = append(list, extent{off, size, kind == puddle.Block})
	}
	return list
}

// pass writes the blocks of the extents that differ from what the file has. One
// goroutine reads and compares while this one writes.
func (e *writer) pass(ctx context.Context, w io.Writer) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	ready := make(chan *piece, piecesInFlight)
	go func() {
		defer close(ready)
		for i, s := range e.sources {
			for _, x := range s.extents {
				for off := x.off; off < x.off+x.size && ctx.Err() == nil; off += puddle.ChunkBytes {
					p := <-e.free
					if err := e.read(p, i, off, min(x.off+x.size-off, puddle.ChunkBytes), x.runs); err != nil {
						stop(err)
					}
					ready <- p
				}
			}
		}
	}()
	for p := range ready {
		for i := 0; i < len(p.records) && ctx.Err() == nil; i++ {
			if err := p.records[i].writeTo(w); err != nil {
				stop(err)
			}
		}
		e.free <- p
	}
	return context.Cause(ctx)
}

// read fills p from size bytes at the start of a chunk.
func (e *writer) read(p *piece, pool int, off, size uintptr, runs bool) error {
	s, words := e.sources[pool], int(mem.AlignUp(size, blockBytes)/8)
	p.words, p.records = slices.Grow(p.words[:0], words)[:words], p.records[:0]
	b := p.bytes()
	if err := s.Read(b[:size], int64(off)); err != nil {
		return err
	}
	if clear(b[size:]); runs {
		scrub(b)
	}
	chunk := off / puddle.ChunkBytes
	hashes := s.hashes[chunk]
	if hashes == nil {
		hashes = new([puddle.ChunkBytes / blockBytes]uint64)
		for i := range hashes {
			hashes[i] = e.zeros
		}
		s.hashes[chunk] = hashes
	}
	for from, at := 0, 0; at <= len(b); at += blockBytes {
		if at < len(b) {
			if h := maphash.Bytes(e.seed, b[at:at+blockBytes]); h != hashes[at/blockBytes] {
				hashes[at/blockBytes] = h
				s.suspects[chunk] = s.suspects[chunk] || e.mayLeave(s, p.words[at/8:][:blockBytes/8])
				continue
			}
		}
		if from < at {
			p.records = append(p.records, e.record(blocks, pool, off+uintptr(from), b[from:at]))
		}
		from = at + blockBytes
	}
	return nil
}

// scrub zeroes what was freed in a copy of the start of a puddle of runs, so that
// deleted data does not travel. A writer may have torn the copy, which is then replaced.
func scrub(b []byte) {
	table := (*[puddle.Pages]puddle.Word)(unsafe.Pointer(&b[puddle.HeaderBytes]))
	for off := uintptr(puddle.FirstPage * mem.PageBytes); off < uintptr(len(b)); {
		head, size := table[off/mem.PageBytes], uintptr(mem.PageBytes)
		run := head.Kind() == puddle.Block && head.Count() < class.Count || head.Kind() == puddle.Large && head.Full() && head.Count() > 0
		if run = run && head.Pages()*mem.PageBytes <= uintptr(len(b))-off; run {
			size = head.Pages() * mem.PageBytes
		}
		switch {
		case !run:
			clear(b[off : off+size])
		case head.Kind() == puddle.Block:
			used := (*puddle.Bitmap)(unsafe.Pointer(&b[off]))
			for i := uintptr(0); i < head.Slots() && !head.Full(); i++ {
				if s := puddle.SlotOf(off, head, i); !used.Has(i) {
					clear(b[s.Off : s.Off+s.Size])
				}
			}
			clear(b[puddle.SlotOf(off, head, head.Slots()).Off : off+size])
		}
		off += size
	}
}

// mayLeave reports whether a word would be a pointer out of the export. It needs no
// types, and is fast; only the puddles that it suspects are looked at with theirs.
func (e *writer) mayLeave(s *source, words []uint64) bool {
	base, size := s.Address, s.Size
	for _, w := range words {
		if (w-uint64(window.Base) < uint64(window.End-window.Base)) != (w-base < size) && uintptr(w) != window.Empty && !e.holds(uintptr(w)) {
			return true
		}
	}
	return false
}

func (e *writer) holds(addr uintptr) bool {
	return slices.ContainsFunc(e.sources, func(s *source) bool { return s.place().Holds(addr, 1) })
}
