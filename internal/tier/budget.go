package tier

import (
	"slices"
	"sync"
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
