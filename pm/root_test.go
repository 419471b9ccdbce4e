package pm_test

import (
	"errors"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool/rpcooltest"
)

func TestRootsAreNamedAndTyped(t *testing.T) {
	short.Skip(t, "one goroutine")
	rpcooltest.Start(t)
	pool := create(t, "p")
	reader := open(t, "p", pm.ReadOnly())
	_, err := pm.Root[list](reader, "main")
	require.ErrorIs(t, err, pm.ErrNotFound)
	require.Same(t, root[list](t, pool), root[list](t, reader))

	require.ErrorContains(t, pool.Update(t.Context(), func(tx *pm.Tx) error { pm.Edit(tx, root[list](t, pool).Head); return nil }), "nil pointer")

	other, err := pm.Root[[1 << 16]*node](pool, "../é \n")
	require.NoError(t, err)
	update(t, pool, func(tx *pm.Tx) (err error) {
		*pm.Edit(tx, &other[9999]), err = heap.New[node](tx)
		return err
	})
	require.ErrorContains(t, pool.Update(t.Context(), func(tx *pm.Tx) error { pm.Set(tx, &other[7], new(node)); return nil }), "Go memory")

	type node struct {
		Value int32
		Name  string
		Tags  []string
		Next  *node
	}
	type changed struct {
		Count int64
		Head  *node
		Blob  []byte
	}
	_, err = pm.Root[changed](reader, "main")
	require.ErrorIs(t, err, pm.ErrTypeMismatch)
	require.ErrorContains(t, err, "node.Value is int32 here and int64 there")

	_, err = pm.Root[list](pool, "")
	require.ErrorIs(t, err, pm.ErrBadName)
	_, err = pm.Root[map[int]int](pool, "map")
	require.ErrorIs(t, err, heap.ErrUnshareable)

	require.ErrorIs(t, pool.Update(t.Context(), func(*pm.Tx) error {
		first, _ := pm.Root[int](pool, "undone")
		second, _ := pm.Root[int](pool, "undone")
		require.Same(t, first, second)
		return errGiveUp
	}), errGiveUp)
	_, err = pm.Root[int](reader, "undone")
	require.ErrorIs(t, err, pm.ErrNotFound)
}

func TestMigrate(t *testing.T) {
	short.Skip(t, "one goroutine")
	type labelled struct {
		Label string
		Head  *node
	}
	eachMode(t, func(t *testing.T, pool *pm.Pool) {
		ctx, l := t.Context(), root[list](t, pool)
		update(t, pool, func(tx *pm.Tx) error { return l.push(tx, 7) })
		objects, head := stats(t, pool).Objects, l.Head

		_, err := pm.Migrate(ctx, pool, "main", func(*pm.Tx, *list) (*labelled, error) { return nil, errGiveUp })
		require.ErrorIs(t, err, errGiveUp)
		_, err = pm.Migrate(ctx, pool, "main", func(*pm.Tx, *list) (*labelled, error) { return nil, nil })
		require.ErrorIs(t, err, pm.ErrBadPointer)
		_, err = pm.Migrate(ctx, pool, "main", func(*pm.Tx, *int) (*labelled, error) { return nil, errGiveUp })
		require.ErrorIs(t, err, pm.ErrTypeMismatch)
		require.Same(t, l, root[list](t, pool))

		runs := 0
		for range 2 {
			got, err := pm.Migrate(ctx, pool, "main", func(_ *pm.Tx, old *list) (*labelled, error) {
				runs++
				return &labelled{"new", old.Head}, nil
			})
			require.NoError(t, err)
			require.Equal(t, "new", got.Label)
			require.Same(t, head, got.Head)
			pool = reopen(t, pool)
		}
		require.Equal(t, 1, runs)
		require.Equal(t, objects+1, stats(t, pool).Objects)
	})
}

func TestARootCannotBeFreed(t *testing.T) {
	short.Skip(t, "one goroutine")
	eachMode(t, func(t *testing.T, pool *pm.Pool) {
		ctx, l, second := t.Context(), root[list](t, pool), open(t, pool.Name())
		refuse := func(name string, err error) {
			t.Helper()
			require.ErrorIs(t, err, pm.ErrBadPointer)
			require.ErrorContains(t, err, "the root "+strconv.Quote(name))
		}
		update(t, pool, func(tx *pm.Tx) error { return errors.Join(l.push(tx, 1), l.push(tx, 2)) })
		update(t, pool, func(tx *pm.Tx) error {
			old := l.Head
			pm.Set(tx, &l.Head, old.Next)
			return heap.Free(tx, old)
		})
		refuse("main", pool.Update(ctx, func(tx *pm.Tx) error { return heap.Free(tx, l) }))
		refuse("main", pool.UpdateParallel(ctx, func(tx *pm.Tx) error { return heap.FreeAll(tx, l) }))

		later := sure(pm.Root[node](second, "later"))
		refuse("later", pool.Update(ctx, func(tx *pm.Tx) error { return heap.Free(tx, later) }))
		refuse("new", pool.Update(ctx, func(tx *pm.Tx) error { return heap.Free(tx, sure(pm.Root[node](pool, "new"))) }))
		other := create(t, pool.Name()+"-other", pm.WithDurability(pool.Durability()))
		refuse("main", pm.UpdateAll(ctx, []*pm.Pool{pool, other}, func(txs []*pm.Tx) error {
			sure(heap.New[node](txs[1]))
			return heap.Free(txs[0], l)
		}))
		require.Same(t, l, root[list](t, pool))
		require.NoError(t, pool.Check(ctx))
	})
}

func TestFindingARootDoesNotReadTheOthersAgain(t *testing.T) {
	short.Skip(t, "one goroutine")
	rpcooltest.Start(t)
	pool := create(t, "p", pm.WithDurability(pm.ProcessCrash))
	first := root[list](t, pool)
	find := func() { require.Same(t, first, root[list](t, pool)) }
	alone := testing.AllocsPerRun(10, find)
	for i := range 200 {
		_, err := pm.Root[list](pool, strconv.Itoa(i))
		require.NoError(t, err)
	}
	require.Less(t, testing.AllocsPerRun(10, find), alone+100)
}
