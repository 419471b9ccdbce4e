package pm_test

import (
	"bytes"
	"context"
	"errors"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool/rpcooltest"
)

type node struct {
	Value int64
	Name  string
	Tags  []string
	Next  *node
}

type list struct {
	Count int64
	Head  *node
	Blob  []byte
}

var errGiveUp = errors.New("give up")

// eachMode runs a test on a new pool in each durability that needs no hardware.
func eachMode(t *testing.T, test func(t *testing.T, pool *pm.Pool)) {
	rpcooltest.Start(t)
	for _, d := range []pm.Durability{pm.DiskSync, pm.ProcessCrash, pm.ForcedCacheFlush} {
		t.Run(d.String(), func(t *testing.T) { test(t, create(t, d.String(), pm.WithDurability(d))) })
	}
}

// create makes a pool, which must pass the full check when the test ends.
func create(t *testing.T, name string, opts ...pm.Option) *pm.Pool {
	t.Helper()
	pool, err := pm.Open(t.Context(), name, append(opts, pm.Create())...)
	if errors.Is(err, pm.ErrUnsupported) {
		proctest.Lacks(t, "set TMPDIR to a directory on a disk: %v", err)
	}
	require.NoError(t, err)
	t.Cleanup(func() {
		require.NoError(t, pool.Close())
		stored, err := pm.Open(context.Background(), name, pm.ReadOnly())
		require.NoError(t, err)
		require.NoError(t, errors.Join(stored.Check(context.Background()), stored.Close()))
	})
	return pool
}

func open(t *testing.T, name string, opts ...pm.Option) *pm.Pool {
	t.Helper()
	pool, err := pm.Open(t.Context(), name, opts...)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, pool.Close()) })
	return pool
}

// reopen closes pool, so that what follows comes from its files.
func reopen(t *testing.T, pool *pm.Pool) *pm.Pool {
	t.Helper()
	require.NoError(t, pool.Close())
	return open(t, pool.Name())
}

func root[T any](t *testing.T, pool *pm.Pool) *T {
	t.Helper()
	r, err := pm.Root[T](pool, "main")
	require.NoError(t, err)
	return r
}

func update(t *testing.T, pool *pm.Pool, fn func(tx *pm.Tx) error) {
	t.Helper()
	require.NoError(t, pool.Update(t.Context(), fn))
}

func stats(t *testing.T, pool *pm.Pool) pm.Stats {
	t.Helper()
	st, err := pool.Stats(t.Context())
	require.NoError(t, err)
	return st
}

func (l *list) push(tx *pm.Tx, value int64) error {
	n, err := heap.Clone(tx, &node{Value: value, Name: "n", Tags: []string{"a", ""}, Next: l.Head})
	if err != nil {
		return err
	}
	pm.Set(tx, &l.Head, n)
	pm.Set(tx, &l.Count, l.Count+1)
	return nil
}

func (l *list) pop(tx *pm.Tx) error {
	n := l.Head
	pm.Edit(tx, l).Head, l.Count = n.Next, l.Count-1
	pm.Set(tx, &n.Next, nil)
	return heap.FreeAll(tx, n)
}

func (l *list) values() (values []int64) {
	for n := l.Head; n != nil; n = n.Next {
		values = append(values, n.Value)
	}
	return values
}

func TestCommitsLastAndFailuresDoNot(t *testing.T) {
	eachMode(t, func(t *testing.T, pool *pm.Pool) {
		l := root[list](t, pool)
		for i := range int64(3) {
			update(t, pool, func(tx *pm.Tx) error { return l.push(tx, i) })
		}
		before := stats(t, pool).Objects
		change := func(tx *pm.Tx) { require.NoError(t, errors.Join(l.pop(tx), l.push(tx, 8), l.push(tx, 9))) }

		require.ErrorIs(t, pool.Update(t.Context(), func(tx *pm.Tx) error { change(tx); return errGiveUp }), errGiveUp)
		require.PanicsWithValue(t, "mine", func() {
			_ = pool.Update(t.Context(), func(tx *pm.Tx) error { change(tx); panic("mine") })
		})
		exited := make(chan struct{})
		go func() {
			defer close(exited)
			_ = pool.Update(t.Context(), func(tx *pm.Tx) error { change(tx); runtime.Goexit(); return nil })
		}()
		<-exited
		require.Equal(t, []int64{2, 1, 0}, l.values())
		require.Equal(t, before, stats(t, pool).Objects)

		update(t, pool, l.pop)
		pool = reopen(t, pool)
		require.Same(t, l, root[list](t, pool))
		require.Equal(t, list{Count: 2, Head: &node{1, "n", []string{"a", ""}, &node{0, "n", []string{"a", ""}, nil}}}, *l)
	})
}

