package pm_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool/rpcooltest"
)

type shards [4]struct {
	Mu pm.Mutex
	list
}

func TestWritersAndViewsAreSerializable(t *testing.T) {
	eachMode(t, func(t *testing.T, pool *pm.Pool) {
		ctx, s := t.Context(), root[shards](t, pool)
		openings := []*pm.Pool{pool, open(t, pool.Name())}
		const nodes = 400
		update(t, pool, func(tx *pm.Tx) (err error) {
			for i := range nodes {
				err = errors.Join(err, s[i%len(s)].push(tx, 1))
			}
			return err
		})
		objects := stats(t, pool).Objects
		move := func(tx *pm.Tx, rng *rand.Rand) error {
			from, to := &s[rng.IntN(len(s))], &s[rng.IntN(len(s))]
			if err := tx.Lock(&from.Mu, &to.Mu); err != nil || from.Head == nil {
				return err
			}
			if err := errors.Join(from.pop(tx), to.push(tx, 1)); err != nil || rng.IntN(4) > 0 {
				return err
			}
			return errGiveUp
		}
		var writers sync.WaitGroup
		for i := range uint64(8) {
			writers.Go(func() {
				rng, run := rand.New(rand.NewPCG(i, 0)), openings[i%2].UpdateParallel
				if i < 2 {
					run = openings[i%2].Update
				}
				for range short.Pick(500, 150) {
					if err := run(ctx, func(tx *pm.Tx) error { return move(tx, rng) }); !errors.Is(err, errGiveUp) && !assert.NoError(t, err) {
						return
					}
				}
			})
		}
		var done atomic.Bool
		go func() { writers.Wait(); done.Store(true) }()
		for reader := open(t, pool.Name(), pm.ReadOnly()); !done.Load(); {
			assert.NoError(t, reader.View(ctx, func() error {
				total := 0
				for i := range s {
					total += len(s[i].values())
				}
				if total != nodes {
					return fmt.Errorf("saw %d nodes", total)
				}
				return nil
			}))
		}
		require.Equal(t, objects, stats(t, pool).Objects)
	})
}

func TestParallelTransactionsOverlapUntilTheyShareAMutex(t *testing.T) {
	rpcooltest.Start(t)
	pool := create(t, "p")
	ctx, s := t.Context(), root[shards](t, pool)
	push := func(ctx context.Context, shard int) error {
		return pool.UpdateParallel(ctx, func(tx *pm.Tx) error {
			if err := tx.Lock(&s[shard].Mu); err != nil {
				return err
			}
			return s[shard].push(tx, 1)
		})
	}
	elsewhere := func(f func() error) error {
		result := make(chan error)
		go func() { result <- f() }()
		return <-result
	}
	require.ErrorIs(t, pool.UpdateParallel(ctx, func(tx *pm.Tx) error {
		require.NoError(t, errors.Join(tx.Lock(&s[0].Mu, &s[0].Mu), s[0].push(tx, 2)))
		pm.Edit(tx, &s[0]).Mu = pm.Mutex{}
		require.NoError(t, elsewhere(func() error { return push(ctx, 1) }))
		brief, cancel := context.WithTimeout(ctx, 30*time.Millisecond)
		defer cancel()
		require.ErrorIs(t, elsewhere(func() error { return push(brief, 0) }), context.DeadlineExceeded)
		return errGiveUp
	}), errGiveUp)
	require.NoError(t, push(ctx, 0))
	require.Equal(t, [][]int64{{1}, {1}}, [][]int64{s[0].values(), s[1].values()})
	require.ErrorIs(t, pool.UpdateParallel(ctx, func(tx *pm.Tx) error { return tx.Lock(new(pm.Mutex)) }), pm.ErrBadPointer)
}

func TestNobodyStarves(t *testing.T) {
	rpcooltest.Start(t)
	pool := create(t, "p")
	other := open(t, "p")
	ways := map[string]func(p *pm.Pool, ctx context.Context, fn func()) error{
		"update": func(p *pm.Pool, ctx context.Context, fn func()) error {
			return p.Update(ctx, func(*pm.Tx) error { fn(); return nil })
		},
		"parallel": func(p *pm.Pool, ctx context.Context, fn func()) error {
			return p.UpdateParallel(ctx, func(*pm.Tx) error { fn(); return nil })
		},
		"view": func(p *pm.Pool, ctx context.Context, fn func()) error {
			return p.View(ctx, func() error { fn(); return nil })
		},
	}
	for busyName, busy := range ways {
		ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
		var crowd sync.WaitGroup
		for i := range 4 {
			crowd.Go(func() {
				for busy(pool, ctx, func() { time.Sleep(time.Duration(3+i) * time.Millisecond) }) == nil {
					continue
				}
			})
		}
		for name, enter := range ways {
			for range 3 {
				time.Sleep(10 * time.Millisecond)
				assert.NoError(t, enter(other, ctx, func() {}), "%s among %s", name, busyName)
			}
		}
		cancel()
		crowd.Wait()
	}
}

func TestParallelTransactionsInTurnShareOneLog(t *testing.T) {
	rpcooltest.Start(t)
	pool := create(t, "p", pm.WithDurability(pm.ProcessCrash))
	var logBytes [100]int64
	for i := range logBytes {
		require.NoError(t, pool.UpdateParallel(t.Context(), func(*pm.Tx) error { return nil }))
		logBytes[i] = stats(t, pool).LogBytes
	}
	require.Equal(t, logBytes[0], logBytes[len(logBytes)-1])
}

