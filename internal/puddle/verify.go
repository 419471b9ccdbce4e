package puddle

import (
	"fmt"

	"example.com/rpcool/internal/class"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
)

// DataFile is the name of the file that holds a pool's image.
const DataFile = "data"

var errTooLarge = errs.Limit.Errorf("the type's description is over %d MiB; use slices in place of nested arrays", maxRecordBytes>>20)

func damaged(off uintptr, format string, args ...any) error {
	return errs.Damaged.Errorf("%s, byte %d: %s", DataFile, off, fmt.Sprintf(format, args...))
}

// Verify checks all that is not users' data: headers, the directory, tables,
// bitmaps and the catalog. It reads only the first length bytes of the image,
// whatever they hold.
func (m *Image) Verify(length uintptr) error {
	if err := m.VerifyTables(length); err != nil {
		return err
	}
	var lastType TypeID
	for chunk := range m.Puddles() {
		for _, head := range m.Runs(chunk) {
			lastType = max(lastType, head.Type())
		}
	}
	types, err := m.ReadTypes(Types{})
	if err == nil && int(lastType) >= len(types.ByID) {
		err = damaged(AnchorOffset, "objects have type %d, which the catalog lacks", lastType)
	}
	if err == nil {
		_, err = m.Roots(m.Locate)
	}
	return err
}

// VerifyTables is Verify without the catalog. It allocates nothing.
func (m *Image) VerifyTables(length uintptr) error {
	if length < Prologue(m.Size) {
		return damaged(length, "the file is cut short")
	}
	h := m.Header()
	switch {
	case h.Magic != PoolMagic || *h.Summed() != *h:
		return damaged(0, "the pool's header fails its checksum")
	case h.Version != Version:
		return errs.Version.Errorf("the pool has format %d, and this release reads format %d; use a later release", h.Version, Version)
	case h.Address != uint64(m.Base) || h.Size != uint64(m.Size):
		return damaged(0, "the header is that of a pool at %#x, not at %#x", h.Address, m.Base)
	}
	if a := m.Anchor(); !a.Types.Sound() || !a.Roots.Sound() || !a.Top.Sound() {
		return damaged(AnchorOffset, "the anchor fails its check")
	}
	for chunk := uintptr(0); chunk < m.Size/ChunkBytes; chunk++ {
		w := *m.Chunk(chunk)
		if w == 0 {
			continue
		}
		if err := m.verifyPuddle(chunk, length); err != nil {
			return err
		}
		chunk += w.Count() - 1
	}
	return nil
}

func (m *Image) offsetOf(w *Word) uintptr { return mem.Addr(w) - m.Mem }

func (m *Image) verifyPuddle(chunk, length uintptr) error {
	w, off := *m.Chunk(chunk), chunk*ChunkBytes
	n := w.Count()
	if w != MakeWord(Block, 0, 1) && (w != MakeWord(Large, 0, n) || n == 0) || chunk < FirstChunk(m.Size) || chunk+n > m.Top() {
		return damaged(m.offsetOf(m.Chunk(chunk)), "the directory's word for chunk %d is wrong", chunk)
	}
	for i := uintptr(1); i < n; i++ {
		if *m.Chunk(chunk + i) != MakeWord(Tail, 0, i) {
			return damaged(m.offsetOf(m.Chunk(chunk+i)), "the directory's word for chunk %d is wrong", chunk+i)
		}
	}
	cut := damaged(length, "the file is cut short, within the puddle at byte %d", off)
	if off+FirstPage*mem.PageBytes > length {
		return cut
	}
	h := m.Puddle(chunk)
	size := uintptr(h.Size)
	switch {
	case h.Magic != PuddleMagic || *h.Summed() != *h:
		return damaged(off, "a puddle's header fails its checksum")
	case h.Pool != m.Header().UUID || h.Address != uint64(m.Base+off) || size > n*ChunkBytes || size < ChunkBytes:
		return damaged(off, "the puddle belongs elsewhere")
	case off+size > length:
		return cut
	}
	return m.verifyTable(off, size, w.Kind() == Large)
}

func (m *Image) verifyTable(start, size uintptr, sole bool) error {
	var left, back uintptr // pages of the latest run, after and before this one
	for page := range uintptr(Pages) {
		off := start + page*mem.PageBytes
		w := *m.Page(off)
		var ok bool
		switch {
		case page < FirstPage, sole && page > FirstPage:
			ok = w == 0
		case left > 0:
			left, back = left-1, back+1
			ok = w == MakeWord(Tail, 0, back)
		case w == 0:
			ok = !sole
		case w.Kind() == Large && w.Count() > 0, w.Kind() == Block && w.Count() < class.Count && !sole:
			left, back = w.Pages()-1, 0
			ok = media.Word(w).Sound() && (page+w.Pages())*mem.PageBytes <= size
		}
		if !ok {
			return damaged(m.offsetOf(m.Page(off)), "the word for page %d of the puddle at byte %d is wrong", page, start)
		}
		if w.Kind() == Block {
			if b := m.Bitmap(off); !b.sound(w.Slots()) || w.Full() != (b.Used() == w.Slots()) {
				return damaged(off, "a superblock's bitmap is wrong")
			}
		}
	}
	return nil
}
