package pm_test

import (
	"context"
	"errors"
	"math"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/internal/window"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool/rpcooltest"
)

func TestCommitChecksPointers(t *testing.T) {
	short.Skip(t, "one goroutine")
	eachMode(t, func(t *testing.T, pool *pm.Pool) {
		l := root[list](t, pool)
		update(t, pool, func(tx *pm.Tx) error { return errors.Join(l.push(tx, 1), l.push(tx, 2)) })
		freed := l.Head
		update(t, pool, l.pop)
		before, objects := *l.Head, stats(t, pool).Objects

		for name, c := range map[string]struct {
			change func(tx *pm.Tx)
			want   string
		}{
			"Go object":    {func(tx *pm.Tx) { pm.Set(tx, &l.Head.Next, new(node)) }, `node\.Next.* Go memory`},
			"Go string":    {func(tx *pm.Tx) { pm.Edit(tx, l.Head).Name = "literal" }, `node\.Name.* Go memory`},
			"element":      {func(tx *pm.Tx) { pm.EditSlice(tx, l.Head.Tags)[1] = "literal" }, `string.* Go memory`},
			"append":       {func(tx *pm.Tx) { pm.Set(tx, &l.Head.Tags, append(l.Head.Tags, "")) }, `node\.Tags.* Go memory`},
			"another heap": {func(tx *pm.Tx) { pm.Set(tx, &l.Head, mem.At[node](window.End-mem.PageBytes)) }, `list\.Head.* connection's heap`},
			"freed before": {func(tx *pm.Tx) { pm.Set(tx, &l.Head.Next, freed) }, `node\.Next.* freed`},
			"freed now":    {func(tx *pm.Tx) { _ = heap.Free(tx, pm.Edit(tx, l).Head) }, `list\.Head.* freed`},
			"new object": {func(tx *pm.Tx) {
				n, _ := heap.New[node](tx)
				n.Next = new(node)
			}, `node\.Next.* Go memory`},
			"born and freed": {func(tx *pm.Tx) {
				pm.Edit(tx, l.Head).Next, _ = heap.New[node](tx)
				_ = heap.Free(tx, l.Head.Next)
			}, `node\.Next.* freed`},
			"double free":       {func(tx *pm.Tx) { _, _ = heap.Free(tx, l.Head), heap.Free(tx, l.Head) }, `double free: the node`},
			"free of the freed": {func(tx *pm.Tx) { _ = heap.Free(tx, freed) }, `double free`},
			"free of Go memory": {func(tx *pm.Tx) { _ = heap.Free(tx, new(node)) }, `not in the pool`},
			"store to freed":    {func(tx *pm.Tx) { pm.Set(tx, &freed.Value, 5); t.Error("went on") }, `were freed`},
			"store to Go":       {func(tx *pm.Tx) { pm.Set(tx, new(int), 5); t.Error("went on") }, `not in the pool`},
		} {
			err := pool.Update(t.Context(), func(tx *pm.Tx) error {
				pm.Set(tx, &l.Count, 99)
				c.change(tx)
				return nil
			})
			require.ErrorIs(t, err, pm.ErrBadPointer, name)
			require.Regexp(t, c.want, err.Error(), name)
			require.EqualValues(t, 1, l.Count, name)
			require.Equal(t, before, *l.Head, name)
		}
		require.Equal(t, objects, stats(t, pool).Objects)

		update(t, pool, func(tx *pm.Tx) error { pm.Set(tx, &l.Blob, []byte{}); return nil })
		require.Equal(t, []byte{}, root[list](t, reopen(t, pool)).Blob)
	})
}

func TestCheckFindsWhatCommitCannotSee(t *testing.T) {
	short.Skip(t, "damage")
	rpcooltest.Start(t)
	pool := open(t, "p", pm.Create())
	l := root[list](t, pool)
	update(t, pool, func(tx *pm.Tx) error { return l.push(tx, 1) })
	update(t, pool, func(tx *pm.Tx) error { return heap.Free(tx, l.Head) })
	err := pool.Check(t.Context())
	require.ErrorIs(t, err, pm.ErrDamaged)
	require.ErrorContains(t, err, "list.Head points to an object that was freed")
}

