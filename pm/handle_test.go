package pm_test

import (
	"errors"
	"runtime"
	"runtime/debug"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool/rpcooltest"
)

func handleErr[T any](h pm.Handle[T]) error {
	_, err := h.Get()
	return err
}

func TestAHandleKnowsThatAnotherProcessReusedItsSlot(t *testing.T) {
	short.Skip(t, "processes")
	s := startDaemonSite(t)
	createPile(t, "pile", inMode(pm.ProcessCrash), 8, 8)
	writer, reader, other := open(t, "pile"), open(t, "pile", pm.ReadOnly()), puppetOn(t, "pile")
	p := root[pile](t, writer)
	top := p.Top
	handles := []pm.Handle[pileLayer]{sure(pm.NewHandle(writer, top)), sure(pm.NewHandle(reader, top))}
	neighbour := sure(pm.NewHandle(reader, &top.Below.Bytes))
	s.killAndRestart()

	require.Equal(t, errGiveUp, writer.Update(t.Context(), func(tx *pm.Tx) error {
		require.NoError(t, p.drop(tx))
		require.ErrorIs(t, handleErr(handles[0]), pm.ErrFreed)
		return errGiveUp
	}))
	for _, h := range handles {
		require.Same(t, top, sure(h.Get()))
	}
	other.do("drop")
	require.ErrorIs(t, handleErr(handles[1]), pm.ErrFreed)
	other.do("add", 8)
	require.Same(t, top, p.Top, "the slot is reused, for the same type")
	fresh := sure(pm.NewHandle(reader, top))
	for _, h := range handles {
		require.ErrorIs(t, handleErr(h), pm.ErrFreed)
	}
	require.Same(t, top, sure(fresh.Get()))
	require.Same(t, &top.Below.Bytes, sure(neighbour.Get()))

	require.NoError(t, reader.Close())
	require.ErrorIs(t, writer.View(t.Context(), func() error { return handleErr(fresh) }), pm.ErrClosed)
	require.NoError(t, writer.Close())
	require.ErrorIs(t, handleErr(handles[0]), pm.ErrClosed)
}

func TestAHandleOfANewObjectFollowsItsTransaction(t *testing.T) {
	rpcooltest.Start(t)
	pool := create(t, "p")
	var handles []pm.Handle[node]
	for _, result := range []error{errGiveUp, nil} {
		require.Equal(t, result, pool.UpdateParallel(t.Context(), func(tx *pm.Tx) error {
			h := sure(pm.NewHandle(pool, sure(heap.New[node](tx))))
			handles = append(handles, h)
			require.NoError(t, handleErr(h))
			return result
		}))
	}
	require.ErrorIs(t, handleErr(handles[0]), pm.ErrFreed)
	require.NoError(t, handleErr(handles[1]))

	require.ErrorIs(t, handleErr(pm.Handle[node]{}), pm.ErrBadPointer)
	for _, p := range []*node{nil, new(node)} {
		_, err := pm.NewHandle(pool, p)
		require.ErrorIs(t, err, pm.ErrBadPointer)
	}
	err := pool.Update(t.Context(), func(tx *pm.Tx) error { _, err := heap.Clone(tx, &handles[1]); return err })
	require.ErrorIs(t, err, heap.ErrUnshareable)
}

func TestHandlesAreLimitedAndGiveTheirRoomBack(t *testing.T) {
	short.Skip(t, "sizes")
	rpcooltest.Start(t)
	pool := create(t, "p", pm.WithMaxSize(8<<20))
	update(t, pool, func(tx *pm.Tx) (err error) {
		var handles []pm.Handle[int64]
		for one := sure(heap.New[int64](tx)); len(handles) < 10_000; {
			handles = append(handles, sure(pm.NewHandle(pool, one)))
		}
		var last *int64
		for handles = nil; err == nil; {
			var h pm.Handle[int64]
			last = sure(heap.New[int64](tx))
			h, err = pm.NewHandle(pool, last)
			handles = append(handles, h)
		}
		require.ErrorIs(t, err, pm.ErrLimit)
		require.InDelta(t, 7800, len(handles), 400)
		awaitSuccess(t, func() error { runtime.GC(); _, err := pm.NewHandle(pool, last); return err })
		return nil
	})
}

type cached struct {
	Stored int64
	Seen   pm.Volatile[map[string]int]
	Guard  pm.Volatile[sync.Mutex]
}

