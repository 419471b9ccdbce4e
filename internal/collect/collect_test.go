package collect_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/collect"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/member"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool/rpcooltest"
)

type node struct {
	Value       int64
	Left, Right *node
}

type top struct {
	Head  *node
	Inner *int64
	Room  []*node
	Name  string
	Slots [4]*node
}

type testPool struct {
	*pm.Pool
	t    *testing.T
	root *top
}

func create(t *testing.T, name string, opts ...pm.Option) testPool {
	t.Helper()
	if opts == nil {
		opts = []pm.Option{pm.WithDurability(pm.ProcessCrash)}
	}
	pool, err := pm.Open(t.Context(), name, append(opts, pm.Create(), pm.WithMaxSize(64<<20))...)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, pool.Close()) })
	return testPool{pool, t, must(pm.Root[top](pool, "main"))}
}

func must[T any](v T, err error) T { return proctest.Must(v, err) }

func (p testPool) update(fn func(tx *pm.Tx)) {
	p.t.Helper()
	require.NoError(p.t, p.Update(p.t.Context(), func(tx *pm.Tx) error {
		fn(tx)
		return nil
	}))
}

// loose commits a node that nothing points to.
func (p testPool) loose(left *node) (n *node) {
	p.update(func(tx *pm.Tx) {
		n = must(heap.New[node](tx))
		n.Left = left
	})
	return n
}

func (p testPool) link(n *node) { p.update(func(tx *pm.Tx) { pm.Set(tx, &p.root.Head, n) }) }

func (p testPool) live(n *node) bool {
	m := member.Of(p.Pool)
	_, live := m.Locate(mem.Addr(n) - m.Base)
	return live
}

func (p testPool) run(opts collect.Options) (objects int, _ error) {
	r, err := collect.Run(p.t.Context(), member.Of(p.Pool), opts)
	total, _ := r.Garbage.Sum()
	return int(total.Objects), err
}

// collect returns how many objects it freed. The pool must be sound before each look, and at the end.
func (p testPool) collect(batch int, between func()) int {
	p.t.Helper()
	check := func() { require.NoError(p.t, p.Check(p.t.Context())) }
	n, err := p.run(collect.Stepped(collect.Options{}, batch, func() {
		if check(); between != nil {
			between()
		}
	}))
	require.NoError(p.t, err)
	check()
	return n
}

func TestWhatKeepsAnObject(t *testing.T) {
	rpcooltest.Start(t)
	p := create(t, "p")
	inner, hidden := p.loose(p.loose(nil)), p.loose(nil)
	p.update(func(tx *pm.Tx) {
		room := must(heap.Slice[*node](tx, 3))
		room[2] = hidden
		*pm.Edit(tx, p.root) = top{Inner: &inner.Value, Room: room[1:1], Name: must(heap.String(tx, "a name"))[2:]}
	})
	must(pm.Root[node](p.Pool, "second"))
	before := must(p.Stats(t.Context()))
	require.Zero(t, p.collect(0, nil))

	p.update(func(tx *pm.Tx) {
		a := must(heap.Clone(tx, &node{Left: &node{}, Right: inner}))
		a.Left.Left = a
		must(heap.Slice[byte](tx, 40<<20))
		must(heap.Slice[*node](tx, 5000))[4999] = a
	})
	n, err := p.run(collect.Options{DryRun: true})
	require.NoError(t, err)
	require.Equal(t, 4, n)
	require.Equal(t, before.Objects+4, must(p.Stats(t.Context())).Objects)
	require.Equal(t, 4, p.collect(0, nil))
	after := must(p.Stats(t.Context()))
	require.Equal(t, before.Objects, after.Objects)
	require.Equal(t, before.PuddleBytes, after.PuddleBytes, "the storage is given back")
}