func TestOpeningsFreeEachOthersObjects(t *testing.T) {
	type shelves [64]struct {
		Mu    pm.Mutex
		Words []uint64
	}
	// replace checks that nothing else was given a shelf's memory, and gives it other.
	replace := func(tx *pm.Tx, s *shelves, rng *rand.Rand) (err error) {
		shelf := &s[rng.IntN(len(s))]
		if err := tx.Lock(&shelf.Mu); err != nil {
			return err
		}
		if old := shelf.Words; len(old) > 0 {
			if slices.Min(old) != slices.Max(old) {
				return errors.New("an object was overwritten")
			}
			err = heap.Free(tx, &old[0])
		}
		words, allocErr := heap.Slice[uint64](tx, 1+rng.IntN(1<<rng.IntN(14)))
		copy(words, slices.Repeat([]uint64{rng.Uint64()}, len(words)))
		pm.Set(tx, &shelf.Words, words)
		return errors.Join(err, allocErr)
	}
	eachMode(t, func(t *testing.T, pool *pm.Pool) {
		s := root[shelves](t, pool)
		var writers sync.WaitGroup
		for seed := range uint64(4) {
			opening, rng := open(t, pool.Name()), rand.New(rand.NewPCG(seed, 0))
			writers.Go(func() {
				for range short.Pick(1500, 500) {
					if !assert.NoError(t, opening.UpdateParallel(t.Context(), func(tx *pm.Tx) error { return replace(tx, s, rng) })) {
						return
					}
				}
			})
		}
		writers.Wait()
		st := stats(t, pool)
		require.EqualValues(t, len(s)+1, st.Objects)
		require.LessOrEqual(t, st.PuddleBytes, int64(12<<20), "about 30 MB were allocated in all")
	})
}

func TestAProducerReusesWhatAConsumerFrees(t *testing.T) {
	rpcooltest.Start(t)
	producer := create(t, "p", pm.WithDurability(pm.ProcessCrash), pm.WithMaxSize(8<<20))
	consumer := open(t, "p")
	for range short.Pick(100, 5) {
		made := make([]*[64]byte, 10_000)
		update(t, producer, func(tx *pm.Tx) (err error) {
			for i := 0; i < len(made) && err == nil; i++ {
				made[i], err = heap.New[[64]byte](tx)
			}
			return err
		})
		update(t, consumer, func(tx *pm.Tx) (err error) {
			for i := 0; i < len(made) && err == nil; i++ {
				if i%50 != 0 { // the rest keep their runs from becoming empty
					err = heap.Free(tx, made[i])
				}
			}
			return err
		})
	}
}

func TestGivingUpOnANewLaneLosesNoLog(t *testing.T) {
	rpcooltest.Start(t)
	pool := create(t, "p", pm.WithDurability(pm.ProcessCrash))
	const lanes = 64
	var all, inside sync.WaitGroup
	for range lanes {
		all.Go(func() {
			ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
			defer cancel()
			_ = pool.UpdateParallel(ctx, func(*pm.Tx) error { time.Sleep(20 * time.Millisecond); return nil })
		})
	}
	all.Wait()
	inside.Add(lanes)
	for range lanes {
		all.Go(func() {
			if !assert.NoError(t, pool.UpdateParallel(t.Context(), func(*pm.Tx) error { inside.Done(); inside.Wait(); return nil })) {
				inside.Done()
			}
		})
	}
	all.Wait()
}

func TestOneCallLocksAllOfAnArray(t *testing.T) {
	rpcooltest.Start(t)
	pool := create(t, "p", pm.WithDurability(pm.ProcessCrash))
	// The stride divides a Fibonacci number, so a multiplicative hash crowds the mutexes.
	accounts := root[[4096]struct {
		Mu   pm.Mutex
		Rest [2432]byte
	}](t, pool)
	var mutexes []*pm.Mutex
	for i := range accounts {
		mutexes = append(mutexes, &accounts[i].Mu)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
	defer cancel()
	var all sync.WaitGroup
	for range 2 {
		all.Go(func() {
			assert.NoError(t, pool.UpdateParallel(ctx, func(tx *pm.Tx) error { return tx.Lock(mutexes...) }))
		})
	}
	all.Wait()
}

func TestAnOpeningThatOnlyFreesStaysSmall(t *testing.T) {
	short.Skip(t, "sizes")
	startDaemonSite(t) // whose own heap is not this process's
	producer := create(t, "p", pm.WithDurability(pm.ProcessCrash), pm.WithMaxSize(8<<20))
	consumer, made, rng := open(t, "p"), make([][]byte, 100), rand.New(rand.NewPCG(1, 2))
	heapAfter := func(rounds int) int64 {
		for range rounds {
			update(t, producer, func(tx *pm.Tx) (err error) {
				for i := 0; i < len(made) && err == nil; i++ {
					made[i], err = heap.Slice[byte](tx, (5+rng.IntN(5))<<12)
				}
				return err
			})
			update(t, consumer, func(tx *pm.Tx) error { return heap.FreeAll(tx, &made) })
		}
		var m runtime.MemStats
		runtime.GC()
		runtime.GC() // the first only moves what each sync.Pool has
		runtime.ReadMemStats(&m)
		return int64(m.HeapAlloc)
	}
	before := heapAfter(1000)
	growth := heapAfter(6000) - before
	t.Logf("the heap grew by %d bytes", growth)
	require.Less(t, growth, int64(200<<10))
}
