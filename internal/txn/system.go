package txn

import (
	"context"
	"crypto/rand"
	"errors"
	"unsafe"

	"example.com/rpcool/internal/class"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/plog"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/window"
)

// Everything in this file needs the commit lock.

// maintain runs change as a transaction of the system lane.
func (p *Pool) maintain(ctx context.Context, change func(sys *lane) error) error {
	sys := p.system
	if sys.inDoubt {
		return p.failed()
	}
	sys.ctx = ctx
	err := change(sys)
	if err == nil {
		err = sys.persist()
	}
	if sys.ctx = nil; err != nil {
		sys.restore()
	}
	return err
}

// open logs n words, and returns them.
func (l *lane) open(first *puddle.Word, n uintptr) ([]puddle.Word, error) {
	err := recordWords(l, first, n)
	l.undo.Settle()
	return unsafe.Slice(first, n), err
}

// scribble returns bytes that are free until the transaction commits.
func (l *lane) scribble(off, size uintptr) []byte {
	l.blind = append(l.blind, stroke{plog.Redo, off, size})
	return mem.Bytes(l.Base+off, size)
}

// markRun writes the words of a run, or of a puddle.
func markRun(words []puddle.Word, head puddle.Word) {
	for i := range words {
		words[i] = puddle.MakeWord(puddle.Tail, 0, uintptr(i))
	}
	words[0] = head
}

// makeRun returns a new, empty run. If its claimant dies, a survey releases it.
func (p *Pool) makeRun(ctx context.Context, head puddle.Word) (run uintptr, err error) {
	n := head.Pages()
	if run = p.findRoom(n); run == 0 {
		if run, err = p.grow(ctx, head); err != nil || n > puddle.Pages-puddle.FirstPage {
			return run, err
		}
	}
	return run, p.maintain(ctx, func(sys *lane) error {
		words, err := sys.open(p.Page(run), n)
		if err != nil {
			return err
		}
		if markRun(words, head); head.Kind() == puddle.Block {
			clear(sys.scribble(run, class.BitmapBytes))
		}
		return nil
	})
}

// grow adds a puddle with room for a run, and returns its first page. If the run
// needs more than a chunk, it is made too.
func (p *Pool) grow(ctx context.Context, head puddle.Word) (run uintptr, err error) {
	size := max((puddle.FirstPage+head.Pages())*mem.PageBytes, puddle.ChunkBytes)
	chunks := mem.AlignUp(size, puddle.ChunkBytes) / puddle.ChunkBytes
	chunk := p.findChunks(chunks)
	if chunk == 0 {
		return 0, p.full(head.Pages() * mem.PageBytes)
	}
	off := chunk * puddle.ChunkBytes
	run = off + puddle.FirstPage*mem.PageBytes
	if err = p.reserve(off, size); err == nil {
		err = p.maintain(ctx, func(sys *lane) error {
			top := (*puddle.Word)(&p.Anchor().Top)
			if err := recordWords(sys, top, 1); err != nil {
				return err
			}
			words, err := sys.open(p.Chunk(chunk), chunks)
			if err != nil {
				return err
			}
			sys.blind = append(sys.blind, stroke{plog.Reserve, off, size})
			clear(sys.scribble(off, run-off))
			h := puddle.Header{Magic: puddle.PuddleMagic, Version: puddle.Version, Pool: p.Header().UUID, Address: uint64(p.Base + off), Size: uint64(size)}
			_, _ = rand.Read(h.UUID[:]) // it cannot fail
			*p.Puddle(chunk) = *h.Summed()
			kind := puddle.Block
			if chunks > 1 {
				kind, *p.Page(run) = puddle.Large, head
			}
			*top = puddle.Word(media.Seal(uint64(max(p.Top(), chunk+chunks))))
			markRun(words, puddle.MakeWord(kind, 0, chunks))
			return nil
		})
	}
	if err != nil {
		p.discard(off, size, true)
		return 0, err
	}
	if p.Tiers != nil {
		p.Host.Fold()
	}
	if p.stamp(chunk); chunks == 1 {
		p.space.current, p.room(chunk).longest = chunk, puddle.Pages
	}
	return run, nil
}

