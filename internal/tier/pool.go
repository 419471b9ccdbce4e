package tier

import (
	"context"
	"sync"
	"time"

	"example.com/rpcool/internal/gate"
)

// Pool is an open pool as the Balancer sees it.
type Pool struct {
	Mover
	Key    string
	Pinned func() bool
	// Moved is told of each attempt, and how many chunks in puddles it moved.
	Moved func(chunks int, toSlow bool, err error)
	Ctx   context.Context // ends before the pool closes

	// Busy is held while the Balancer uses the pool.
	Busy sync.Mutex

	used           []bool
	heat           []float32
	touched        []bool  // in each chunk's latest probe
	asked          uintptr // the first chunk of the pool's latest
	answers        []bool
	commits, views uint64
	resting        time.Time // until then it is left alone, after a failure, so that it does not hold up the others
}

// with calls use for each pool at once, but for those that are stuck in an earlier
// call or have closed, and returns the pools for which it has returned.
func with(pools []*Pool, use func(*Pool)) (done []*Pool) {
	ended, running := make(chan *Pool, len(pools)), 0
	for _, p := range pools {
		if !p.Busy.TryLock() {
			continue
		}
		running++
		go func() {
			open := p.Ctx.Err() == nil && p.Gate.Failed.Load() == 0
			if open {
				use(p)
			}
			if p.Busy.Unlock(); !open {
				p = nil
			}
			ended <- p
		}()
	}
	for timeout := time.After(stuckAfter); running > 0; running-- {
		select {
		case p := <-ended:
			if p != nil {
				done = append(done, p)
			}
		case <-timeout:
			return done
		}
	}
	return done
}

// look learns which chunks are in puddles, and returns the commits and views since it last did.
func (p *Pool) look() (commits, views uint64) {
	used, err := p.Used()
	if p.heat == nil {
		p.used, p.heat, p.touched = make([]bool, p.Chunks()), make([]float32, p.Chunks()), make([]bool, p.Chunks())
		p.commits, p.views = p.Gate.Totals().Commits, uint64(p.Gate.Views(p.Gate.Token))
	}
	for chunk := uintptr(0); chunk < p.Chunks() && err == nil; chunk++ {
		if used[chunk] == p.used[chunk] {
			continue
		}
		if p.used[chunk], p.heat[chunk], p.touched[chunk] = used[chunk], 0, false; !p.IsSlow(chunk) {
			p.heat[chunk] = newHeat
		}
	}
	nowCommits, nowViews := p.Gate.Totals().Commits, uint64(p.Gate.Views(p.Gate.Token))
	commits, views = nowCommits-min(p.commits, nowCommits), nowViews-min(p.views, nowViews)
	p.commits, p.views = nowCommits, nowViews
	return commits, views
}

// probe asks about the next chunks in turn.
func (p *Pool) probe(length time.Duration) {
	first := (p.asked + uintptr(len(p.answers))) % p.Chunks()
	if time.Now().Before(p.resting) {
		p.asked, p.answers = first, nil
		return
	}
	for tries := 0; tries < len(p.used) && !p.used[first]; tries++ {
		first = (first + 1) % p.Chunks()
	}
	n := min(probeChunks, p.Chunks()-first)
	for n > 0 && !p.used[first+n-1] {
		n--
	}
	p.asked, p.answers = first, p.Probe(p.Ctx, gate.Probe{First: uint32(first), Chunks: uint32(n), Micros: uint32(length.Microseconds())})
}

// learn takes in the latest probe's answers.
func (p *Pool) learn() {
	for i, touched := range p.answers {
		chunk := p.asked + uintptr(i)
		p.heat[chunk], p.touched[chunk] = heated(p.heat[chunk], touched), touched
	}
}
