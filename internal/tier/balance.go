package tier

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"time"

	"example.com/rpcool/internal/errs"
)

// Balancer decides what the fast tier holds. It is for one goroutine at a time.
type Balancer struct {
	Budget
	reads  float64       // their share of recent transactions and views
	known  bool          // whether there were any
	missed float64       // the share of recently touched chunks that were slow
	length time.Duration // of the next probe
	gap    time.Duration
	due    time.Time
}

// The times of probes.
const (
	firstLength, minLength = 2 * time.Millisecond, 20 * time.Microsecond
	minGap, maxGap         = 5 * time.Millisecond, time.Second
	idleGap                = 5 * time.Second

	rest = 500 * time.Millisecond
	// stuckAfter is how long one pool may hold up the others.
	stuckAfter = 2 * time.Second
)

// Threshold returns the present one.
func (b *Balancer) Threshold() float64 {
	if !b.known {
		return MaxThreshold
	}
	return Threshold(b.reads)
}

// Round does what is due for the open pools. It returns when to call it again if
// nothing else happens, or 0 for never, and how many chunks closed pools should give up.
func (b *Balancer) Round(pools []*Pool) (again time.Duration, excess int) {
	var mu sync.Mutex
	var commits, views uint64
	all := len(pools)
	pools = with(pools, func(p *Pool) {
		c, v := p.look()
		mu.Lock()
		defer mu.Unlock()
		commits, views = commits+c, views+v
	})
	mu.Lock()
	active := commits+views > 0
	if active {
		share := float64(views) / float64(commits+views)
		if !b.known {
			b.reads, b.known = share, true
		}
		b.reads += (share - b.reads) * weight
	}
	mu.Unlock()

	chunks, size := b.survey(pools)
	excess = min(len(chunks)+b.Size-size-int(b.Threshold()*float64(b.Size)), b.Size-size)
	contended := len(chunks) > int(b.Threshold()*float64(size)) || slices.ContainsFunc(chunks, func(c Chunk) bool { return c.Slow })
	if active && b.gap > maxGap {
		b.gap, b.due = minGap, time.Time{}
	}
	if contended && !time.Now().Before(b.due) {
		pools = b.probe(pools, active, MaxThreshold*float64(size)/float64(len(chunks)))
		chunks, size = b.survey(pools)
	}
	began := time.Now()
	moved, failed := b.carryOut(pools, chunks, size)
	if moved { // moving takes at most half of the time
		b.gap, b.due = minGap, time.Now().Add(max(time.Since(began), minGap))
	}
	switch {
	case contended:
		return min(max(time.Until(b.due), time.Millisecond), maxGap), excess
	case failed || len(pools) < all:
		return maxGap, excess
	}
	return 0, excess
}

// survey returns the pools' chunks, and the part of the fast tier that is left to them.
func (b *Balancer) survey(pools []*Pool) (chunks []Chunk, size int) {
	_, others := b.Held("")
	for i, p := range pools {
		own, _ := b.Held(p.Key)
		others -= own
		pinned := p.Pinned()
		for chunk, used := range p.used {
			if used {
				chunks = append(chunks, Chunk{i, uintptr(chunk), p.heat[chunk], p.IsSlow(uintptr(chunk)), pinned})
			}
		}
	}
	return chunks, b.Size - others
}

// probe heats the chunks that are touched, and sets the next probe's length so that about the share fits of them are.
func (b *Balancer) probe(pools []*Pool, active bool, fits float64) []*Pool {
	if b.length == 0 {
		b.length = firstLength
	}
	length := b.length
	pools = with(pools, func(p *Pool) { p.probe(length) })
	for _, p := range pools {
		active = active || slices.Contains(p.answers, true)
	}
	limit := idleGap // and nothing cools, since nothing else is hotter
	if active {
		limit = maxGap
		b.learn(pools, min(fits, MaxThreshold))
	}
	b.gap = min(max(b.gap+b.gap/6, minGap), limit)
	b.due = time.Now().Add(b.gap)
	return pools
}

