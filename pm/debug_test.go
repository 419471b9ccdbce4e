package pm_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/rpcooltest"
)

type ledger struct {
	Count  int64
	Totals [3]struct{ In, Out int32 }
	Items  []int64
	First  *node
}

// newLedger returns a root with room for more items, and two nodes.
func newLedger(t *testing.T, pool *pm.Pool) *ledger {
	l := root[ledger](t, pool)
	update(t, pool, func(tx *pm.Tx) (err error) {
		items, itemsErr := heap.Slice[int64](tx, 4)
		pm.Edit(tx, l).First, err = heap.Clone(tx, &node{Value: 1, Name: "one", Next: &node{Value: 2}})
		l.Items = items[:2]
		return errors.Join(itemsErr, err)
	})
	return l
}

func (l *ledger) freeFirst(tx *pm.Tx) error {
	first := l.First
	pm.Set(tx, &l.First, first.Next)
	return errors.Join(heap.Free(tx, unsafe.StringData(first.Name)), heap.Free(tx, first))
}

func doNothing(*pm.Tx) error { return nil }

func requireReport[T any](t *testing.T, err, kind error, field string, at *T) {
	t.Helper()
	require.ErrorIs(t, err, kind)
	require.ErrorContains(t, err, fmt.Sprintf("%s, at %p ", field, at))
}

func TestDebugCatchesUnloggedStores(t *testing.T) {
	t.Setenv("RPCOOL_DEBUG", "1")
	eachMode(t, func(t *testing.T, pool *pm.Pool) {
		l, ctx := newLedger(t, pool), t.Context()
		before, objects := *l, stats(t, pool).Objects
		for _, run := range []func(context.Context, func(*pm.Tx) error) error{pool.Update, pool.UpdateParallel} {
			err := run(ctx, func(tx *pm.Tx) error {
				pm.Set(tx, &l.Totals[1].In, 5)
				l.Totals[1].Out = 1 << 20
				_, err := heap.New[node](tx)
				return err
			})
			requireReport(t, err, pm.ErrUnlogged, "ledger.Totals[1].Out", &l.Totals[1].Out)

			err = run(ctx, func(tx *pm.Tx) error { pm.Set(tx, &l.Items, append(l.Items, 7)); return nil })
			requireReport(t, err, pm.ErrUnlogged, "[]int64[2]", &l.Items[:3][2])

			err = run(ctx, func(tx *pm.Tx) error { l.Count++; pm.Edit(tx, l).Count++; return errGiveUp })
			requireReport(t, err, pm.ErrUnlogged, "ledger.Count", &l.Count)
			require.ErrorIs(t, err, errGiveUp)

			l.First.Value = 9
			err = run(ctx, func(*pm.Tx) error { panic("it must not see the store") })
			requireReport(t, err, pm.ErrUnlogged, "node.Value", &l.First.Value)
			require.ErrorContains(t, err, "outside any transaction")
		}
		requireReport(t, pool.View(ctx, func() error { l.Count = 3; return nil }), pm.ErrUnlogged, "ledger.Count", &l.Count)
		require.Equal(t, objects, stats(t, pool).Objects)

		l.Count = 4
		reader := open(t, pool.Name(), pm.ReadOnly()) // it neither looks nor hides the store
		require.NoError(t, reader.View(ctx, func() error { return nil }))
		require.ErrorIs(t, pool.View(ctx, func() error { return nil }), pm.ErrUnlogged)
		require.Equal(t, before, *l)
		require.Equal(t, []int64{0, 0, 0, 0}, l.Items[:4])
		require.EqualValues(t, 1, l.First.Value)
	})
}

func TestDebugLooksOnceMoreAtClose(t *testing.T) {
	short.Skip(t, "one goroutine")
	rpcooltest.Start(t)
	require.NoError(t, create(t, "p", pm.WithDurability(pm.ProcessCrash)).Close())
	pool, err := pm.Open(t.Context(), "p", pm.Debug())
	require.NoError(t, err)
	l := newLedger(t, pool)
	l.Count = 1
	requireReport(t, pool.Close(), pm.ErrUnlogged, "ledger.Count", l)
	require.Zero(t, root[ledger](t, open(t, "p")).Count)

	t.Setenv("RPCOOL_DEBUG", "loud")
	_, err = pm.Open(t.Context(), "p")
	require.ErrorContains(t, err, "set it to 1 or 0")
}