func (p *Pool) full(size uintptr) error {
	var free uintptr
	for chunk := puddle.FirstChunk(p.Size); chunk < p.Size/puddle.ChunkBytes; chunk++ {
		if *p.Chunk(chunk) == 0 {
			free += puddle.ChunkBytes
		}
	}
	return errs.Full.Errorf("the pool %q needs %d more bytes in one piece, and has %d free of %d; free something, or create a pool with a larger WithMaxSize",
		p.Name, size, free, p.Size)
}

// reserve backs a range with blocks and memory, so that no store to it can fault.
func (p *Pool) reserve(off, size uintptr) error {
	err := p.Data.Reserve(int64(off), int64(size))
	switch {
	case err != nil:
	case p.Mode.Flushes() && p.Tiers != nil: // the slow file is synced by each commit that touches it
		err = p.sync(p.Tiers.Fast)
	case p.Mode.Flushes():
		err = p.sync(p.Data)
	case p.Mode == media.DiskSync && p.Tiers != nil:
		err = p.Tiers.ReserveSlow(int64(off), int64(size))
	}
	if err == nil {
		err = window.CommitHuge(mem.Range{Base: p.Base + off, Size: size})
	}
	return err
}

// discard gives back what reserve took; a failure only wastes it. In disk-sync
// mode, blocks that may hold data go when the daemon folds the log.
func (p *Pool) discard(off, size uintptr, unused bool) {
	if p.Mode == media.DiskSync {
		_ = window.Discard(mem.Range{Base: p.Base + off, Size: size})
	}
	// Even an unused range may have been released by a commit that is not yet durable.
	if p.Mode != media.DiskSync || unused && p.syncRedo() == nil {
		_ = p.Data.Discard(int64(off), int64(size))
	}
}

// tidy releases the empty runs, and the puddles that are then empty. If it
// cannot, a later survey tries again.
func (p *Pool) tidy(ctx context.Context) {
	s := &p.space
	p.retryWaiting()
	if s.spares.overflowed = false; len(s.empty) == 0 {
		return
	}
	var gone []stroke
	err := p.maintain(ctx, func(sys *lane) (err error) {
		for _, run := range s.empty {
			if head, ok := p.vacant(run); ok && p.Used(run, head) == 0 && !p.held(run) {
				err = errors.Join(err, p.release(sys, run, head))
			}
		}
		gone = append(gone, sys.blind...)
		return err
	})
	for _, run := range s.empty {
		if chunk := run / puddle.ChunkBytes; err == nil {
			p.stamp(chunk)
			p.room(chunk).longest = puddle.Pages
		} else {
			p.Gate.Stamps[chunk].Add(1)
		}
	}
	for i := 0; i < len(gone) && err == nil; i++ {
		p.discard(gone[i].off, gone[i].size, false)
	}
	s.empty = emptied(s.empty)
}

func (p *Pool) release(sys *lane, run uintptr, head puddle.Word) error {
	chunk := run / puddle.ChunkBytes
	if p.Chunk(chunk).Kind() == puddle.Block {
		words, err := sys.open(p.Page(run), head.Pages())
		if err != nil {
			return err
		}
		// The current puddle stays, so that one run coming and going calls no kernel.
		if clear(words); chunk == p.space.current {
			return nil
		}
		for range p.Runs(chunk) {
			return nil
		}
	}
	words, err := sys.open(p.Chunk(chunk), p.Chunk(chunk).Count())
	if err == nil {
		clear(words)
		sys.blind = append(sys.blind, stroke{plog.Discard, chunk * puddle.ChunkBytes, uintptr(p.Puddle(chunk).Size)})
	}
	return err
}
