package export

import (
	"context"
	"hash/crc32"
	"hash/maphash"
	"io"
	"slices"
	"unsafe"

	"example.com/rpcool/internal/class"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
)

// Reading and comparing take longer than writing, so two goroutines do them.
const readers, piecesInFlight = 2, 4

// piece is a copy of up to a chunk, and the records that it gives.
type piece struct {
	extent
	pool    int
	known   *known
	read    chan error
	words   []uint64
	records []record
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

// pieces yields the extents a chunk at a time, as pieces come free.
func (e *writer) pieces(yield func(*piece) bool) {
	for i, s := range e.sources {
		for _, x := range s.extents {
			for off := x.off; off < x.off+x.size; off += puddle.ChunkBytes {
				p, chunk := <-e.free, off/puddle.ChunkBytes
				if s.chunks[chunk] == nil {
					s.chunks[chunk] = &known{hashes: e.zeros}
				}
				p.extent, p.pool, p.known = extent{off, min(x.off+x.size-off, puddle.ChunkBytes), x.runs}, i, s.chunks[chunk]
				if !yield(p) {
					return
				}
			}
		}
	}
}

// pass writes the blocks of the extents that differ from what the file has.
func (e *writer) pass(ctx context.Context, w io.Writer) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	unread, unwritten := make(chan *piece, piecesInFlight), make(chan *piece, piecesInFlight)
	go func() {
		defer close(unread)
		defer close(unwritten)
		for p := range e.pieces {
			unread <- p
			if unwritten <- p; ctx.Err() != nil {
				return
			}
		}
	}()
	for range readers {
		go func() {
			for p := range unread {
				p.read <- e.read(p)
			}
		}()
	}
	for p := range unwritten {
		err := <-p.read
		for i := 0; i < len(p.records) && err == nil && ctx.Err() == nil; i++ {
			err = e.write(w, p.records[i])
		}
		if err != nil {
			stop(err)
		}
		e.free <- p
	}
	return context.Cause(ctx)
}

func (e *writer) read(p *piece) error {
	s, words := e.sources[p.pool], int(mem.AlignUp(p.size, blockBytes)/8)
	p.words, p.records = slices.Grow(p.words[:0], words)[:words], p.records[:0]
	b := p.bytes()
	if err := s.Read(b[:p.size], int64(p.off)); err != nil {
		return err
	}
	if clear(b[p.size:]); p.runs {
		scrub(b)
	}
	for at, extends := 0, false; at < len(b); at += blockBytes {
		block, old := b[at:at+blockBytes], &p.known.hashes[at/blockBytes]
		hash := maphash.Bytes(e.seed, block)
		if hash == *old {
			extends = false
			continue
		}
		if !extends {
			p.records = append(p.records, record{header{Kind: blocks, Pool: uint16(p.pool), Offset: uint64(p.off) + uint64(at)}, block[:0]})
		}
		r := &p.records[len(p.records)-1]
		r.Sum, r.payload = crc32.Update(r.Sum, castagnoli, block), r.payload[:len(r.payload)+blockBytes]
		*old, extends = hash, true
		p.known.suspect = p.known.suspect || e.mayLeave(s, p.words[at/8:][:blockBytes/8])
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
	// Without a branch: the top bit says whether a word is in the window, but not in its own pool.
	var found uint64
	base, size := s.Address, s.Size
	for _, w := range words {
		inWindow, inPool := w-firstAddress, w-base
		found |= (inWindow-addresses)&^inWindow ^ (inPool-size)&^inPool
	}
	return found>>63 != 0 && slices.ContainsFunc(words, func(w uint64) bool { return anywhere.Holds(uintptr(w), 1) && !e.holds(uintptr(w)) })
}

func (e *writer) holds(addr uintptr) bool {
	return slices.ContainsFunc(e.sources, func(s *source) bool { return s.place().Holds(addr, 1) })
}
