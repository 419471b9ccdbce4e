package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"example.com/rpcool/bench/internal/localdaemon"
	"example.com/rpcool/daemon"
	"example.com/rpcool/heap"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/pm"
)

type record struct {
	Count int64
	_     [120]byte
}

// page has a size that fills puddles.
type page [160]record

const pageBytes = 160 * 128

type table struct{ Pages []*page }

// side is a daemon, and a pool of records.
type side struct {
	pool    *pm.Pool
	table   *table
	session *control.Session
	rng     *rand.Rand
	written int64
	peak    uint64 // of the fast tier's use
}

func (b *bench) newSide(ctx context.Context, d pm.Durability, fastBytes uint64) (*side, error) {
	parent := "/dev/shm"
	if d == pm.DiskSync {
		parent = b.disk
	}
	dir, err := b.TempDir(parent, "rpcool-tiers")
	if err != nil {
		return nil, err
	}
	cfg := localdaemon.Config(dir)
	if cfg.Tiers.FastBytes = fastBytes; fastBytes > 0 {
		if cfg.Tiers.Slow, err = b.TempDir(b.disk, "rpcool-slow"); err != nil {
			return nil, err
		}
	}
	running, err := daemon.Start(ctx, cfg)
	if err != nil {
		return nil, err
	}
	b.Later(running.Close)
	s := &side{rng: rand.New(rand.NewPCG(1, 2))}
	if s.session, err = control.Open(ctx, cfg.Socket); err != nil {
		return nil, err
	}
	b.Later(s.session.Close)
	if s.pool, err = pm.Open(ctx, "records", pm.Create(), pm.WithSocket(cfg.Socket), pm.WithDurability(d)); err != nil {
		return nil, err
	}
	b.Later(s.pool.Close)
	return s, s.load(ctx, b.poolMiB<<20/pageBytes)
}

func (s *side) load(ctx context.Context, pages int) (err error) {
	if s.table, err = pm.Root[table](s.pool, "main"); err != nil {
		return err
	}
	err = s.pool.Update(ctx, func(tx *pm.Tx) error {
		list, err := heap.Slice[*page](tx, pages)
		pm.Set(tx, &s.table.Pages, list)
		return err
	})
	for at := 0; at < pages && err == nil; at += 64 {
		err = errors.Join(s.look(ctx), s.pool.Update(ctx, func(tx *pm.Tx) (err error) {
			part := pm.EditSlice(tx, s.table.Pages[at:min(at+64, pages)])
			for i := 0; i < len(part) && err == nil; i++ {
				part[i], err = heap.New[page](tx)
			}
			return err
		}))
	}
	return err
}

// look notes how much of the fast tier is in use, by the blocks of its file.
func (s *side) look(ctx context.Context) error {
	st, err := s.session.DescribePool(ctx, s.pool.Name(), false)
	if err == nil && st.Tiers != nil {
		s.peak = max(s.peak, st.Tiers.FastBytes)
	}
	return err
}

// pick gives nine tenths of the accesses to a tenth of the pages, which were made neither first nor last.
func (s *side) pick() *record {
	pages := s.table.Pages
	hot, at := len(pages)/10, len(pages)/3
	if s.rng.IntN(10) > 0 {
		at += s.rng.IntN(hot)
	} else {
		at = (at + hot + s.rng.IntN(len(pages)-hot)) % len(pages)
	}
	return &pages[at][s.rng.IntN(len(page{}))]
}

// play returns the rate of operations, of which a percentage are transactions and the rest views.
func (s *side) play(ctx context.Context, writes int, length time.Duration) (rate float64, err error) {
	write := func(tx *pm.Tx) error {
		r := s.pick()
		pm.Set(tx, &r.Count, r.Count+1)
		s.written++
		return nil
	}
	read := func() error {
		if n := s.pick().Count; n > s.written {
			return fmt.Errorf("a record has the count %d", n)
		}
		return nil
	}
	n, began := 0, time.Now()
	for looked := began; err == nil && (n == 0 || time.Since(began) < length); {
		for end := n + 100; n < end && err == nil; n++ {
			if s.rng.IntN(100) < writes {
				err = s.pool.Update(ctx, write)
			} else {
				err = s.pool.View(ctx, read)
			}
		}
		if err == nil && time.Since(looked) > 100*time.Millisecond {
			looked, err = time.Now(), s.look(ctx)
		}
	}
	return float64(n) / time.Since(began).Seconds(), err
}

func (s *side) check(ctx context.Context) error {
	return s.pool.View(ctx, func() error {
		var sum int64
		for _, p := range s.table.Pages {
			for i := range p {
				sum += p[i].Count
			}
		}
		if sum != s.written {
			return fmt.Errorf("the records have %d of %d writes", sum, s.written)
		}
		return nil
	})
}