func TestBatchesOfRandomGraphsLeaveNothingDangling(t *testing.T) {
	rpcooltest.Start(t)
	p := create(t, "p")
	split := 0
	for seed := range uint64(60) {
		rng := rand.New(rand.NewPCG(seed, 0))
		nodes := make([]*node, 1+rng.IntN(80))
		pick := func() *node {
			if rng.IntN(10) < int(seed%8) {
				return nil
			}
			return nodes[rng.IntN(len(nodes))]
		}
		p.update(func(tx *pm.Tx) {
			for i := range nodes {
				nodes[i] = must(heap.New[node](tx))
			}
			for _, n := range nodes {
				n.Left, n.Right = pick(), pick()
			}
			pm.Set(tx, &p.root.Head, pick())
		})
		reached := map[*node]bool{}
		var walk func(*node)
		walk = func(n *node) {
			if n != nil && !reached[n] {
				reached[n] = true
				walk(n.Left)
				walk(n.Right)
			}
		}
		walk(p.root.Head)
		looks := 0
		require.Equal(t, len(nodes)-len(reached), p.collect(1+rng.IntN(8), func() { looks++ }), "seed %d", seed)
		for _, n := range nodes {
			require.Equal(t, reached[n], p.live(n), "seed %d", seed)
		}
		split += min(looks/3, 1)
		p.link(nil)
		require.Equal(t, len(reached), p.collect(0, nil), "seed %d", seed)
	}
	require.Greater(t, split, 30)
}

