package export

import (
	"cmp"
	"context"
	"errors"
	"hash/crc32"
	"hash/maphash"
	"io"
	"slices"

	"github.com/vmihailenco/msgpack/v5"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/spool"
)

// Source is an open pool.
type Source interface {
	Entry() Pool
	// Still calls fn while no transaction runs. The epoch changes whenever the pool may have.
	Still(ctx context.Context, fn func(_ *puddle.Image, epoch uint64) error) error
	// Read copies the pool's bytes, whatever is happening to them. Any goroutine may call it.
	Read(b []byte, off int64) error
}

// source is a Source, and what the file has of it so far.
type source struct {
	Source
	Pool
	image   *puddle.Image // while it is still
	epoch   uint64
	extents []extent           // that the next pass reads
	chunks  map[uintptr]*known // nil until it has been still
}

type blockHashes [puddle.ChunkBytes / blockBytes]uint64

// known is a chunk as the file has it.
type known struct {
	hashes  blockHashes
	suspect bool // it has had a word that would be a pointer out of the export
}

// extent is a part of a pool that means something.
type extent struct {
	off, size uintptr
	runs      bool // it is a puddle of runs
}

type writer struct {
	sources []*source
	seed    maphash.Seed
	zeros   blockHashes // of a chunk of them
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
	if err := e.write(w, record{header{Kind: contents, Sum: crc32.Checksum(list, castagnoli)}, list}); err != nil {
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
	return e.write(w, record{header: header{Kind: end}})
}

func newWriter(sources []Source) (*writer, error) {
	if len(sources) == 0 || len(sources) > control.MaxImports {
		return nil, errs.Limit.Errorf("an export of %d pools; it may have 1 to %d", len(sources), control.MaxImports)
	}
	e := &writer{seed: maphash.MakeSeed(), free: make(chan *piece, piecesInFlight)}
	e.zeros = blockHashes(slices.Repeat([]uint64{maphash.Bytes(e.seed, make([]byte, blockBytes))}, len(e.zeros)))
	for _, s := range sources {
		p := s.Entry()
		if slices.ContainsFunc(e.sources, func(o *source) bool { return o.Name == p.Name || o.Address == p.Address }) {
			return nil, errs.BadName.Errorf("the pool %q is given twice", p.Name)
		}
		e.sources = append(e.sources, &source{Source: s, Pool: p})
	}
	for range piecesInFlight {
		e.free <- &piece{read: make(chan error, 1)}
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
		return s.Still(ctx, func(image *puddle.Image, epoch uint64) error {
			if s.image, s.extents = image, nil; s.chunks == nil || epoch != s.epoch {
				s.epoch, s.extents = epoch, extents(image)
			}
			if s.chunks == nil {
				s.chunks = map[uintptr]*known{}
			}
			return enter(rest[1:])
		})
	}
	return enter(slices.SortedFunc(slices.Values(e.sources), func(a, b *source) int { return cmp.Compare(a.Address, b.Address) }))
}

// record is one that is yet to be numbered. Its Sum is its payload's.
type record struct {
	header
	payload []byte
}

func (e *writer) write(w io.Writer, r record) error {
	r.Number, r.Bytes = e.records, uint32(len(r.payload))
	r.Sum = r.sum(r.Sum)
	e.records++
	_, err := w.Write(r.bytes())
	if err == nil && len(r.payload) > 0 {
		_, err = w.Write(r.payload)
	}
	return err
}