func TestNestingFlattens(t *testing.T) {
	eachMode(t, func(t *testing.T, pool *pm.Pool) {
		ctx, l, again := t.Context(), root[list](t, pool), open(t, pool.Name())
		push := func(p *pm.Pool, value int64, result error) error {
			return p.Update(ctx, func(tx *pm.Tx) error { return errors.Join(l.push(tx, value), result) })
		}
		update(t, pool, func(*pm.Tx) error {
			return errors.Join(push(pool, 1, nil), push(again, 2, nil), pool.View(ctx, func() error {
				require.EqualValues(t, 2, l.Count)
				return nil
			}))
		})
		require.ErrorIs(t, pool.Update(ctx, func(*pm.Tx) error { return errors.Join(push(pool, 3, nil), errGiveUp) }), errGiveUp)
		require.ErrorIs(t, pool.Update(ctx, func(*pm.Tx) error { _ = push(pool, 4, errGiveUp); return nil }), errGiveUp)
		require.Equal(t, []int64{2, 1}, l.values())

		require.ErrorIs(t, pool.View(ctx, func() error { return push(again, 5, nil) }), pm.ErrUnsupported)
		require.ErrorIs(t, pool.UpdateParallel(ctx, func(*pm.Tx) error { return push(pool, 5, nil) }), pm.ErrUnsupported)
		require.ErrorIs(t, pool.View(ctx, pool.Close), pm.ErrBusy)
	})
}

// More goroutines than there are places for them each find their own view.
func TestManyGoroutinesNestViewsPastAWaitingWriter(t *testing.T) {
	rpcooltest.Start(t)
	pool, ctx := create(t, "p"), t.Context()
	const count = 1000
	var inside, all sync.WaitGroup
	inside.Add(count)
	goOn, errs := make(chan struct{}), make(chan error, count+1)
	for range count {
		all.Go(func() {
			errs <- pool.View(ctx, func() error {
				inside.Done()
				<-goOn
				return pool.View(ctx, func() error { return nil })
			})
		})
	}
	inside.Wait()
	all.Go(func() { errs <- pool.Update(ctx, func(*pm.Tx) error { return nil }) })
	time.Sleep(20 * time.Millisecond)
	close(goOn)
	all.Wait()
	for range count + 1 {
		require.NoError(t, <-errs)
	}
}

func TestOneTransactionSpansPools(t *testing.T) {
	eachMode(t, func(t *testing.T, a *pm.Pool) {
		b := create(t, a.Name()+"/other")
		la, lb := root[list](t, a), root[list](t, b)
		both := func(value int64, last func(tx *pm.Tx) error) error {
			return pm.UpdateAll(t.Context(), []*pm.Pool{b, a}, func(txs []*pm.Tx) error {
				return errors.Join(lb.push(txs[0], value), la.push(txs[1], value), last(txs[0]))
			})
		}
		require.NoError(t, both(1, func(tx *pm.Tx) error { pm.Set(tx, &la.Head.Next, lb.Head); return nil }))
		require.ErrorIs(t, both(2, func(*pm.Tx) error { return errGiveUp }), errGiveUp)
		require.ErrorIs(t, both(3, func(tx *pm.Tx) error { pm.Set(tx, &lb.Head.Name, "Go"); return nil }), pm.ErrBadPointer)
		require.NoError(t, both(4, func(*pm.Tx) error { return nil }))
		reopen(t, a)
		reopen(t, b)
		require.Equal(t, []int64{4, 1}, lb.values())
		require.Equal(t, []int64{4, 1, 1}, la.values())
	})
}

