package pm_test

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool/rpcooltest"
)

type link struct {
	Value int64
	Next  pm.Shared[link]
	Back  pm.Weak[link]
}

type owners struct {
	Owners [8]pm.Shared[link]
	Weak   pm.Weak[link]
}

// sure is for calls whose errors also fail their transaction.
func sure[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// newOwners returns a root whose first n owners, and whose Weak, share one link.
func newOwners(t *testing.T, pool *pm.Pool, n int) *owners {
	o := root[owners](t, pool)
	update(t, pool, func(tx *pm.Tx) error {
		pm.Edit(tx, o).Owners[0] = sure(pm.NewShared(tx, link{Value: 7}))
		for i := 1; i < n; i++ {
			o.Owners[i] = sure(o.Owners[0].Clone(tx))
		}
		o.Weak = sure(o.Owners[0].Weak(tx))
		return nil
	})
	return o
}

func TestTheLastReleaseFreesASharedValue(t *testing.T) {
	eachMode(t, func(t *testing.T, pool *pm.Pool) {
		o := newOwners(t, pool, 2)
		require.Equal(t, errGiveUp, pool.Update(t.Context(), func(tx *pm.Tx) error {
			require.NoError(t, errors.Join(o.Owners[0].Release(tx), o.Owners[1].Release(tx)))
			require.Nil(t, o.Weak.Get())
			return errGiveUp
		}))
		pool = reopen(t, pool)
		require.Equal(t, 2, o.Owners[0].Count())

		update(t, pool, o.Owners[0].Release)
		require.Nil(t, o.Owners[0].Get())
		require.EqualValues(t, 7, o.Weak.Get().Value)
		update(t, pool, func(tx *pm.Tx) error {
			pm.Set(tx, &o.Owners[2], sure(o.Weak.Upgrade(tx)))
			return o.Owners[1].Release(tx)
		})
		require.EqualValues(t, 3, stats(t, pool).Objects)

		update(t, pool, o.Owners[2].Release)
		require.EqualValues(t, 2, stats(t, pool).Objects, "the counts outlive the value")
		update(t, pool, func(tx *pm.Tx) error {
			require.Zero(t, sure(o.Weak.Upgrade(tx)))
			require.Zero(t, sure(o.Owners[7].Clone(tx)))
			another := sure(o.Weak.Clone(tx))
			return errors.Join(o.Weak.Release(tx), another.Release(tx), o.Owners[7].Release(tx))
		})
		require.EqualValues(t, 1, stats(t, pool).Objects)
	})
}

func TestALongChainIsReleasedWithoutRecursion(t *testing.T) {
	short.Skip(t, "sizes")
	rpcooltest.Start(t)
	pool := create(t, "p", pm.WithDurability(pm.ProcessCrash))
	head := &root[owners](t, pool).Owners[0]
	defer debug.SetMaxStack(debug.SetMaxStack(1 << 20))
	for _, release := range []func(*pm.Tx) error{head.Release, head.ReleaseAll} {
		update(t, pool, func(tx *pm.Tx) error {
			for range 20_000 {
				*pm.Edit(tx, head) = sure(pm.NewShared(tx, link{Next: *head}))
				if next := head.Get().Next.Get(); next != nil {
					next.Back = sure(head.Weak(tx))
				}
			}
			return nil
		})
		require.NoError(t, pool.UpdateParallel(t.Context(), release))
		require.EqualValues(t, 1, stats(t, pool).Objects)
	}
}

func TestMisusedCountsFailTheTransaction(t *testing.T) {
	short.Skip(t, "one goroutine")
	rpcooltest.Start(t)
	pool, other := create(t, "p"), create(t, "other")
	o := newOwners(t, pool, 2)
	for name, misuse := range map[string]func(*pm.Tx){
		"one reference twice": func(tx *pm.Tx) { _, _ = o.Owners[0].Release(tx), o.Owners[0].Release(tx) },
		"a plain copy": func(tx *pm.Tx) {
			plain := o.Owners[0]
			_, _ = plain.Release(tx), o.Owners[0].Release(tx)
		},
		"a copy of a weak one": func(tx *pm.Tx) {
			plain := o.Weak
			_, _ = plain.Release(tx), o.Weak.Release(tx)
		},
		"a copy whose slot was reused": func(tx *pm.Tx) {
			s := sure(pm.NewShared(tx, link{}))
			plain := s
			require.NoError(t, s.Release(tx))
			s = sure(pm.NewShared(tx, link{}))
			sure(s.Clone(tx))
			require.Nil(t, plain.Get())
			_, _ = plain.Clone(tx)
		},
	} {
		require.ErrorIs(t, pool.Update(t.Context(), func(tx *pm.Tx) error { misuse(tx); return nil }), pm.ErrFreed, name)
		require.Equal(t, 2, o.Owners[1].Count(), name)
	}
	err := other.Update(t.Context(), func(tx *pm.Tx) error { _, _ = o.Owners[0].Clone(tx); return nil })
	require.ErrorContains(t, err, "UpdateAll")

	detached := sure(heap.Detach(o))
	require.EqualValues(t, 7, detached.Owners[0].Get().Value)
	require.NotSame(t, o.Owners[0].Get(), detached.Owners[0].Get())
	require.ErrorIs(t, pool.Update(t.Context(), detached.Owners[0].Release), pm.ErrBadPointer)

	// A copy in another pool has counts of its own.
	update(t, other, func(tx *pm.Tx) error { return heap.FreeAll(tx, sure(heap.Clone(tx, o))) })
	require.Zero(t, stats(t, other).Objects)
	require.Equal(t, 2, o.Owners[0].Count())
}

type essay struct {
	Title string
	Cites heap.Vector[pm.Shared[essay]]
}

func TestFreeAllReleasesWhatContainersHold(t *testing.T) {
	short.Skip(t, "one goroutine")
	rpcooltest.Start(t)
	pool := create(t, "p", pm.Debug())
	r := root[struct {
		ByName heap.Map[string, pm.Shared[essay]]
		Kept   pm.Shared[essay]
	}](t, pool)
	update(t, pool, func(tx *pm.Tx) error {
		pm.Set(tx, &r.Kept, sure(pm.NewShared(tx, essay{Title: "kept"})))
		for i := range 20 {
			s := sure(pm.NewShared(tx, essay{Title: "citing"}))
			require.NoError(t, errors.Join(s.Get().Cites.Append(tx, sure(r.Kept.Clone(tx))), r.ByName.Put(tx, fmt.Sprint(i), s)))
		}
		return nil
	})
	require.Equal(t, 21, r.Kept.Count())
	update(t, pool, func(tx *pm.Tx) error {
		s, _ := r.ByName.Get("3")
		sure(r.ByName.Delete(tx, "3"))
		return s.ReleaseAll(tx)
	})
	require.Equal(t, 20, r.Kept.Count())
	update(t, pool, func(tx *pm.Tx) error {
		old := r.ByName
		pm.Set(tx, &r.ByName, heap.Map[string, pm.Shared[essay]]{})
		return heap.FreeAll(tx, &old)
	})
	require.Equal(t, 1, r.Kept.Count())
	require.Equal(t, "kept", r.Kept.Get().Title)
	update(t, pool, r.Kept.ReleaseAll)
	require.EqualValues(t, 1, stats(t, pool).Objects)
}

// flip fills an owner from the Weak, or releases it. Nobody else uses that owner.
func (o *owners) flip(ctx context.Context, pool *pm.Pool, i int, result error) error {
	return pool.UpdateParallel(ctx, func(tx *pm.Tx) (err error) {
		if o.Owners[i].Get() != nil {
			err = o.Owners[i].Release(tx)
		} else {
			*pm.Edit(tx, &o.Owners[i]), err = o.Weak.Upgrade(tx)
		}
		if err != nil {
			return err
		}
		time.Sleep(20 * time.Microsecond) // for another to come between the change and its end
		return result
	})
}

func init() {
	childRoles["flipper"] = func(ctx context.Context, args []string) error {
		pool := sure(pm.Open(ctx, args[0]))
		o := sure(pm.Root[owners](pool, "main"))
		for n := 0; ; n++ {
			if err := o.flip(ctx, pool, 1, nil); err != nil {
				return err
			}
			if n == 20 {
				tellParent(nil)
			}
		}
	}
}

func TestCountsSurviveParallelWritersAndKills(t *testing.T) {
	short.Skip(t, "processes")
	eachMode(t, func(t *testing.T, pool *pm.Pool) {
		o, ctx := newOwners(t, pool, 1), patiently(t)
		var wg sync.WaitGroup
		for i := 2; i < 6; i++ {
			wg.Go(func() {
				for n := range 40 {
					result := []error{nil, errGiveUp}[n%2]
					if err := o.flip(ctx, pool, i, result); !errors.Is(err, result) {
						t.Error(err)
					}
				}
			})
		}
		for range 3 {
			c := spawnChild(t, nil, "flipper", pool.Name())
			require.NoError(t, c.answer())
			c.kill()
		}
		wg.Wait()
		update(t, pool, func(tx *pm.Tx) error {
			old := *o
			pm.Set(tx, o, owners{})
			return heap.FreeAll(tx, &old)
		})
		require.EqualValues(t, 1, stats(t, pool).Objects)
	})
}

// Pools hold these schemas: a change needs new field names, and a way to read the old.
func TestTheStoredFormsAreFixed(t *testing.T) {
	var fields []string
	for _, p := range sure(layout.For[struct {
		S pm.Shared[int8]
		W pm.Weak[int8]
		V pm.Volatile[func()]
	}]()).Schema()[4:] {
		fields = append(fields, p.Field+" "+p.Shape)
	}
	require.Equal(t, []string{
		"sharedV1 *struct#5", "id uint64", "ticket uint64", "weakV1 *struct#5", "id uint64", "ticket uint64", "_ uint64",
		"counts struct#6", "value *int8", "ID uint64", "Strong struct#7", "Weak struct#7", "N int64", "Tickets uint64",
	}, fields)
}

func TestCloneKeepsTheArrayOfAnEmptySlice(t *testing.T) {
	short.Skip(t, "one goroutine")
	rpcooltest.Start(t)
	pool := create(t, "p")
	type roomy struct {
		Items []int64
		Own   *[]int64 // it makes the source overlap itself
	}
	for _, overlap := range []bool{false, true} {
		var copied *roomy
		update(t, pool, func(tx *pm.Tx) (err error) {
			source := &roomy{Items: sure(heap.Slice[int64](tx, 8))[:0]}
			if overlap {
				source.Own = &source.Items
			}
			copied, err = heap.Clone(tx, source)
			return err
		})
		require.Equal(t, []int{0, 8}, []int{len(copied.Items), cap(copied.Items)})
		require.Zero(t, cap(sure(heap.Detach(copied)).Items))
		update(t, pool, func(tx *pm.Tx) error { return heap.FreeAll(tx, copied) })
		require.Zero(t, stats(t, pool).Objects)
	}
}