func TestDebugFailsAllPoolsOfATransaction(t *testing.T) {
	rpcooltest.Start(t)
	pools := []*pm.Pool{create(t, "a", pm.Debug()), create(t, "b", pm.Debug())}
	a, b := newLedger(t, pools[0]), newLedger(t, pools[1])
	require.NoError(t, pm.UpdateAll(t.Context(), pools, func(txs []*pm.Tx) error {
		pm.Set(txs[0], &b.Count, 1)
		return errors.Join(a.freeFirst(txs[0]), b.freeFirst(txs[0]))
	}))
	err := pm.UpdateAll(t.Context(), pools, func(txs []*pm.Tx) error { pm.Set(txs[0], &a.Count, 2); b.Count = 2; return nil })
	requireReport(t, err, pm.ErrUnlogged, "ledger.Count", &b.Count)
	require.Equal(t, []int64{0, 1}, []int64{a.Count, b.Count})
}

func TestDebugCatchesUseAfterFree(t *testing.T) {
	const poison = -0x2424242424242425 // 0xdb in every byte
	t.Setenv("RPCOOL_DEBUG", "1")
	eachMode(t, func(t *testing.T, pool *pm.Pool) {
		l, ctx := newLedger(t, pool), t.Context()
		stale := l.First
		err := pool.Update(ctx, func(tx *pm.Tx) error { defer func() { stale.Value = 5 }(); return l.freeFirst(tx) })
		requireReport(t, err, pm.ErrFreed, "node.Value", &stale.Value)
		require.Equal(t, node{1, "one", nil, stale.Next}, *l.First)

		update(t, pool, l.freeFirst)
		require.EqualValues(t, poison, stale.Value)
		kept := *stale
		runtime.GC() // it passes over poisoned pointers
		for field, fn := range map[string]func(*pm.Tx) error{
			"node.Value": func(*pm.Tx) error { stale.Value++; return nil },
			"node.Tags":  func(tx *pm.Tx) error { pm.Set(tx, &stale.Tags, nil); return nil },
			"node.Next":  func(tx *pm.Tx) error { pm.Set(tx, &l.Count, kept.Next.Value); return nil },
			"node.Name":  func(*pm.Tx) error { return errors.New(strings.Clone(stale.Name)) },
			"First":      func(tx *pm.Tx) error { pm.Set(tx, &l.First, stale.Next); return nil },
		} {
			err := pool.Update(ctx, fn)
			require.ErrorIs(t, err, pm.ErrFreed, field)
			require.ErrorContains(t, err, field+", at 0x")
		}
		err = pool.View(ctx, func() error { return fmt.Errorf("read %d", stale.Next.Value) })
		requireReport(t, err, pm.ErrFreed, "node.Next", &stale.Next)
		require.EqualValues(t, poison, stale.Value)

		var unmade *node
		var large []byte
		require.Equal(t, errGiveUp, pool.Update(ctx, func(tx *pm.Tx) (err error) {
			unmade, _ = heap.New[node](tx)
			large, _ = heap.Slice[byte](tx, 3<<20)
			return errGiveUp
		}))
		require.EqualValues(t, poison, unmade.Value)
		large[2<<20] = 1
		requireReport(t, pool.Update(ctx, doNothing), pm.ErrFreed, "[]uint8[2097152]", &large[2<<20])

		require.ErrorIs(t, pool.Update(ctx, func(tx *pm.Tx) error {
			n, err := heap.New[node](tx)
			defer func() { n.Value = 1 }()
			return errors.Join(err, heap.Free(tx, n))
		}), pm.ErrFreed)
		require.PanicsWithValue(t, "mine", func() { _ = pool.Update(ctx, func(*pm.Tx) error { panic("mine") }) })
	})
}

func TestDebugLeavesAHeldReplyReadable(t *testing.T) {
	rpcooltest.Start(t)
	pool, ctx := create(t, "p", pm.Debug()), t.Context()
	l, first := newLedger(t, pool), rpcool.NewMethod[struct{}, node]("First")
	srv, err := rpcool.Listen(ctx, "ledger", rpcool.WithPool(pool))
	require.NoError(t, err)
	first.Handle(srv, func(*rpcool.Call, *struct{}) (*node, error) { return l.First, nil })
	served := inBackground(func() error { return srv.Serve(ctx) })
	conn, err := rpcool.Dial(ctx, "ledger")
	require.NoError(t, err)
	buf, err := conn.NewBuffer(4096)
	require.NoError(t, err)
	reply, err := first.Call(ctx, buf, nil)
	require.NoError(t, err)

	update(t, pool, l.freeFirst)
	update(t, pool, doNothing)
	require.Equal(t, node{1, "one", nil, l.First}, *reply)
	require.NoError(t, buf.Close())
	awaitSuccess(t, func() error {
		if update(t, pool, doNothing); reply.Value == 1 {
			return errors.New("the object is not poisoned once the hold has ended")
		}
		return nil
	})
	require.NoError(t, errors.Join(conn.Close(), srv.Close()))
	require.NoError(t, <-served)
}