// learn takes in a probe's answers. It has the next come soon if the load seems to have changed.
func (b *Balancer) learn(pools []*Pool, fits float64) {
	var used, touched, slow float64
	for _, p := range pools {
		p.learn()
		for chunk := range p.used {
			if p.used[chunk] {
				used++
			}
			if p.used[chunk] && p.touched[chunk] {
				if touched++; p.IsSlow(uintptr(chunk)) {
					slow++
				}
			}
		}
	}
	// The count is chance too, so a small error is only half corrected.
	ratio := (fits*used + 1) / (touched + 1)
	length := min(max(time.Duration(float64(b.length)*min(max(math.Sqrt(ratio), 0.25), 1.5)), minLength), maxProbeTime)
	missed := slow / max(touched, 1)
	if ratio < 0.5 && length < b.length || slow > 1 && missed > b.missed+0.3 {
		b.gap = minGap
	}
	b.length, b.missed = length, b.missed+(missed-b.missed)*weight
}

// carryOut moves a group of each pool's chunks each way, and then its spares.
func (b *Balancer) carryOut(pools []*Pool, chunks []Chunk, size int) (moved, failed bool) {
	down, up := Plan(chunks, max(size, 0), b.Threshold())
	room := size + len(down) - len(up)
	for _, c := range chunks {
		if !c.Slow {
			room--
		}
	}
	var mu sync.Mutex
	step := func(choose func(i int, p *Pool) (chunks []uintptr, toSlow bool)) {
		for i, p := range pools { // one at a time, so that the disk gets long writes
			with([]*Pool{p}, func(p *Pool) {
				var n int
				if chunks, toSlow := choose(i, p); !time.Now().Before(p.resting) {
					n, _ = b.move(p, chunks, toSlow) // Moved was told
				}
				mu.Lock()
				defer mu.Unlock()
				moved, failed = moved || n > 0, failed || time.Now().Before(p.resting)
			})
		}
	}
	group := func(planned []Chunk, toSlow bool) func(int, *Pool) ([]uintptr, bool) {
		return func(i int, _ *Pool) (chunks []uintptr, _ bool) {
			for _, c := range planned {
				if c.Pool == i && len(chunks) < GroupChunks {
					chunks = append(chunks, c.Number)
				}
			}
			return chunks, toSlow
		}
	}
	spares := func(toSlow bool) func(int, *Pool) ([]uintptr, bool) {
		return func(_ int, p *Pool) ([]uintptr, bool) {
			free := func(chunk uintptr) bool { return !p.used[chunk] }
			have, others := p.In(false, free), p.In(true, free)
			want := spareShare(max(room, 0), len(pools), len(have)+len(others))
			_, held := b.Held(p.Key)
			switch { // with some slack, so that each new puddle does not start a move
			case toSlow && len(have) > want && (len(have) > want+want/2 || held+min(len(up), GroupChunks) > b.Size):
				return have[want:], true
			case !toSlow && len(have) < want-want/4:
				return others[:want-len(have)], false
			}
			return nil, toSlow
		}
	}
	step(group(down, true))
	step(spares(true))
	step(group(up, false))
	step(spares(false))
	mu.Lock()
	defer mu.Unlock()
	return moved, failed
}

// move moves as many of chunks as the budget allows, and returns how many of those are in puddles.
func (b *Balancer) move(p *Pool, chunks []uintptr, toSlow bool) (n int, err error) {
	if !toSlow {
		chunks = chunks[:b.Take(p.Key, len(chunks))]
	}
	if len(chunks) == 0 {
		return 0, nil
	}
	slices.Sort(chunks)
	if err = p.Move(p.Ctx, chunks, toSlow); errors.Is(err, errs.Full) && len(chunks) > 1 { // there may be room for one
		chunks = chunks[:1]
		err = p.Move(p.Ctx, chunks, toSlow)
	}
	if err != nil {
		p.resting = time.Now().Add(rest)
	}
	b.Set(p.Key, p.FastChunks())
	for _, chunk := range chunks {
		if err == nil && p.used[chunk] {
			n++
		}
	}
	if !errors.Is(err, context.Canceled) {
		p.Moved(n, toSlow, err)
	}
	return n, err
}

// Demote moves up to n chunks of a pool that no member has open, and returns how many.
func (b *Balancer) Demote(p *Pool, n int) (moved int) {
	p.Busy.Lock()
	defer p.Busy.Unlock()
	p.look()
	chunks := p.In(false, func(chunk uintptr) bool { return p.used[chunk] })
	for group := range slices.Chunk(chunks[:min(n, len(chunks))], GroupChunks) {
		more, err := b.move(p, group, true)
		if moved += more; err != nil {
			break
		}
	}
	return moved
}
