package pm_test

import (
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/member"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool/rpcooltest"
)

// hookLog records which hooks ran.
type hookLog []string

func (h *hookLog) add(tx *pm.Tx, name string) {
	tx.OnCommit(func() { *h = append(*h, "commit "+name) })
	tx.OnAbort(func() { *h = append(*h, "abort "+name) })
}

func TestHooksFollowTheOutermostTransaction(t *testing.T) {
	rpcooltest.Start(t)
	a, b, ctx := create(t, "a"), create(t, "b"), patiently(t)
	l := root[list](t, b)
	run := func(last func(*pm.Tx) error) (ran hookLog) {
		defer func() { _ = recover() }()
		_ = a.Update(ctx, func(tx *pm.Tx) error {
			ran.add(tx, "1")
			_ = b.Update(ctx, func(tx *pm.Tx) error { ran.add(tx, "2"); return last(tx) })
			require.Empty(t, ran)
			return nil
		})
		return ran
	}
	require.Equal(t, hookLog{"commit 1", "commit 2"}, run(func(tx *pm.Tx) error { return l.push(tx, 1) }))
	for _, fail := range []func(*pm.Tx) error{
		func(*pm.Tx) error { return errGiveUp },
		func(*pm.Tx) error { return pm.ErrStorage }, // from the function, so the outcome is known
		func(*pm.Tx) error { panic("mine") },
		func(tx *pm.Tx) error { pm.Set(tx, &l.Head, new(node)); return nil },
		func(tx *pm.Tx) error { tx.OnCommit(nil); return nil },
	} {
		require.Equal(t, hookLog{"abort 2", "abort 1"}, run(fail))
	}
}

func TestHooksRunWithoutLocksAndPastPanics(t *testing.T) {
	eachMode(t, func(t *testing.T, pool *pm.Pool) {
		l, ctx := root[list](t, pool), patiently(t)
		var ran hookLog
		var over *pm.Tx
		require.PanicsWithValue(t, "mine", func() {
			_ = pool.UpdateParallel(ctx, func(tx *pm.Tx) error {
				tx.OnCommit(func() { panic("mine") })
				tx.OnCommit(func() {
					g := member.Of(pool).Gate
					require.False(t, g.Durable.Load().Before(g.Visible.Load()))
					require.NoError(t, <-inBackground(func() error { return pool.Update(ctx, doNothing) }))
					update(t, pool, func(tx *pm.Tx) error { ran.add(tx, "inner"); return l.push(tx, 2) })
				})
				ran.add(tx, "outer")
				over = tx
				return l.push(tx, 1)
			})
		})
		require.Equal(t, hookLog{"commit inner", "commit outer"}, ran)
		require.Equal(t, []int64{2, 1}, l.values())
		require.Panics(t, func() { over.OnAbort(func() {}) })
	})
}

// unsyncable is a file on a disk that has failed.
type unsyncable struct{ media.File }

func (unsyncable) Sync() error { return syscall.EIO }

func TestNoHookRunsIfTheOutcomeIsUnknown(t *testing.T) {
	rpcooltest.Start(t)
	pool := create(t, "p", pm.WithDurability(pm.DiskSync))
	l, m := root[list](t, pool), member.Of(pool)
	m.Redo = [2]media.File{unsyncable{m.Redo[0]}, unsyncable{m.Redo[1]}}
	var ran hookLog
	err := pool.Update(t.Context(), func(tx *pm.Tx) error { ran.add(tx, "1"); pm.Set(tx, &l.Count, 1); return nil })
	require.ErrorIs(t, err, pm.ErrStorage)
	require.Empty(t, ran)
}
