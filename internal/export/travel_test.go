package export_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"runtime"
	"strings"
	"sync"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool/rpcooltest"
)

func TestCopyOpensBesideItsOriginal(t *testing.T) {
	short.Skip(t, "sizes")
	rpcooltest.Start(t)
	for _, d := range []pm.Durability{pm.DiskSync, pm.ProcessCrash, pm.ForcedCacheFlush} {
		t.Run(d.String(), func(t *testing.T) {
			name := d.String()
			pool, w := newWorld(t, name, 600_000, pm.WithDurability(d), pm.SelfContained())
			first := address(w.Ring)
			require.NoError(t, pm.Clone(t.Context(), pool, name+"/copy", pm.WithMode(0o640)))
			before := status(t)[name+"/copy"]
			require.True(t, before.Relocating, "the rewriting waits for an opener")
			require.Equal(t, name, before.Durability)
			require.EqualValues(t, 0o640, before.Perm)
			require.NotEqual(t, status(t)[name].UUID, before.UUID)

			copied := open(t, name+"/copy", pm.SelfContained())
			require.False(t, status(t)[name+"/copy"].Relocating)
			c := root[world](copied)
			update(t, copied, func(tx *pm.Tx) error { return c.Map.Put(tx, "new", c.Ring) })
			require.Equal(t, []int{200, 201}, []int{w.Map.Len(), c.Map.Len()})
			w.check(t, first)
			require.NoError(t, errors.Join(pool.Close(), pm.Remove(t.Context(), name), copied.Close()))
			root[world](open(t, name+"/copy")).check(t, first)
		})
	}
}

func TestImportKeepsFreeAddresses(t *testing.T) {
	short.Skip(t, "one goroutine")
	rpcooltest.Start(t)
	pool, w := newWorld(t, "old", 10)
	first, file := address(w.Ring), exported(t, pool)
	require.NoError(t, pool.Close())

	rpcooltest.Start(t) // another cluster, whose own pools would be elsewhere
	require.NoError(t, pm.Import(t.Context(), iotest.HalfReader(bytes.NewReader(file)), "new"))
	require.False(t, status(t)["new"].Relocating)
	w = root[world](open(t, "new"))
	require.Equal(t, first, address(w.Ring))
	w.check(t, first)
}

