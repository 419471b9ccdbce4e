package txn

import (
	"context"
	"slices"

	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
)

// space is what this member believes about free room. It only saves time: each
// belief is checked before use, and the stamps tell what other members freed.
// Everything in this file needs the commit lock.
type space struct {
	partial map[puddle.Word][]uintptr // runs with a free slot, by first word
	listed  map[uintptr]puddle.Word
	waiting []uintptr // runs with frees that a hold keeps from reuse
	waits   map[uintptr]bool
	oldest  uint64    // the oldest hold when waiting was last tried
	empty   []uintptr // runs to release
	spares  spares
	puddles []puddleRoom
	current uintptr // the puddle that runs were last made in
	roster  uint32  // Departures at the last survey
}

type puddleRoom struct {
	longest uint16 // no more free pages than this are adjacent
	stamp   uint32 // one more than the stamp that was last seen
}

func (p *Pool) note(run uintptr) *gate.Note { return &p.Gate.Notes[run/mem.PageBytes] }

func (p *Pool) room(chunk uintptr) *puddleRoom {
	if s := &p.space; chunk >= uintptr(len(s.puddles)) {
		s.puddles = append(s.puddles, make([]puddleRoom, int(chunk)+1-len(s.puddles))...)
	}
	return &p.space.puddles[chunk]
}

// stamp tells the other members to look at a puddle again.
func (p *Pool) stamp(chunk uintptr) {
	if r, now := p.room(chunk), p.Gate.Stamps[chunk].Add(1); r.stamp == now {
		r.stamp++
	}
}

// vacant returns the first word of the run at an offset, if there is one that
// has a free slot and no claimant.
func (p *Pool) vacant(run uintptr) (head puddle.Word, ok bool) {
	if p.Chunk(run/puddle.ChunkBytes).Kind() < puddle.Block {
		return 0, false
	}
	head = *p.Page(run)
	return head, head.Kind() >= puddle.Block && !head.Full() && !p.Gate.Alive(gate.Token(p.note(run).Claimant.Load()))
}

// offer makes a run's free slots known to all. That this member has it listed
// proves nothing: another may have filled it since.
func (p *Pool) offer(run uintptr) {
	if p.consider(run) {
		p.stamp(run / puddle.ChunkBytes)
	}
}

// consider files a run with free slots, and reports whether it is listed.
func (p *Pool) consider(run uintptr) bool {
	s := &p.space
	head, ok := p.vacant(run)
	switch {
	case !ok:
	case p.Used(run, head) == 0 && !p.keepSpare(run, head):
		if n := len(s.empty); n == 0 || s.empty[n-1] != run {
			s.empty = append(s.empty, run)
		}
	default:
		if s.listed[run] != head {
			s.list(run, head)
		}
		return true
	}
	return false
}

// list adds a run to partial. A member that only frees never takes one off, so
// this also drops those that have since been listed again.
func (s *space) list(run uintptr, head puddle.Word) {
	s.listed[run] = head
	runs := append(s.partial[head], run)
	if len(runs) > 2*len(s.listed) {
		slices.Sort(runs)
		runs = slices.DeleteFunc(slices.Compact(runs), func(run uintptr) bool { return s.listed[run] != head })
	}
	s.partial[head] = runs
}

// held reports whether a hold keeps a run's free slots from reuse. If so, the run waits.
func (p *Pool) held(run uintptr) bool {
	s, oldest := &p.space, p.Gate.OldestHold()
	if p.note(run).FreedAt < oldest {
		return false
	}
	if !s.waits[run] {
		s.waiting, s.waits[run], s.oldest = append(s.waiting, run), true, min(s.oldest, oldest)
		p.stamp(run / puddle.ChunkBytes) // in case this member goes first
	}
	return true
}

// retryWaiting considers the runs whose holds have ended.
func (p *Pool) retryWaiting() {
	s := &p.space
	if len(s.waiting) == 0 {
		return
	}
	if oldest := p.Gate.OldestHold(); oldest != s.oldest {
		s.oldest = oldest
		s.waiting = slices.DeleteFunc(s.waiting, func(run uintptr) bool {
			if p.note(run).FreedAt >= oldest {
				return false
			}
			delete(s.waits, run)
			p.consider(run)
			return true
		})
	}
}

// survey reads the tables of the puddles that other members changed. After a
// writer has gone, it reads all, for the runs that it had claimed.
func (p *Pool) survey() {
	gone := p.Gate.Departures.Load()
	all := gone != p.space.roster
	p.space.roster = gone
	for chunk := range p.Puddles() {
		if r, now := p.room(chunk), p.Gate.Stamps[chunk].Load()+1; all || r.stamp != now {
			r.stamp, r.longest = now, puddle.Pages
			for run := range p.Runs(chunk) {
				p.consider(run)
			}
		}
	}
}

func (p *Pool) takePartial(head puddle.Word) (run uintptr) {
	s := &p.space
	list := s.partial[head]
	for len(list) > 0 && run == 0 {
		next := list[len(list)-1]
		if list = list[:len(list)-1]; s.listed[next] == head {
			delete(s.listed, next)
		}
		if now, ok := p.vacant(next); ok && now == head && !p.held(next) {
			run = next
			s.spares.take(run)
		}
	}
	s.partial[head] = list
	return run
}

// findRun returns a run with that first word and a free slot.
func (p *Pool) findRun(ctx context.Context, head puddle.Word) (uintptr, error) {
	p.retryWaiting()
	if run := p.takePartial(head); run != 0 {
		return run, nil
	}
	if p.findRoom(head.Pages()) == 0 {
		p.survey()
		if run := p.takePartial(head); run != 0 {
			return run, nil
		}
		p.dropSpares()
		p.tidy(ctx)
	}
	return p.makeRun(ctx, head)
}

// findPages returns the offset of n free pages in a puddle, or 0. suits, unless it is nil, chooses among those.
func (p *Pool) findPages(n uintptr, suits func(chunk uintptr) bool) uintptr {
	s := &p.space
	if off := p.pagesIn(s.current, n); off != 0 && (suits == nil || suits(s.current)) {
		return off
	}
	for chunk := range uintptr(len(s.puddles)) {
		if suits != nil && !suits(chunk) {
			continue
		}
		if off := p.pagesIn(chunk, n); off != 0 {
			s.current = chunk
			return off
		}
	}
	return 0
}

func (p *Pool) pagesIn(chunk, n uintptr) uintptr {
	r := p.room(chunk)
	if uintptr(r.longest) < n || p.Chunk(chunk).Kind() != puddle.Block {
		return 0
	}
	var free, longest uintptr
	for page, w := range mem.At[[puddle.Pages]puddle.Word](mem.Addr(p.Page(chunk * puddle.ChunkBytes)))[puddle.FirstPage:] {
		if free++; w != 0 {
			free = 0
		} else if free == n {
			return chunk*puddle.ChunkBytes + (puddle.FirstPage+uintptr(page)+1-n)*mem.PageBytes
		}
		longest = max(longest, free)
	}
	r.longest = uint16(longest)
	return 0
}
