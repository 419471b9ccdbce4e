package cases

import (
	"context"
	"sync"

	"example.com/rpcool/pm"
)

type item struct {
	N    int64
	Name string
}

type shelf struct {
	Item  pm.Shared[item]
	Back  pm.Weak[item]
	Cache pm.Volatile[map[string]int]
	Lock  pm.Volatile[sync.Mutex]
	Bad   *int
}

type badShared struct{ S pm.Shared[chan int] } // want type

func counted(pool *pm.Pool) {
	s, _ := pm.Root[shelf](pool, "shelf")
	h, _ := pm.NewHandle(pool, s.Item.Get())
	*s.Cache.Get() = map[string]int{}
	_ = pool.Update(context.Background(), func(tx *pm.Tx) error {
		s.Item.Get().N++ // want unlogged
		s.Back.Get().N++ // want unlogged
		if p, err := h.Get(); err == nil {
			p.N++ // want unlogged
		}
		pm.Edit(tx, s.Item.Get())
		s.Item.Get().N++
		_ = s.Item.Release(tx)
		made, _ := pm.NewShared(tx, item{Name: "copied in"})
		made.Get().N++
		made.Get().Name = "literal" // want gopointer
		pm.Set(tx, &s.Item, made)
		s.Item.Get().N++
		tx.OnCommit(func() { pm.Set(tx, &s.Bad, nil) }) // want escape
		tx.OnAbort(func() {
			s.Bad = nil // want unlogged
		})
		tx.OnCommit(func() { (*s.Cache.Get())["a"]++ })
		return nil
	})
}