func TestChangesDuringTheGrace(t *testing.T) {
	rpcooltest.Start(t)
	for name, change := range map[string]func(p testPool, n *node){
		"linked":                   func(p testPool, n *node) { p.link(n) },
		"linked from a new object": func(p testPool, n *node) { p.loose(n) },
		"linked from a new pool":   func(p testPool, n *node) { create(p.t, "new").link(n) },
		"made a root": func(p testPool, n *node) {
			must(pm.Migrate(p.t.Context(), p.Pool, "main", func(*pm.Tx, *top) (*node, error) { return n, nil }))
		},
		"freed, and others made": func(p testPool, n *node) {
			p.update(func(tx *pm.Tx) { require.NoError(p.t, heap.FreeAll(tx, n)) })
			p.update(func(tx *pm.Tx) {
				for range 1000 {
					must(heap.New[node](tx))
				}
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			p := create(t, fmt.Sprintf("p%x", name))
			n := p.loose(p.loose(nil))
			p.loose(nil)
			require.Equal(t, 1, p.collect(0, sync.OnceFunc(func() { change(p, n) })))
		})
	}
}

func TestLinkingBetweenBatches(t *testing.T) {
	rpcooltest.Start(t)
	p := create(t, "p")
	tail := p.loose(p.loose(nil))
	p.loose(p.loose(tail))
	looks := 0
	require.Equal(t, 2, p.collect(1, func() {
		if looks++; looks == 2 {
			p.link(tail)
		}
	}))
}

func TestTheGraceIsWaitedOut(t *testing.T) {
	rpcooltest.Start(t)
	p := create(t, "p")
	n := p.loose(nil)
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	_, err := p.Collect(ctx, pm.WithGrace(time.Hour))
	require.ErrorIs(t, err, context.DeadlineExceeded)
	require.True(t, p.live(n))
	require.Equal(t, ^uint64(0), member.Of(p.Pool).Gate.OldestHold())

	time.AfterFunc(50*time.Millisecond, func() { _ = p.Close() }) // the cleanup reports its error
	_, err = p.Collect(t.Context(), pm.WithGrace(time.Hour))
	require.ErrorIs(t, err, pm.ErrClosed)
}

func TestACallsHoldIsRespected(t *testing.T) {
	rpcooltest.Start(t)
	p := create(t, "p")
	n := p.loose(nil)
	p.update(func(tx *pm.Tx) { pm.Set(tx, &n.Value, 7) })
	m := member.Of(p.Pool)
	defer m.Release(must(m.Hold()))
	require.Equal(t, 1, p.collect(0, nil))
	for range 1000 {
		require.NotSame(t, n, p.loose(nil))
	}
	require.EqualValues(t, 7, n.Value)
}

func TestNeighbours(t *testing.T) {
	socket := rpcooltest.Start(t)
	below, p, above := create(t, "below"), create(t, "p"), create(t, "above")
	sealed := create(t, "sealed", pm.SelfContained())
	below.link(p.loose(p.loose(nil)))
	above.loose(p.loose(nil)) // what is garbage there may yet be linked
	require.NoError(t, below.Close())
	p.loose(nil)
	require.Equal(t, 1, p.collect(0, nil))

	p.loose(nil)
	busy := func(in testPool) (err error) {
		in.update(func(*pm.Tx) {
			var wg sync.WaitGroup
			wg.Go(func() { _, err = p.run(collect.Options{Patience: 300 * time.Millisecond}) })
			wg.Wait()
		})
		return err
	}
	err := busy(above)
	require.ErrorIs(t, err, context.DeadlineExceeded)
	require.ErrorContains(t, err, fmt.Sprintf(`"above": waiting for the pool's lock, which process %d holds`, os.Getpid()))
	require.NoError(t, busy(sealed))

	p.loose(nil)
	above.update(func(*pm.Tx) {
		_, err := p.run(collect.Options{})
		require.ErrorIs(t, err, pm.ErrUnsupported)
	})

	require.NoError(t, above.Close())
	require.NoError(t, sealed.Close())
	spoil := func(name string) {
		for _, st := range must(member.Of(p.Pool).Status(t.Context())).Pools {
			if st.Name == name {
				require.Contains(t, st.Directory, filepath.Dir(socket))
				require.NoError(t, os.Truncate(filepath.Join(st.Directory, "data"), 100))
			}
		}
	}
	spoil("sealed")
	require.Equal(t, 1, p.collect(0, nil))
	spoil("above")
	_, err = p.run(collect.Options{})
	require.ErrorIs(t, err, pm.ErrDamaged)
	require.ErrorContains(t, err, `the pool "above" may point into the pool "p"`)
	r, doubt, err := collect.Leaks(t.Context(), member.Of(p.Pool), collect.Options{})
	require.NoError(t, err)
	require.ErrorIs(t, doubt, pm.ErrDamaged)
	require.EqualValues(t, 3, r.Garbage["node"].Objects)
}

// Or a pointer could move from a pool that is yet to be read to one that was.
func TestNeighboursAreStillDuringALook(t *testing.T) {
	rpcooltest.Start(t)
	below, p, above := create(t, "below"), create(t, "p"), create(t, "above")
	p.update(func(tx *pm.Tx) { pm.Set(tx, &p.root.Room, must(heap.Slice[*node](tx, 1<<17))) }) // enough to report progress
	p.loose(nil)
	var later bool
	var writes []error
	opts := collect.Options{Progress: func(_, _ int64) {
		for _, in := range []testPool{below, above} {
			if later {
				ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
				var wg sync.WaitGroup
				wg.Go(func() { writes = append(writes, in.Update(ctx, func(*pm.Tx) error { return nil })) })
				wg.Wait()
				cancel()
			}
		}
	}}
	require.Equal(t, 1, must(p.run(collect.Stepped(opts, 0, func() { later = true }))))
	require.Len(t, writes, 2)
	for _, err := range writes {
		require.ErrorIs(t, err, context.DeadlineExceeded)
	}
}

func TestRefusals(t *testing.T) {
	rpcooltest.Start(t)
	p := create(t, "p")
	lost := p.loose(nil)
	_, err := p.Collect(t.Context(), pm.WithGrace(-1))
	require.ErrorIs(t, err, pm.ErrLimit)
	require.ErrorIs(t, p.View(t.Context(), func() error {
		_, err := p.run(collect.Options{})
		return err
	}), pm.ErrUnsupported)

	reader := must(pm.Open(t.Context(), "p", pm.ReadOnly()))
	defer func() { require.NoError(t, reader.Close()) }()
	_, err = reader.Collect(t.Context())
	require.ErrorIs(t, err, pm.ErrDenied)
	require.Equal(t, pm.Garbage{Objects: 1, Bytes: 24}, must(reader.Collect(t.Context(), pm.DryRun(), pm.WithGrace(0))))

	// A pointer that went wrong may have been the only way to an object.
	for _, wrong := range []uintptr{1 << 20, mem.Addr(lost) + 1, mem.Addr(lost) + 240} {
		*mem.At[uintptr](mem.Addr(&p.root.Head)) = wrong
		_, err = p.run(collect.Options{})
		require.ErrorIs(t, err, pm.ErrDamaged)
		require.ErrorContains(t, err, "top.Head")
		require.True(t, p.live(lost))
	}
	*mem.At[uintptr](mem.Addr(&p.root.Head)) = 0

	// One in garbage goes with it.
	p.loose(lost)
	p.update(func(tx *pm.Tx) { require.NoError(t, heap.Free(tx, lost)) })
	require.ErrorIs(t, p.Check(t.Context()), pm.ErrDamaged)
	require.Equal(t, 1, must(p.run(collect.Options{})))
	require.NoError(t, p.Check(t.Context()))
}