func TestAVolatileLastsWhileItsPoolIsOpen(t *testing.T) {
	rpcooltest.Start(t)
	first := create(t, "p", pm.Debug())
	c := root[cached](t, first)
	*c.Seen.Get() = map[string]int{}
	reader := open(t, "p", pm.ReadOnly())
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for range 200 {
				c.Guard.Get().Lock()
				(*c.Seen.Get())["n"]++
				c.Guard.Get().Unlock()
			}
		})
	}
	update(t, first, doNothing)
	require.NoError(t, first.Close())
	wg.Wait()
	require.Equal(t, 800, (*c.Seen.Get())["n"])

	c.Guard.Get().Lock()
	require.NoError(t, reader.Close())
	open(t, "p", pm.ReadOnly())
	require.Nil(t, *c.Seen.Get())
	require.True(t, c.Guard.Get().TryLock())
}

func TestAVolatileDoesNotPassToAnotherObject(t *testing.T) {
	rpcooltest.Start(t)
	pool := create(t, "p")
	type counter struct{ N pm.Volatile[int] }
	addresses := map[*counter]bool{}
	const rounds = 1200
	update(t, pool, func(tx *pm.Tx) error {
		kept := sure(heap.New[counter](tx))
		for i := range rounds {
			c := sure(heap.New[counter](tx))
			require.Equal(t, []int{0, i}, []int{*c.N.Get(), *kept.N.Get()})
			*c.N.Get()++
			*kept.N.Get()++
			if addresses[c] = true; i%2 == 0 {
				require.NoError(t, heap.Free(tx, c))
			}
		}
		return nil
	})
	require.Len(t, addresses, rounds/2)
	err := pool.Update(t.Context(), func(*pm.Tx) error { new(counter).N.Get(); return errors.New("not reached") })
	require.ErrorIs(t, err, pm.ErrBadPointer)
}

// Go may not collect for a long time, and what it has not collected must not fill the table.
func TestHandlesAndVolatilesThatAreGoneTakeNoRoom(t *testing.T) {
	rpcooltest.Start(t)
	pool := create(t, "p", pm.WithMaxSize(8<<20))
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	update(t, pool, func(tx *pm.Tx) error {
		var kept []pm.Handle[cached]
		for range 10_000 { // one slot, again and again
			c := sure(heap.New[cached](tx))
			c.Seen.Get()
			if kept = append(kept, sure(pm.NewHandle(pool, c))); len(kept) > 1 {
				require.ErrorIs(t, handleErr(kept[0]), pm.ErrFreed, "though the new one has its entry")
			}
			require.NoError(t, heap.Free(tx, c))
		}
		first := sure(pm.NewHandle(pool, sure(heap.New[int64](tx))))
		for range 10_000 { // many slots, and no handle is kept
			sure(pm.NewHandle(pool, sure(heap.New[int64](tx))))
		}
		return handleErr(first)
	})
}

func TestVolatilesRecoverFromTheirLimit(t *testing.T) {
	rpcooltest.Start(t)
	pool := create(t, "p", pm.WithMaxSize(8<<20))
	fill := func(n int) error {
		return pool.Update(t.Context(), func(tx *pm.Tx) error {
			for range n {
				sure(heap.New[cached](tx)).Seen.Get()
			}
			return nil
		})
	}
	kept := root[cached](t, pool)
	*kept.Seen.Get() = map[string]int{}
	require.ErrorIs(t, fill(10_000), pm.ErrLimit)
	require.NoError(t, fill(5000))
	require.NotNil(t, *kept.Seen.Get())
}

func TestReadersCannotUseUpAWritersVolatiles(t *testing.T) {
	short.Skip(t, "sizes")
	rpcooltest.Start(t)
	writer := create(t, "p", pm.WithMaxSize(8<<20))
	reader := open(t, "p", pm.ReadOnly())
	var objects []*cached
	update(t, writer, func(tx *pm.Tx) error {
		for range 9000 {
			objects = append(objects, sure(heap.New[cached](tx)))
		}
		return nil
	})
	var handles []pm.Handle[cached]
	for _, c := range objects {
		h, err := pm.NewHandle(reader, c)
		if err != nil {
			require.ErrorIs(t, err, pm.ErrLimit)
			break
		}
		handles = append(handles, h)
	}
	update(t, writer, func(*pm.Tx) error {
		for _, c := range objects[len(handles):] {
			c.Seen.Get()
		}
		return nil
	})
	runtime.KeepAlive(handles)
}