func TestPoolsThatPointToEachOther(t *testing.T) {
	short.Skip(t, "one goroutine")
	rpcooltest.Start(t)
	a, w := newWorld(t, "a", 300_000)
	b := open(t, "b", pm.Create())
	l := root[link](b)
	require.NoError(t, pm.UpdateAll(t.Context(), []*pm.Pool{a, b}, func(txs []*pm.Tx) error {
		pm.Set(txs[1], &l.To, must(heap.Clone(txs[1], &node{Name: "in b"})))
		l.To.Next = w.Ring
		pm.Set(txs[0], &w.Pointers[299_999], l.To) // in a sole object's second chunk
		return nil
	}))
	var partial bytes.Buffer
	err := pm.Export(t.Context(), &partial, a)
	require.ErrorIs(t, err, pm.ErrBadPointer)
	require.ErrorContains(t, err, `in the pool "a", points into the pool "b"`)
	require.ErrorContains(t, pm.Import(t.Context(), &partial, "x"), "cut short")
	require.ErrorContains(t, pm.Clone(t.Context(), b, "x"), `node.Next, at `)
	require.ErrorIs(t, pm.Export(t.Context(), io.Discard, a, a), pm.ErrBadName)
	require.ErrorIs(t, pm.Export(t.Context(), io.Discard), pm.ErrLimit)

	file := exported(t, a, b)
	with := func(opts ...pm.Option) error { return pm.Import(t.Context(), bytes.NewReader(file), "a2", opts...) }
	require.ErrorContains(t, with(), `also has the pool "b"`)
	require.ErrorIs(t, with(pm.WithName("b", "b2"), pm.WithName("c", "c2")), pm.ErrNotFound)
	require.ErrorIs(t, with(pm.WithName("b", "b")), pm.ErrNameTaken)
	require.ErrorIs(t, with(pm.WithName("b", "a2")), pm.ErrNameTaken)
	require.ErrorIs(t, with(pm.WithName("b", "../b")), pm.ErrBadName)
	require.ErrorContains(t, with(pm.WithName("b", "b2"), pm.SelfContained()), "self-contained")
	requireOnly(t, "a", "b")

	// The first must move, and the second can stay.
	inB := l.To
	update(t, a, func(tx *pm.Tx) error {
		pm.Set(tx, &w.Pointers[299_999], nil)
		return nil
	})
	require.NoError(t, errors.Join(b.Close(), pm.Remove(t.Context(), "b"), with(pm.WithName("b", "b2"))))
	l, w2 := root[link](open(t, "b2")), root[world](open(t, "a2"))
	require.True(t, l.To == inB && l.To.Next == w2.Ring && w2.Ring != w.Ring && w2.Pointers[299_999] == inB)
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(b []byte) (int, error) { return f(b) }

// bank's accounts are made anew by each transfer, and their balances add up to 0.
type bank struct {
	Accounts  []*account
	Transfers int64
}

type account struct {
	Balance int64
	Notes   []byte // each is the low byte of Balance
}

func (b *bank) transfer(tx *pm.Tx, rng *rand.Rand) error {
	for _, amount := range []int64{7, -7} {
		slot := &b.Accounts[rng.IntN(len(b.Accounts))]
		a := must(heap.New[account](tx))
		if a.Balance = amount; *slot != nil {
			a.Balance += (*slot).Balance
		}
		size := 1 + rng.IntN(100)
		if rng.IntN(20) == 0 {
			size = 1 + rng.IntN(3<<20)
		}
		a.Notes = must(heap.Slice[byte](tx, size))
		copy(a.Notes, bytes.Repeat([]byte{byte(a.Balance)}, size))
		if err := heap.FreeAll(tx, *slot); err != nil {
			return err
		}
		pm.Set(tx, slot, a)
	}
	pm.Set(tx, &b.Transfers, b.Transfers+1)
	if rng.IntN(4) == 0 {
		return errAbandoned
	}
	return nil
}

var errAbandoned = errors.New("abandoned")

func TestExportWhileWritersRun(t *testing.T) {
	rpcooltest.Start(t)
	pool := open(t, "bank", pm.Create(), pm.WithDurability(pm.ProcessCrash))
	b := root[bank](pool)
	update(t, pool, func(tx *pm.Tx) error {
		pm.Set(tx, &b.Accounts, must(heap.Slice[*account](tx, 100)))
		return nil
	})
	ctx, stop := context.WithCancel(t.Context())
	committed := make(chan int64)
	var writing sync.WaitGroup
	writing.Go(func() {
		for rng := rand.New(rand.NewPCG(1, 2)); ctx.Err() == nil; {
			if err := pool.Update(ctx, func(tx *pm.Tx) error { return b.transfer(tx, rng) }); err == nil {
				select {
				case committed <- b.Transfers:
				default:
				}
			} else if ctx.Err() == nil && !errors.Is(err, errAbandoned) {
				panic(err)
			}
		}
	})
	defer writing.Wait()
	defer stop()

	reader := open(t, "bank", pm.ReadOnly())
	for _, name := range []string{"one", "two", "three"} {
		var file bytes.Buffer
		before := <-committed
		// Each write waits for a commit, so this ends only if writers never wait for the file.
		require.NoError(t, pm.Export(t.Context(), writerFunc(func(p []byte) (int, error) {
			<-committed
			return file.Write(p)
		}), reader))
		require.NoError(t, pm.Import(t.Context(), &file, name, pm.WithDurability(pm.ProcessCrash)))
		copied := open(t, name)
		got, sum := root[bank](copied), int64(0)
		require.Greater(t, got.Transfers, before)
		objects := int64(2)
		for _, a := range got.Accounts {
			if a != nil {
				sum, objects = sum+a.Balance, objects+2
				require.Equal(t, len(a.Notes), bytes.Count(a.Notes, []byte{byte(a.Balance)}))
			}
		}
		require.Equal(t, []int64{0, objects}, []int64{sum, must(copied.Stats(t.Context())).Objects})
	}
}

func TestFreedDataStaysHome(t *testing.T) {
	short.Skip(t, "one goroutine")
	rpcooltest.Start(t)
	pool := open(t, "p", pm.Create())
	var kept, freed []*byte
	fill := func(tx *pm.Tx, text string, size int) *byte {
		b := must(heap.Slice[byte](tx, size))
		copy(b, strings.Repeat(text, size/len(text)))
		return &b[0]
	}
	update(t, pool, func(tx *pm.Tx) error {
		for _, size := range []int{64, 5000, 100_000, 3 << 20} {
			freed, kept = append(freed, fill(tx, "a secret", size)), append(kept, fill(tx, "no worry", size))
		}
		return nil
	})
	require.Contains(t, string(exported(t, pool)), "a secret")
	update(t, pool, func(tx *pm.Tx) (err error) {
		for _, p := range freed {
			err = errors.Join(err, heap.Free(tx, p))
		}
		return err
	})
	file := exported(t, pool)
	require.Zero(t, bytes.Count(file, []byte("a secret")))
	require.GreaterOrEqual(t, bytes.Count(file, []byte("no worry")), 3<<20/8)
}

func TestExportTakesLittleMemory(t *testing.T) {
	short.Skip(t, "sizes")
	rpcooltest.Start(t)
	pool := open(t, "p", pm.Create(), pm.WithDurability(pm.ProcessCrash))
	update(t, pool, func(tx *pm.Tx) error {
		b := must(heap.Slice[byte](tx, 64<<20))
		for i := 0; i < len(b); i += 4096 {
			b[i] = 1
		}
		return nil
	})
	var before, after runtime.MemStats
	var size int
	runtime.ReadMemStats(&before)
	require.NoError(t, pm.Export(t.Context(), writerFunc(func(b []byte) (int, error) {
		size += len(b)
		return len(b), nil
	}), pool))
	runtime.ReadMemStats(&after)
	require.Greater(t, size, 64<<20)
	require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(32<<20))
}

