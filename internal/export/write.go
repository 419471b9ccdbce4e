package export

import (
	"cmp"
	"context"
	"errors"
	"hash/maphash"
	"io"
	"slices"

	"github.com/vmihailenco/msgpack/v5"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/spool"
)

// Source is an open pool.
type Source interface {
	Entry() Pool
	// Still calls fn while no transaction runs. The totals change whenever the pool may have.
	Still(ctx context.Context, fn func(*puddle.Image, gate.Totals) error) error
	// Read copies the pool's bytes, whatever is happening to them. Any goroutine may call it.
	Read(b []byte, off int64) error
}

// source is a Source, and what the file has of it so far.
type source struct {
	Source
	Pool
	image   *puddle.Image // while it is still
	totals  gate.Totals
	extents []extent // that the next pass reads
	// hashes has a hash of each block as the file has it, by chunk; nil for a chunk of zeros.
	hashes map[uintptr]*[puddle.ChunkBytes / blockBytes]uint64
	// suspects are the chunks with a word that would be a pointer out of the export.
	suspects map[uintptr]bool
}

// extent is a part of a pool that means something.
type extent struct {
	off, size uintptr
	runs      bool // it is a puddle of runs
}

type writer struct {
	sources []*source
	seed    maphash.Seed
	zeros   uint64 // the hash of a block of them
	records uint32
	free    chan *piece
}

// Write exports pools as they all were at one moment.
//
// It copies them while writers run. If any did, it then holds them all still,
// finds the blocks that differ from those it sent, and sets them aside. So
// writers never wait for w, and need do nothing for an export.
func Write(ctx context.Context, w io.Writer, sources ...Source) (err error) {
	e, err := newWriter(sources)
	if err != nil {
		return err
	}
	var entries []Pool
	for _, s := range e.sources {
		entries = append(entries, s.Pool)
	}
	list, err := msgpack.Marshal(entries)
	if err != nil {
		return err
	}
	if err := e.still(ctx, func() error { return nil }); err != nil {
		return err
	}
	if _, err := w.Write(preamble()); err != nil {
		return err
	}
	if err := e.record(contents, 0, 0, list).writeTo(w); err != nil {
		return err
	}
	if err := e.pass(ctx, w); err != nil {
		return err
	}
	var changes spool.Spool
	defer func() { err = errors.Join(err, changes.Close()) }()
	err = e.still(ctx, func() error {
		if err := e.pass(ctx, &changes); err != nil {
			return err
		}
		return e.checkEnclosed()
	})
	if err != nil {
		return err
	}
	if _, err := changes.WriteTo(w); err != nil {
		return err
	}
	return e.record(end, 0, 0, nil).writeTo(w)
}

func newWriter(sources []Source) (*writer, error) {
	if len(sources) == 0 || len(sources) > control.MaxImports {
		return nil, errs.Limit.Errorf("an export of %d pools; it may have 1 to %d", len(sources), control.MaxImports)
	}
	e := &writer{seed: maphash.MakeSeed(), free: make(chan *piece, piecesInFlight)}
	e.zeros = maphash.Bytes(e.seed, make([]byte, blockBytes))
	for _, s := range sources {
		p := s.Entry()
		if slices.ContainsFunc(e.sources, func(o *source) bool { return o.Name == p.Name || o.Address == p.Address }) {
			return nil, errs.BadName.Errorf("the pool %q is given twice", p.Name)
		}
		e.sources = append(e.sources, &source{Source: s, Pool: p, suspects: map[uintptr]bool{}})
	}
	for range piecesInFlight {
		e.free <- new(piece)
	}
	return e, nil
}

// still calls fn while all the pools are, once it has listed the extents of those
// that may have changed. It takes them in the order that transactions do.
func (e *writer) still(ctx context.Context, fn func() error) error {
	var enter func(rest []*source) error
	enter = func(rest []*source) error {
		if len(rest) == 0 {
			return fn()
		}
		s := rest[0]
		return s.Still(ctx, func(image *puddle.Image, totals gate.Totals) error {
			if s.image, s.extents = image, nil; s.hashes == nil || totals != s.totals {
				s.totals, s.extents = totals, extents(image)
			}
			if s.hashes == nil {
				s.hashes = map[uintptr]*[puddle.ChunkBytes / blockBytes]uint64{}
			}
			return enter(rest[1:])
		})
	}
	return enter(slices.SortedFunc(slices.Values(e.sources), func(a, b *source) int { return cmp.Compare(a.Address, b.Address) }))
}

type record struct {
	header
	payload []byte
}

func (e *writer) record(k kind, pool int, off uintptr, payload []byte) *record {
	r := &record{header{Number: e.records, Kind: k, Pool: uint16(pool), Bytes: uint32(len(payload)), Offset: uint64(off)}, payload}
	r.Sum = r.sum(payload)
	e.records++
	return r
}

func (r *record) writeTo(w io.Writer) error {
	_, err := w.Write(r.bytes())
	if err == nil && len(r.payload) > 0 {
		_, err = w.Write(r.payload)
	}
	return err
}