func TestGrowsAndGivesSpaceBack(t *testing.T) {
	short.Skip(t, "sizes")
	eachMode(t, func(t *testing.T, pool *pm.Pool) {
		l, reader := root[list](t, pool), open(t, pool.Name(), pm.ReadOnly())
		empty := stats(t, pool)
		for range 50 {
			update(t, pool, func(tx *pm.Tx) (err error) {
				for i := range int64(2000) {
					err = errors.Join(err, l.push(tx, i))
				}
				return err
			})
		}
		update(t, pool, func(tx *pm.Tx) (err error) {
			pm.Edit(tx, l).Blob, err = heap.Slice[byte](tx, 40<<20)
			return err
		})
		fill := func(tx *pm.Tx, b byte) { copy(pm.EditSlice(tx, l.Blob), bytes.Repeat([]byte{b}, len(l.Blob))) }
		update(t, pool, func(tx *pm.Tx) error { fill(tx, 7); return nil })
		require.ErrorIs(t, pool.Update(t.Context(), func(tx *pm.Tx) error { fill(tx, 8); return errGiveUp }), errGiveUp)
		require.Greater(t, stats(t, reader).PuddleBytes, int64(48<<20))
		require.NoError(t, reader.Close())

		pool = reopen(t, pool)
		require.Equal(t, 40<<20, bytes.Count(l.Blob, []byte{7}))
		require.Len(t, l.values(), 100_000)
		update(t, pool, func(tx *pm.Tx) error {
			old := *l
			pm.Set(tx, l, list{})
			return heap.FreeAll(tx, &old)
		})
		after := stats(t, pool)
		require.Equal(t, empty.Objects, after.Objects)
		require.LessOrEqual(t, after.PuddleBytes, empty.PuddleBytes+2<<20)
		require.Less(t, after.LogBytes, int64(80<<20))
	})
}

func TestSpareRoomGoesBackByItself(t *testing.T) {
	rpcooltest.Start(t)
	pool := create(t, "p")
	l, empty := root[list](t, pool), stats(t, pool).PuddleBytes
	update(t, pool, func(tx *pm.Tx) (err error) {
		pm.Edit(tx, l).Blob, err = heap.Slice[byte](tx, 8<<20)
		return err
	})
	update(t, pool, func(tx *pm.Tx) error {
		old := &l.Blob[0]
		pm.Set(tx, &l.Blob, nil)
		return heap.Free(tx, old)
	})
	require.Eventually(t, func() bool { return stats(t, pool).PuddleBytes == empty }, time.Minute, 50*time.Millisecond)
}

func TestATransactionReusesWhatItMadeAndFreed(t *testing.T) {
	short.Skip(t, "sizes")
	rpcooltest.Start(t)
	for _, d := range []pm.Durability{pm.DiskSync, pm.ProcessCrash, pm.ForcedCacheFlush} {
		pool := create(t, d.String(), pm.WithDurability(d), pm.WithMaxSize(16<<20))
		l := root[list](t, pool)
		churn := func(tx *pm.Tx, count, size int) (err error) {
			made := make([][]byte, count)
			for i := 0; i < count && err == nil; i++ {
				made[i], err = heap.Slice[byte](tx, size)
			}
			return errors.Join(err, l.push(tx, int64(size)), heap.FreeAll(tx, &made))
		}
		for _, result := range []error{errGiveUp, nil} {
			require.Equal(t, result, pool.Update(t.Context(), func(tx *pm.Tx) error {
				for i := range 200 {
					require.NoError(t, errors.Join(churn(tx, 500, 256), churn(tx, 3, (5+i)<<12)))
				}
				return result
			}))
		}
		require.Len(t, l.values(), 400)
		require.EqualValues(t, 1+4*400, stats(t, pool).Objects)
	}
}
