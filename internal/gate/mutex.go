package gate

import (
	"context"
	"fmt"

	"example.com/rpcool/internal/mem"
)

// A persistent mutex is only a place in the pool. Who holds it is kept here, in
// a hash table, so that neither a rollback nor a restart can leave it locked.
const (
	bucketBits  = 15
	bucketCount = 1 << bucketBits
)

// bucket's words count only while the member that they name is alive.
type bucket struct {
	guard   mem.Shared64 // a Token; held to take an entry
	spare   mem.Shared64 // in a pod, half of a Watch
	entries [7]Held
}

// Held is the record of a mutex that is held.
type Held struct {
	off    mem.Shared64
	holder mem.Shared64 // a Token
}

// Rank orders mutexes by bucket, so that waits for full buckets form no cycle among
// those who lock in that order. No two have one rank. A single multiplication
// would put a dozen elements of some arrays in one bucket.
func Rank(off uintptr) uint64 {
	h := uint64(off) * 0x9e3779b97f4a7c15
	h = (h ^ h>>32) * 0xbf58476d1ce4e5b9
	return (h ^ h>>29) * 0x94d049bb133111eb
}

// Lock takes the mutex at off, which the caller does not hold. It also waits if
// the mutex's bucket is full.
func (g *Gate) Lock(ctx context.Context, off uintptr) (held *Held, err error) {
	defer mem.Order()
	b := &g.buckets[Rank(off)>>(64-bucketBits)]
	if held = g.tryLock(b, off); held != nil {
		return held, nil
	}
	err = g.Await(ctx, fmt.Sprintf("the mutex at offset %#x", off), func() Token { return g.holderOf(b, off) }, func() bool {
		held = g.tryLock(b, off)
		return held != nil
	})
	return held, err
}

func (g *Gate) holderOf(b *bucket, off uintptr) Token {
	for i := range b.entries {
		if t := Token(b.entries[i].holder.Load()); b.entries[i].off.Load() == uint64(off) && g.Alive(t) {
			return t
		}
	}
	return 0
}

func (g *Gate) vacancy(b *bucket, off uintptr) *Held {
	for i := range b.entries {
		if e := &b.entries[i]; !g.Alive(Token(e.holder.Load())) {
			if g.holderOf(b, off) == 0 {
				return e
			}
			break
		}
	}
	return nil
}

func (g *Gate) tryLock(b *bucket, off uintptr) *Held {
	// Looking first keeps a waiter from taking the guard, and so from waking itself.
	if old := b.guard.Load(); g.vacancy(b, off) == nil || g.Alive(Token(old)) || !b.guard.CompareAndSwap(old, uint64(g.Token)) {
		return nil
	}
	e := g.vacancy(b, off)
	if e != nil {
		e.off.Store(uint64(off))
		e.holder.Store(uint64(g.Token))
	}
	b.guard.Store(0)
	g.Wake()
	return e
}

// Unlock frees mutexes that Lock took.
func (g *Gate) Unlock(held []*Held) {
	mem.Order()
	for _, h := range held {
		h.holder.Store(0)
	}
	g.Wake()
}
