package pm_test

// These tests are the cells of the table in docs/safety.md that have no test
// elsewhere. Each TestGap shows a mistake that nothing stops.

import (
	"context"
	"errors"
	"os"
	"runtime/debug"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool/rpcooltest"
)

// plainPool returns a pool that is not in debug mode.
func plainPool(t *testing.T) *pm.Pool {
	t.Setenv("RPCOOL_DEBUG", "0")
	rpcooltest.Start(t)
	return create(t, "p")
}

func TestGoalTypesOfOneProcessAreRefused(t *testing.T) {
	short.Skip(t, "one goroutine")
	pool := plainPool(t)
	_, err := pm.Root[struct{ Done chan int }](pool, "main")
	require.ErrorIs(t, err, heap.ErrUnshareable)
	err = pool.Update(t.Context(), func(tx *pm.Tx) error { _, err := pm.NewShared(tx, struct{ File *os.File }{}); return err })
	require.ErrorIs(t, err, heap.ErrUnshareable)
	require.Zero(t, stats(t, pool).Objects)
}

func TestGapAnIntegerMayHideAnAddress(t *testing.T) {
	short.Skip(t, "one goroutine")
	pool := plainPool(t)
	stored, address := root[uintptr](t, pool), mem.Addr(pool)
	update(t, pool, func(tx *pm.Tx) error { pm.Set(tx, stored, address); return nil })
	require.NoError(t, reopen(t, pool).Check(t.Context()))
	require.Equal(t, address, *stored)
}

func TestGoalACommitRefusesBadPointers(t *testing.T) {
	short.Skip(t, "one goroutine")
	pool := plainPool(t)
	l := newLedger(t, pool)
	freed := l.First
	update(t, pool, l.freeFirst)
	for _, bad := range []*node{new(node), freed} {
		require.ErrorIs(t, pool.Update(t.Context(), func(tx *pm.Tx) error { pm.Set(tx, &l.First, bad); return nil }), pm.ErrBadPointer)
	}
}

func TestGapAPlainPointerMayDangle(t *testing.T) {
	short.Skip(t, "one goroutine")
	pool := plainPool(t)
	l := newLedger(t, pool)
	update(t, pool, func(tx *pm.Tx) error { return heap.Free(tx, l.First.Next) })
	require.ErrorIs(t, pool.Check(t.Context()), pm.ErrDamaged)
	update(t, pool, func(tx *pm.Tx) error { pm.Set(tx, &l.First.Next, nil); return nil })

	require.NoError(t, pool.Close())
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	require.Panics(t, func() { t.Log(l.Count) })
}

func TestGapARollbackLeavesGoMemoryAndUnloggedStores(t *testing.T) {
	short.Skip(t, "one goroutine")
	pool := plainPool(t)
	l, volatile := root[ledger](t, pool), 0
	require.Equal(t, errGiveUp, pool.Update(t.Context(), func(*pm.Tx) error { l.Count, volatile = 1, 1; return errGiveUp }))
	require.Equal(t, []int{1, 1}, []int{int(l.Count), volatile})
}

func TestGoalLocksKeepWritersApart(t *testing.T) {
	pool := plainPool(t)
	p, ctx := root[pile](t, pool), patiently(t)
	for _, run := range []func(context.Context, func(*pm.Tx) error) error{pool.Update, pool.UpdateParallel} {
		raise := func(tx *pm.Tx) error {
			err := tx.Lock(&p.Lock)
			pm.Edit(tx, p).Height++
			return err
		}
		var second <-chan error
		require.NoError(t, run(ctx, func(tx *pm.Tx) error {
			defer func() {
				second = inBackground(func() error { return run(ctx, raise) })
				requireStillWaiting(t, second)
			}()
			return raise(tx)
		}))
		require.NoError(t, <-second)
	}
	require.EqualValues(t, 4, p.Height)
}

func TestGapAParallelWriterMayForgetItsMutex(t *testing.T) {
	pool := plainPool(t)
	p := root[pile](t, pool)
	var read sync.WaitGroup
	read.Add(2)
	raise := func() error {
		return pool.UpdateParallel(t.Context(), func(tx *pm.Tx) error {
			height := p.Height
			read.Done()
			read.Wait()
			pm.Set(tx, &p.Height, height+1)
			return nil
		})
	}
	first := inBackground(raise)
	require.NoError(t, errors.Join(raise(), <-first))
	require.EqualValues(t, 1, p.Height, "one update is lost")
}

// duringARollback calls read on another goroutine while a transaction has set *count to 1.
func duringARollback(t *testing.T, pool *pm.Pool, count *int64, read func() error, meanwhile func(<-chan error)) (done <-chan error) {
	require.Equal(t, errGiveUp, pool.Update(t.Context(), func(tx *pm.Tx) error {
		pm.Set(tx, count, 1)
		done = inBackground(read)
		meanwhile(done)
		return errGiveUp
	}))
	return done
}

func TestGoalAViewSeesOnlyCommits(t *testing.T) {
	pool := plainPool(t)
	count, seen := root[int64](t, pool), int64(-1)
	view := func() error { return pool.View(t.Context(), func() error { seen = *count; return nil }) }
	require.NoError(t, <-duringARollback(t, pool, count, view, func(done <-chan error) { requireStillWaiting(t, done) }))
	require.Zero(t, seen)
}

func TestGapAReadOutsideAViewSeesUncommittedData(t *testing.T) {
	pool := plainPool(t)
	count, seen := root[int64](t, pool), int64(-1)
	duringARollback(t, pool, count, func() error { seen = *count; return nil }, func(done <-chan error) { require.NoError(t, <-done) })
	require.Equal(t, []int64{1, 0}, []int64{seen, *count})
}

func TestGapADroppedPointerOrACycleLeaks(t *testing.T) {
	short.Skip(t, "one goroutine")
	pool := plainPool(t)
	update(t, pool, func(tx *pm.Tx) error { _, err := heap.New[node](tx); return err })
	require.EqualValues(t, 1, stats(t, pool).Objects)
	update(t, pool, func(tx *pm.Tx) error {
		s := sure(pm.NewShared(tx, link{}))
		s.Get().Next = sure(s.Clone(tx))
		return s.Release(tx)
	})
	require.EqualValues(t, 3, stats(t, pool).Objects)
}