func TestDanglingPointersCanBeCleared(t *testing.T) {
	short.Skip(t, "one goroutine")
	rpcooltest.Start(t)
	pool, w := newWorld(t, "p", 10)
	update(t, pool, func(tx *pm.Tx) error { return heap.Free(tx, &w.Nodes[0]) })
	err := pm.Clone(t.Context(), pool, "copy")
	require.ErrorIs(t, err, pm.ErrDamaged)
	require.ErrorContains(t, err, "world.Nodes points to an object that was freed")
	require.NoError(t, errors.Join(pm.Clone(t.Context(), pool, "copy", pm.ClearBadPointers()), pool.Close()))
	w = root[world](open(t, "copy"))
	require.True(t, w.Nodes == nil && w.Middle == nil && w.Ring.Next.Name == "node 1")
}

func TestRefusalsLeaveNothing(t *testing.T) {
	rpcooltest.Start(t)
	pool, _ := newWorld(t, "p", 300_000)
	file, ctx := exported(t, pool), t.Context()
	from := func(b []byte, opts ...pm.Option) error { return pm.Import(ctx, bytes.NewReader(b), "new", opts...) }
	require.ErrorIs(t, from(file[:len(file)-1]), pm.ErrDamaged)
	require.ErrorIs(t, from(file, pm.WithMaxSize(4<<20)), pm.ErrLimit)
	unread := bytes.NewReader(file)
	require.ErrorIs(t, pm.Import(ctx, unread, "new", pm.WithMaxSize(1<<10)), pm.ErrLimit)
	require.Greater(t, unread.Len(), 1<<20, "it stops reading")
	require.ErrorIs(t, from(file, pm.InPod()), pm.ErrUnsupported)
	require.ErrorIs(t, from(file, pm.WithMode(0o777)), pm.ErrLimit)
	require.ErrorIs(t, pm.Import(ctx, io.MultiReader(bytes.NewReader(file[:1<<20]), iotest.ErrReader(errAbandoned)), "new"), errAbandoned)
	require.ErrorIs(t, pm.Clone(ctx, pool, "p"), pm.ErrNameTaken)
	require.ErrorIs(t, pool.Update(ctx, func(*pm.Tx) error { return pm.Clone(ctx, pool, "new") }), pm.ErrUnsupported)
	require.ErrorIs(t, pm.Export(ctx, writerFunc(func(b []byte) (int, error) {
		if len(b) > 1000 {
			return 0, errAbandoned
		}
		return len(b), nil
	}), pool), errAbandoned)

	short, cancel := context.WithCancel(ctx)
	defer cancel()
	during := func(act func()) io.Reader { // it acts once the import has begun
		return io.MultiReader(bytes.NewReader(file[:1000]), io.TeeReader(bytes.NewReader(file[1000:]), writerFunc(func(b []byte) (int, error) {
			act()
			return len(b), nil
		})))
	}
	require.ErrorIs(t, pm.Import(short, during(cancel), "new"), context.Canceled)
	requireOnly(t, "p")

	require.ErrorIs(t, pm.Import(ctx, during(sync.OnceFunc(func() { open(t, "new", pm.Create()) })), "new"), pm.ErrNameTaken)
	requireOnly(t, "p", "new")

	require.NoError(t, pool.View(ctx, func() error { return pm.Clone(ctx, pool, "viewed") }))
	require.EqualValues(t, 16<<30, status(t)["viewed"].Address-status(t)["p"].Address, "the failures kept no addresses")
	require.NoError(t, pool.Close())
	require.ErrorIs(t, pm.Export(ctx, io.Discard, pool), pm.ErrClosed)
}
