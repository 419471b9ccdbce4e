package txn

import (
	"context"
	"errors"
	"time"

	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
)

// spares are runs that became empty lately. They are kept, so that a program
// that frees and allocates in turn changes no table and calls no kernel. The
// commit lock guards them.
type spares struct {
	runs       map[uintptr]uintptr // their sizes
	bytes      uintptr
	overflowed bool // so much is being freed that none is kept until the next tidy
}

const maxSpareBytes = 32 << 20

// keepSpare reports whether an empty run is kept for now.
func (p *Pool) keepSpare(run uintptr, head puddle.Word) bool {
	s, size := &p.space.spares, head.Pages()*mem.PageBytes
	if s.overflowed = s.overflowed || s.bytes+size-s.runs[run] > maxSpareBytes; s.overflowed || p.SpareTime == 0 {
		p.dropSpares()
		return false
	}
	if !p.trimDue.Load() {
		p.trimDue.Store(true)
		if p.debug == nil { // which can watch freed memory only while the pool has it
			p.trimLater()
		}
	}
	s.bytes += size - s.runs[run]
	s.runs[run] = size
	return true
}

func (s *spares) take(run uintptr) {
	if size, ok := s.runs[run]; ok {
		s.bytes -= size
		delete(s.runs, run)
	}
}

// dropSpares leaves the spares to tidy.
func (p *Pool) dropSpares() {
	s := &p.space
	if len(s.spares.runs) == 0 {
		return
	}
	for run := range s.spares.runs {
		s.empty = append(s.empty, run)
	}
	clear(s.spares.runs)
	s.spares.bytes = 0
}

// trimPatience bounds Trim's wait for the pool, during which it keeps new views out.
const trimPatience = 10 * time.Millisecond

// Trim releases the spare runs, and reports whether it could have the pool for that.
func (p *Pool) Trim() bool {
	if !p.trimDue.Load() || ownScope().using.Load() != 0 { // it must not become part of its caller's transaction
		return true
	}
	ctx, cancel := context.WithTimeout(context.Background(), trimPatience)
	defer cancel()
	err := p.Update(ctx, false, Tidy)
	return !errors.Is(err, context.DeadlineExceeded)
}

// Tidy releases the spare runs, and those that this member emptied during a hold that has ended.
func Tidy(h *Handle) error {
	l := h.lane
	if err := l.lockCommit(); err != nil {
		return err
	}
	defer l.unlockCommit()
	l.trimDue.Store(false)
	l.space.spares.overflowed = true
	l.dropSpares()
	l.tidy(l.ctx)
	return nil
}

func (p *Pool) trimLater() {
	time.AfterFunc(p.SpareTime, func() {
		if !p.Trim() {
			p.trimLater()
		}
	})
}