func TestUseAfterTheEnd(t *testing.T) {
	rpcooltest.Start(t)
	pool, ctx := create(t, "p"), t.Context()
	l := root[list](t, pool)
	var kept *pm.Tx
	update(t, pool, func(tx *pm.Tx) error { kept = tx; return nil })
	_, err := heap.New[node](kept)
	require.ErrorIs(t, err, pm.ErrClosed)
	require.Panics(t, func() { pm.Set(kept, &l.Count, 1) })
	require.Zero(t, l.Count)

	ended, cancel := context.WithCancel(ctx)
	cancel()
	require.ErrorIs(t, pool.Update(ended, func(*pm.Tx) error { return errGiveUp }), context.Canceled)

	entered, done := make(chan struct{}), make(chan error)
	go func() {
		done <- pool.Update(ctx, func(tx *pm.Tx) error {
			close(entered)
			time.Sleep(50 * time.Millisecond)
			return l.push(tx, 1)
		})
	}()
	<-entered
	require.NoError(t, pool.Close())
	require.NoError(t, <-done, "Close waits for a running transaction")
	require.ErrorIs(t, pool.Update(ctx, func(*pm.Tx) error { return nil }), pm.ErrClosed)
	require.ErrorIs(t, pool.View(ctx, func() error { return nil }), pm.ErrClosed)
	require.EqualValues(t, 1, root[list](t, open(t, "p")).Count)
}

func TestOpenRefusals(t *testing.T) {
	short.Skip(t, "one goroutine")
	rpcooltest.Start(t)
	create(t, "p", pm.WithDurability(pm.ProcessCrash))
	for _, c := range []struct {
		want error
		name string
		opts []pm.Option
	}{
		{pm.ErrNotFound, "none", nil},
		{pm.ErrBadName, "../p", []pm.Option{pm.Create()}},
		{pm.ErrDenied, "q", []pm.Option{pm.Create(), pm.ReadOnly()}},
		{pm.ErrLimit, "q", []pm.Option{pm.Create(), pm.WithMaxSize(-1)}},
		{pm.ErrLimit, "q", []pm.Option{pm.Create(), pm.WithMaxSize(math.MaxInt64)}},
		{pm.ErrLimit, "q", []pm.Option{pm.Create(), pm.WithMode(0o755)}},
		{pm.ErrUnsupported, "q", []pm.Option{pm.Create(), pm.WithDurability(99)}},
		{pm.ErrUnsupported, "p", []pm.Option{pm.WithDurability(pm.ForcedCacheFlush)}},
		{pm.ErrNotFound, "q", nil},
		{pm.ErrNoDaemon, "p", []pm.Option{pm.WithSocket(filepath.Join(t.TempDir(), "none"))}},
	} {
		_, err := pm.Open(t.Context(), c.name, c.opts...)
		require.ErrorIs(t, err, c.want, c.name)
	}
}

func TestClosingOnePoolWithinAnothersTransaction(t *testing.T) {
	rpcooltest.Start(t)
	a, b := create(t, "a"), create(t, "b")
	var big *[1 << 20]byte
	update(t, b, func(tx *pm.Tx) (err error) { big, err = heap.New[[1 << 20]byte](tx); return err })
	update(t, b, func(tx *pm.Tx) error { return heap.Free(tx, big) }) // so that Close has room to give back
	update(t, a, func(*pm.Tx) error { return b.Close() })
}

func TestANestedContextMayEndBeforeTheCommit(t *testing.T) {
	rpcooltest.Start(t)
	a, b := create(t, "a"), create(t, "b")
	la, lb := root[list](t, a), root[list](t, b)
	update(t, a, func(tx *pm.Tx) error {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		return errors.Join(la.push(tx, 1), b.Update(ctx, func(tx *pm.Tx) error { return lb.push(tx, 2) }))
	})
	require.Equal(t, [][]int64{{1}, {2}}, [][]int64{la.values(), lb.values()})
}

func TestCheckSaysWhyItCannotRun(t *testing.T) {
	rpcooltest.Start(t)
	pool := create(t, "p")
	l := root[list](t, pool)
	update(t, pool, func(tx *pm.Tx) error {
		require.NoError(t, l.push(tx, 1))
		require.ErrorIs(t, pool.Check(t.Context()), pm.ErrUnsupported)
		return nil
	})
	require.NoError(t, pool.Close())
	require.ErrorIs(t, pool.Check(t.Context()), pm.ErrClosed)
}
