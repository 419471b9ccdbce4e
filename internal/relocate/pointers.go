package relocate

import (
	"context"
	"unsafe"

	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
)

// pieceBytes stays in the processor's cache between its read and its write.
const pieceBytes = 256 << 10

// stepBytes is how much work a crash can cost.
var stepBytes uintptr = 256 << 20

// Pointers rewrites the pointers that stage moves, and syncs the data. It takes
// the tables from a verified image, and changes the objects through data, since
// a page fault costs more than a copy of its page. It calls progress with each
// further value for stage.Done.
func Pointers(ctx context.Context, data media.File, image *puddle.Image, stage Stage, progress func(done uint64) error) error {
	types, err := image.ReadTypes(puddle.Types{})
	if err != nil {
		return err
	}
	w := &rewriter{data: data, moves: stage.Moves, words: make([]uint64, 0, pieceBytes/8)}
	step := uintptr(stage.Done) + stepBytes
	for chunk := range image.Puddles() {
		start := chunk * puddle.ChunkBytes
		end := start + uintptr(image.Puddle(chunk).Size)
		for run, head := range image.Runs(chunk) {
			t, runEnd := types.ByID[head.Type()], run+head.Pages()*mem.PageBytes
			for off := max(run, uintptr(stage.Done)); off < runEnd && len(t.Series) > 0; off = w.end() {
				if off >= w.end() {
					if err := w.load(ctx, off, end); err != nil {
						return err
					}
				}
				if w.start >= step {
					if err := data.Sync(); err != nil {
						return err
					}
					if err := progress(uint64(w.start)); err != nil {
						return err
					}
					step = w.start + stepBytes
				}
				w.run(run, head, t)
			}
		}
	}
	if err := w.store(); err != nil {
		return err
	}
	return data.Sync()
}

// rewriter has one piece of the data in memory.
type rewriter struct {
	data    media.File
	moves   []Move
	start   uintptr
	words   []uint64
	changed bool
}

func (w *rewriter) end() uintptr { return w.start + 8*uintptr(len(w.words)) }

func (w *rewriter) bytes() []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(w.words))), 8*len(w.words))
}

func (w *rewriter) store() error {
	if !w.changed {
		return nil
	}
	w.changed = false
	return w.data.Write(w.bytes(), int64(w.start))
}

func (w *rewriter) load(ctx context.Context, off, end uintptr) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := w.store(); err != nil {
		return err
	}
	w.start, w.words = off, w.words[:min(end-off, pieceBytes)/8]
	return w.data.Read(w.bytes(), int64(off))
}

// run rewrites the part of a run that is in the piece. Free slots get the same,
// which is harmless and saves reading the bitmap.
func (w *rewriter) run(run uintptr, head puddle.Word, t *puddle.Type) {
	first := puddle.SlotOf(run, head, 0)
	slots, each := head.Slots(), first.Size/t.Size
	if slots == 1 || each*t.Size == first.Size {
		w.values(t, first.Off, slots*each, t.Size)
		return
	}
	for i := range each {
		w.values(t, first.Off+i*t.Size, slots, first.Size)
	}
}

// clip returns those of n things of a size, stride apart from off, that touch the piece.
func (w *rewriter) clip(off, n, stride, size uintptr) (first, count uintptr) {
	if off >= w.start && off+n*stride <= w.end() {
		return off, n
	}
	if off+size <= w.start {
		skip := min((w.start-off-size)/stride+1, n)
		off, n = off+skip*stride, n-skip
	}
	if off >= w.end() {
		return off, 0
	}
	return off, min(n, (w.end()-off-1)/stride+1)
}

// values rewrites n values of t, stride apart from off.
func (w *rewriter) values(t *puddle.Type, off, n, stride uintptr) {
	if off, n = w.clip(off, n, stride, t.Size); n == 0 { // a run may be too small for its type, whose series are many
		return
	}
	for i := range t.Series {
		s := &t.Series[i]
		at, count, apart := off+uintptr(s.Off), uintptr(s.Count), uintptr(s.Stride)
		if count <= n { // the longer loop goes inside
			for j := range count {
				w.addresses(at+j*apart, n, stride)
			}
			continue
		}
		for j := range n {
			w.addresses(at+j*stride, count, apart)
		}
	}
}

// addresses rewrites n words, stride apart from off. Every kind of reference starts with its address.
func (w *rewriter) addresses(off, n, stride uintptr) {
	if off, n = w.clip(off, n, stride, 8); n == 0 {
		return
	}
	words, step := w.words[(off-w.start)/8:][:(n-1)*stride/8+1], uint(stride/8)
	for _, m := range w.moves {
		var moved uint64
		for i := uint(0); i < uint(len(words)); i += step {
			var by uint64
			if words[i]-m.From < m.Size {
				by = m.To - m.From
			}
			words[i] += by
			moved |= by
		}
		w.changed = w.changed || moved != 0
	}
}
