// Package synclog is the stored form of a failure-atomic file; docs/fams.md lays it out.
//
//	contents    the program's bytes, as of the last commit
//	log         the commits that may not be durable in the contents, in package plog's redo entries
//	tail        the entries of one commit that is too large for the log, past the contents' end
//	checkpoint  making the contents durable, and emptying the log by raising its sequence
//
// The program changes a private copy, so nothing reaches the contents before it is
// durable in the log:
//
//	compare --> append to the log --> flush or fence: the commit point --> write the contents
package synclog

import (
	"crypto/rand"
	"hash/crc32"
	"unsafe"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
)

// Version covers the file. A heap in its contents has its own.
const Version = 1

// Places and limits.
const (
	logOffset = mem.PageBytes
	logBytes  = ContentsOffset - logOffset

	ContentsOffset = 1 << 20
	MaxBytes       = 1 << 40
)

var magic = [8]byte([]byte("RPCoolFa"))

// header starts the file.
type header struct {
	Magic   [8]byte
	Version uint32
	Sum     uint32 // CRC-32C of the first line, with this field zero
	UUID    [16]byte
	_       [32]byte

	// Each checkpoint writes these, in this order.
	Size     media.Word // of the contents, unless a commit in the log has a greater
	Sequence media.Word // of the log's entries, from 1
}

const (
	sizeOffset     = int64(unsafe.Offsetof(header{}.Size))
	sequenceOffset = int64(unsafe.Offsetof(header{}.Sequence))
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (h *header) bytes() []byte { return unsafe.Slice((*byte)(unsafe.Pointer(h)), unsafe.Sizeof(*h)) }

func (h header) sum() uint32 {
	h.Sum = 0
	return crc32.Checksum(h.bytes()[:sizeOffset], castagnoli)
}

func (h *header) salt() uint32 { return crc32.Checksum(h.UUID[:], castagnoli) }

// Length returns that of a file with size bytes of contents.
func Length(size int64) int64 {
	return ContentsOffset + int64(mem.AlignUp(uintptr(size), mem.PageBytes))
}

// Format makes an empty file one with size bytes of zeros, durably.
func Format(f media.File, size int64) error {
	h := header{Magic: magic, Version: Version, Size: media.Seal(uint64(size)), Sequence: media.Seal(1)}
	_, _ = rand.Read(h.UUID[:]) // it cannot fail
	h.Sum = h.sum()
	if err := f.Reserve(0, Length(size)); err != nil {
		return err
	}
	// The log's blocks are written, so that a commit changes no metadata. A page at
	// a time, or the kernel would cache them in large units, and write those whole.
	page := make([]byte, mem.PageBytes)
	for off := int64(logOffset); off < ContentsOffset; off += mem.PageBytes {
		if err := f.Write(page, off); err != nil {
			return err
		}
	}
	if err := f.Write(h.bytes(), 0); err != nil {
		return err
	}
	return f.Sync()
}

func readHeader(f media.File) (h header, length int64, err error) {
	if length, err = f.Size(); err == nil {
		err = f.Read(h.bytes(), 0)
	}
	switch {
	case err != nil:
	case length == 0:
		err = errs.Damaged.Errorf("%s is empty; restore it if it was cut short, or remove it to start anew", f.Name())
	case h.Magic != magic:
		err = errs.Damaged.Errorf("%s is no failure-atomic file, and is left as it is; give another path", f.Name())
	case h.Version != Version && h.Sum == h.sum(): // only the first line is the same in every format
		err = errs.Version.Errorf("%s has format %d, and this release reads format %d; use a later release", f.Name(), h.Version, Version)
	case length < ContentsOffset:
		err = cutShort(f, length, ContentsOffset)
	case h.Sum != h.sum():
		err = errs.Damaged.Errorf("%s, byte 0: the header fails its checksum", f.Name())
	case !h.Size.Sound() || !h.Sequence.Sound() || h.Size.Value()-1 >= MaxBytes || h.Sequence == 0:
		err = errs.Damaged.Errorf("%s, byte %d: the size or the sequence fails its check", f.Name(), sizeOffset)
	}
	return h, length, err
}

func cutShort(f media.File, length, need int64) error {
	return errs.Damaged.Errorf("%s is cut short, at byte %d of at least %d; restore it from a copy", f.Name(), length, need)
}
