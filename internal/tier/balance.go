package tier

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"time"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
)

// Budget is the fast tier's size, and who has how much of it, in chunks. It is safe for many goroutines.
type Budget struct {
	Size int

	mu   sync.Mutex
	held map[string]int // by pool
	sum  int
}

// Take gives a pool up to n more, and returns how many.
func (b *Budget) Take(pool string, n int) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	n = max(min(n, b.Size-b.sum), 0)
	b.set(pool, b.held[pool]+n)
	return n
}

// Set records what a pool has, even if that is too much.
func (b *Budget) Set(pool string, n int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.set(pool, n)
}

func (b *Budget) set(pool string, n int) {
	if b.held == nil {
		b.held = map[string]int{}
	}
	if b.sum, b.held[pool] = b.sum+n-b.held[pool], n; n == 0 {
		delete(b.held, pool)
	}
}

// Held returns what a pool has, and what all have.
func (b *Budget) Held(pool string) (own, all int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.held[pool], b.sum
}

// Allot places a pool that nobody maps yet. Of the chunks in wanted, which hold
// nothing so far, as many go to the fast tier as the budget allows. Then so do spares.
func (b *Budget) Allot(pool string, f *File, used []bool, wanted []uintptr, spares bool) error {
	place := make([]bool, f.Chunks())
	for chunk := range f.Chunks() {
		place[chunk] = f.IsSlow(chunk) || !used[chunk]
	}
	for _, chunk := range wanted {
		place[chunk] = true
	}
	f.Follow(func(chunk uintptr) bool { return place[chunk] })
	b.Set(pool, f.FastChunks())
	_, all := b.Held(pool)
	fast := slices.Clone(wanted[:b.Take(pool, min(len(wanted), int(MaxThreshold*float64(b.Size))-all))])
	if free := f.In(true, func(chunk uintptr) bool { return !used[chunk] }); spares {
		_, all = b.Held(pool)
		fast = append(fast, free[:b.Take(pool, spareShare(b.Size-all, 1, len(free)))]...)
	}
	return f.Switch(fast, false)
}

// spareShare returns how many spares each of some pools should have. Half of the room
// is left for pools that are opened later, and half of the free chunks for streams.
func spareShare(room, pools, free int) int { return min((room/pools+1)/2, (free+1)/2) }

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
			p.heat[chunk] = NewHeat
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
	n := min(ProbeChunks, p.Chunks()-first)
	for n > 0 && !p.used[first+n-1] {
		n--
	}
	p.asked, p.answers = first, p.Probe(p.Ctx, gate.Probe{First: uint32(first), Chunks: uint32(n), Micros: uint32(length.Microseconds())})
}

// learn takes in the latest probe's answers.
func (p *Pool) learn() {
	for i, touched := range p.answers {
		chunk := p.asked + uintptr(i)
		p.heat[chunk], p.touched[chunk] = Heated(p.heat[chunk], touched), touched
	}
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