func TestDebugBlamesNobodyForOtherWriters(t *testing.T) {
	s := startDaemonSite(t)
	for _, mode := range []pm.Durability{pm.DiskSync, pm.ProcessCrash} {
		name := mode.String()
		createPile(t, name, inMode(mode), 100)
		t.Setenv("RPCOOL_DEBUG", "1")
		pool, checked := open(t, name), puppetOn(t, name)
		t.Setenv("RPCOOL_DEBUG", "0")
		unchecked, plain := puppetOn(t, name), open(t, name)
		p, ctx := root[pile](t, pool), patiently(t)
		churn := func(tx *pm.Tx) error {
			if err := tx.Lock(&p.Lock); err != nil {
				return err
			}
			return errors.Join(p.add(tx, 20<<10), p.drop(tx))
		}
		refuse := func(tx *pm.Tx) error { return errors.Join(churn(tx), errGiveUp) }
		var wg sync.WaitGroup
		for _, step := range []func() error{
			func() error { return pool.UpdateParallel(ctx, churn) },
			func() error { return pool.UpdateParallel(ctx, refuse) },
			func() error { return pool.Update(ctx, refuse) },
			func() error { return pool.View(ctx, func() error { return p.verify(p.Height) }) },
			func() error { return plain.UpdateParallel(ctx, churn) },
		} {
			wg.Go(func() {
				for range 30 {
					if err := step(); err != nil && err.Error() != errGiveUp.Error() {
						t.Error(err)
					}
				}
			})
		}
		for i := range 10 {
			checked.do("add", 100<<i)
			unchecked.do("add", 5000<<i)
			checked.do("drop")
			unchecked.do("drop")
		}
		wg.Wait()

		// The daemon's rollback is not a stray either, nor is what a writer does while it is away.
		unchecked.do("stall-parallel")
		require.NoError(t, pool.UpdateParallel(ctx, doNothing))
		unchecked.kill()
		requirePile(t, pool, 1)
		s.daemon.kill()
		checked.do("add", 100)
		s.start()
		requirePile(t, pool, 2)

		err := pool.Update(ctx, func(*pm.Tx) error { p.Height++; return nil })
		requireReport(t, err, pm.ErrUnlogged, "pile.Height", &p.Height)
		checked.stop()
	}
}

func TestDebugLetsParallelTransactionsWaitForEachOther(t *testing.T) {
	rpcooltest.Start(t)
	pool := create(t, "p", pm.Debug())
	l, ctx := newLedger(t, pool), patiently(t)
	var met sync.WaitGroup
	met.Add(2)
	meet := func(i int) <-chan error {
		return inBackground(func() error {
			return pool.UpdateParallel(ctx, func(tx *pm.Tx) error {
				pm.Set(tx, &l.Items[i], 1)
				met.Done()
				met.Wait()
				return nil
			})
		})
	}
	first, second := meet(0), meet(1)
	require.NoError(t, errors.Join(<-first, <-second))
	require.Equal(t, []int64{1, 1}, l.Items)
}

func TestDebugAcceptsTheContainers(t *testing.T) {
	short.Skip(t, "one goroutine")
	rpcooltest.Start(t)
	pool := create(t, "p", pm.Debug(), pm.WithDurability(pm.ProcessCrash))
	c := root[struct {
		Vector  heap.Vector[string]
		Map     heap.Map[string, []int]
		Ordered heap.OrderedMap[string, int]
	}](t, pool)
	for round := range 40 {
		result := []error{nil, nil, errGiveUp}[round%3]
		require.Equal(t, result, pool.Update(t.Context(), func(tx *pm.Tx) error {
			for i := range 50 {
				key := fmt.Sprint(round%20*37 + i)
				if round < 20 {
					require.NoError(t, errors.Join(c.Vector.Append(tx, key), c.Map.Put(tx, key, []int{i}), c.Ordered.Put(tx, key, i)))
					continue
				}
				_, mapErr := c.Map.Delete(tx, key)
				_, orderedErr := c.Ordered.Delete(tx, key)
				require.NoError(t, errors.Join(mapErr, orderedErr, c.Vector.Truncate(tx, c.Vector.Len()*9/10)))
			}
			return result
		}))
		require.Equal(t, c.Map.Len(), c.Ordered.Len())
	}
}

func TestACollectionThatFindsAStrayEndsItsHold(t *testing.T) {
	rpcooltest.Start(t)
	pool := create(t, "p", pm.Debug())
	l := newLedger(t, pool)
	l.Count = 1
	_, err := pool.Collect(t.Context(), pm.WithGrace(0))
	require.ErrorIs(t, err, pm.ErrUnlogged)
	stale := l.First
	update(t, pool, l.freeFirst)
	require.Negative(t, stale.Value, "a hold would keep it from being poisoned, and the pool from closing")
}
