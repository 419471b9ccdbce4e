// Package export is the file in which pools travel; docs/format.md lays it out.
//
//	record  a checksummed part of the file: its contents, some bytes of a pool, or its end
//	block   64 KiB of a pool, which a record has whole. One that none has is zeros.
//	pass    records in ascending order. The second has the blocks that changed during the first.
package export

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
	"unsafe"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/pack"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/window"
)

// Version is that of the file. The pools in it have their own.
const Version = 1

const (
	magic      = "RPCoolEx"
	blockBytes = 64 << 10
	// maxPayloadBytes is a puddle's, which is as much as is read from a pool at once.
	maxPayloadBytes = puddle.ChunkBytes
)

// Pool is an entry of the contents.
type Pool struct {
	Name          string
	Address, Size uint64
	SelfContained bool
}

func (p Pool) place() mem.Range { return mem.Range{Base: uintptr(p.Address), Size: uintptr(p.Size)} }

type kind uint16

const (
	contents kind = iota + 1
	blocks
	end
)

// header starts a record.
type header struct {
	Sum    uint32 // CRC-32C of the payload, and then of the rest of this
	Number uint32 // of the record, from 0
	Kind   kind
	Pool   uint16 // its place in the contents
	Bytes  uint32 // of the payload
	Offset uint64 // in the pool
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (h *header) bytes() []byte { return unsafe.Slice((*byte)(unsafe.Pointer(h)), unsafe.Sizeof(*h)) }

// sum returns what Sum should be, given the payload's.
func (h *header) sum(payload uint32) uint32 { return crc32.Update(payload, castagnoli, h.bytes()[4:]) }

func preamble() []byte { return binary.LittleEndian.AppendUint32([]byte(magic), Version) }

// Reader reads an export, which may hold anything.
type Reader struct {
	Pools []Pool

	from    io.Reader
	at      int64 // bytes read
	records uint32
	buf     []byte
}

// NewReader reads the contents.
func NewReader(from io.Reader) (*Reader, error) {
	r, got := &Reader{from: from}, preamble()
	switch err := r.fill(got); {
	case err != nil && !errors.Is(err, errs.Damaged):
		return nil, err
	case r.at == 0:
		return nil, errs.Damaged.Errorf("the export is empty")
	case string(got[:len(magic)]) != magic:
		return nil, errs.Damaged.Errorf("this is no export: it starts with %q; give the file as `rpcool pool export` wrote it, not compressed or archived", got[:min(r.at, int64(len(magic)))])
	case err != nil:
		return nil, err
	}
	if v := binary.LittleEndian.Uint32(got[len(magic):]); v != Version {
		return nil, errs.Version.Errorf("the export has format %d, and this release reads format %d; use a later release", v, Version)
	}
	h, payload, err := r.next()
	if err != nil {
		return nil, err
	}
	if h.Kind != contents || pack.Unmarshal(payload, &r.Pools) != nil || len(r.Pools) == 0 {
		return nil, errs.Damaged.Errorf("the export does not start with its contents")
	}
	if len(r.Pools) > control.MaxImports {
		return nil, errs.Limit.Errorf("the export has %d pools, and may have %d", len(r.Pools), control.MaxImports)
	}
	for i, p := range r.Pools {
		if err := puddle.CheckSize(p.Size); err != nil {
			return nil, fmt.Errorf("the export's pool %.300q: %w", p.Name, err)
		}
		clashes := func(o Pool) bool { return o.Name == p.Name || o.place().Overlaps(p.place()) }
		if p.Address%puddle.ChunkBytes != 0 || !anywhere.Holds(p.place().Base, p.place().Size) || slices.ContainsFunc(r.Pools[:i], clashes) {
			return nil, errs.Damaged.Errorf("the export's pool %.300q is there twice, or cannot have had the addresses %v", p.Name, p.place())
		}
	}
	return r, nil
}

// Where pools can be: the window, but for the chunk that has window.Empty.
const (
	firstAddress = uint64(window.Base + puddle.ChunkBytes)
	addresses    = uint64(window.End) - firstAddress
)

var anywhere = mem.Range{Base: uintptr(firstAddress), Size: uintptr(addresses)}

func (r *Reader) fill(b []byte) error {
	n, err := io.ReadFull(r.from, b)
	if r.at += int64(n); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errs.Damaged.Errorf("the export is cut short, after %d bytes; copy it or make it again", r.at)
	}
	return err
}

// next returns a record. Its payload lasts until the next call.
func (r *Reader) next() (h header, payload []byte, _ error) {
	start := r.at
	if err := r.fill(h.bytes()); err != nil {
		return h, nil, err
	}
	if h.Bytes > maxPayloadBytes {
		return h, nil, errs.Damaged.Errorf("the export's record at byte %d claims %d bytes, and may have %d", start, h.Bytes, maxPayloadBytes)
	}
	r.buf = slices.Grow(r.buf[:0], int(h.Bytes))[:h.Bytes]
	if err := r.fill(r.buf); err != nil {
		return h, nil, err
	}
	switch r.records++; {
	case h.Sum != h.sum(crc32.Checksum(r.buf, castagnoli)):
		return h, nil, errs.Damaged.Errorf("the export's record at bytes %d to %d fails its checksum; copy it or make it again", start, r.at)
	case h.Number != r.records-1:
		return h, nil, errs.Damaged.Errorf("the export has record %d at byte %d, where record %d belongs", h.Number, start, r.records-1)
	}
	return h, r.buf, nil
}

// eachBlocks calls use for each further record, and reads the file to its end.
// It refuses a third pass, so a file is at most twice its pools' size.
func (r *Reader) eachBlocks(use func(pool int, off int64, b []byte) error) error {
	var last header
	for passes := 1; ; {
		start := r.at
		h, payload, err := r.next()
		if err != nil {
			return err
		}
		if h.Kind == end {
			break
		}
		if h.Pool < last.Pool || h.Pool == last.Pool && h.Offset < last.Offset+uint64(last.Bytes) {
			passes++
		}
		if last = h; h.Kind != blocks || int(h.Pool) >= len(r.Pools) || passes > 2 || h.Bytes == 0 || (h.Offset|uint64(h.Bytes))%blockBytes != 0 ||
			h.Offset > r.Pools[h.Pool].Size-uint64(h.Bytes) {
			return errs.Damaged.Errorf("the export's record at byte %d is out of order, or outside its pool", start)
		}
		if err := use(int(h.Pool), int64(h.Offset), payload); err != nil {
			return err
		}
	}
	length := r.at
	switch err := r.fill(make([]byte, 1)); {
	case err == nil:
		return errs.Damaged.Errorf("the export ends at byte %d, but the file goes on", length)
	case errors.Is(err, errs.Damaged):
		return nil
	default:
		return err
	}
}
