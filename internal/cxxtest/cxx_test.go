package cxxtest

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gen/testdata/zoo"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/rpcooltest"
)

// world is a daemon with the pool and the channel "zoo". The pool is checked at the end.
type world struct {
	pool *pm.Pool
	root *zoo.Zoo
	sums atomic.Int64
}

func newWorld(t *testing.T) *world {
	needPrograms(t)
	rpcooltest.Start(t)
	w := new(world)
	var err error
	w.pool, err = pm.Open(t.Context(), "zoo", pm.Create())
	require.NoError(t, err)
	w.root, err = zoo.Root(w.pool)
	require.NoError(t, err)
	srv, err := rpcool.Listen(t.Context(), "zoo", rpcool.WithPool(w.pool))
	require.NoError(t, err)
	zoo.Sum.Handle(srv, func(_ *rpcool.Call, n *zoo.Node) (*int64, error) {
		var sum int64
		for w.sums.Add(1); n != nil; n = n.Next {
			sum += n.Value + int64(len(n.Name)+len(strings.Join(n.Tags, "")))
		}
		return &sum, nil
	})
	zoo.Fail.Handle(srv, func(_ *rpcool.Call, why *string) (*zoo.Empty, error) {
		if why == nil {
			panic("no reason")
		}
		return nil, rpcool.Errorf(77, "%s", *why)
	})
	zoo.Wait.Handle(srv, func(c *rpcool.Call, _ *zoo.Empty) (*zoo.Empty, error) {
		<-c.Context().Done()
		return nil, c.Context().Err()
	}, rpcool.Trusted)
	zoo.Echo.Handle(srv, func(_ *rpcool.Call, in []byte) ([]byte, error) { return in, nil }, rpcool.Sealed)
	var serving sync.WaitGroup
	serving.Go(func() { _ = srv.Serve(context.Background()) }) // the clients report a server that has gone
	t.Cleanup(func() {
		require.NoError(t, srv.Close())
		serving.Wait()
		require.NoError(t, w.pool.Check(context.Background()))
		require.NoError(t, w.pool.Close())
	})
	return w
}

func (w *world) objects(t *testing.T) int64 {
	st, err := w.pool.Stats(t.Context())
	require.NoError(t, err)
	return st.Objects
}

func TestExample(t *testing.T) {
	needPrograms(t)
	rpcooltest.Start(t)
	start(t, "banker")
	require.Equal(t, "opened ada\n", succeeds(t, "teller", "open", "ada", "100"))
	succeeds(t, "teller", "open", "bob", "5")
	require.Equal(t, "teller: \"ada\" has an account already\n", fails(t, "teller", "open", "ada", "1"))
	succeeds(t, "teller", "pay", "ada", "bob", "30")
	unchanged := func(t *testing.T) {
		require.Equal(t, "ada 70\nbob 35\nada paid bob 30\n", succeeds(t, "teller", "list"))
		require.Equal(t, "accounts 2, transfers 1, cents 105\n", succeeds(t, "teller", "audit"))
	}
	unchanged(t)
	t.Run("an exception rolls back", func(t *testing.T) {
		require.Equal(t, "teller: ada has too little\n", fails(t, "teller", "pay", "ada", "bob", "71"))
		require.Equal(t, "teller: eve has no account\n", fails(t, "teller", "pay", "ada", "eve", "1"))
		unchanged(t)
	})
	t.Run("the daemon rolls back a kill", func(t *testing.T) {
		start(t, "teller", "pay", "ada", "bob", "50", "--pause")()
		unchanged(t)
	})
}

func TestCXXReadsWhatGoWrote(t *testing.T) {
	w := newWorld(t)
	z := w.root
	require.NoError(t, w.pool.Update(t.Context(), func(tx *pm.Tx) error {
		pm.Edit(tx, z).Born = heap.TimeOf(time.Unix(1_700_000_000, 5).In(time.FixedZone("", 3600)))
		z.Numbers = zoo.Numbers{B: true, I: -1, R: '世', U64: math.MaxUint64, P: 9, F32: 1.5, C128: 2 + 3i}
		z.Shapes.Grid[1][2], z.Shapes.Gap.B, z.Shapes.Aligned.X, z.Names.EOF, z.Names.Größe = 12, 13, 14, 15, 16
		for i := range 500 {
			n := i * 7 % 500
			name := strings.Repeat("é", n%11) + fmt.Sprint(n)
			require.NoError(t, z.ByName.Put(tx, name, int64(n)))
			require.NoError(t, z.Sorted.Put(tx, name, int64(n)))
			require.NoError(t, z.ByKey.Put(tx, zoo.Key{Kind: int8(n % 100), Name: name, IDs: [2]uint32{1, uint32(n)}}, &zoo.Node{Value: int64(n)}))
			require.NoError(t, z.ByBytes.Put(tx, [3]byte{byte(n), byte(n >> 8), 7}, int64(n)))
			require.NoError(t, z.Set.Put(tx, 2*n, struct{}{}))
			require.NoError(t, z.Nodes.Append(tx, zoo.Node{Value: int64(i)}))
		}
		require.NoError(t, z.ByName.Put(tx, "", -1))
		for _, f := range []float64{1, math.NaN(), math.Inf(-1)} {
			require.NoError(t, z.Floats.Put(tx, f, nil))
		}
		return nil
	}))
	succeeds(t, "scenes", "read")
	succeeds(t, "plain")
	require.NoError(t, w.pool.View(t.Context(), func() error {
		require.Equal(t, "from C", z.Head.Name)
		return nil
	}))
}

func TestGoReadsWhatCXXWrote(t *testing.T) {
	w := newWorld(t)
	succeeds(t, "scenes", "write")
	require.Equal(t, zoo.Node{Value: 1, Name: "one", Tags: []string{"a", "", "bc"}, Next: w.root.Head.Next}, *w.root.Head)
	require.Same(t, w.root.Head, w.root.Head.Next.Next, "a clone keeps its cycle")
	require.Equal(t, 60, w.root.Nodes.Len())
	require.Equal(t, zoo.Node{Value: 59, Name: "59"}, w.root.Nodes.Slice()[59])
	require.True(t, w.root.Born.Time().Equal(time.Unix(-2, 500_000_000)))
	require.Len(t, w.root.Shapes.Lists[0], 2)
	require.NoError(t, w.pool.Update(t.Context(), func(tx *pm.Tx) error { return w.root.Nodes.Append(tx, zoo.Node{}) }))

	// Go takes the roots that C++ made only if the schemas agree.
	names, err := pm.Root[zoo.Names](w.pool, "names")
	require.NoError(t, err)
	require.EqualValues(t, 3, names.EOF)
	_, err = pm.Root[[2][]*int](w.pool, "composed")
	require.NoError(t, err)
	_, err = pm.Root[[]zoo.List](w.pool, "lists")
	require.NoError(t, err)
}

func TestCXXChangesMaps(t *testing.T) {
	w := newWorld(t)
	z, before := w.root, w.objects(t)
	require.NoError(t, w.pool.Update(t.Context(), func(tx *pm.Tx) error {
		for i := 0; i < 600; i += 3 {
			require.NoError(t, errors.Join(z.ByName.Put(tx, fmt.Sprint(i), -1), z.Sorted.Put(tx, fmt.Sprint(i), -1)))
		}
		return nil
	}))
	succeeds(t, "scenes", "maps") // it leaves the even numbers
	require.NoError(t, w.pool.Check(t.Context()))
	require.NoError(t, w.pool.Update(t.Context(), func(tx *pm.Tx) error {
		deleted := func(found bool, err error) {
			require.NoError(t, err)
			require.True(t, found)
		}
		for i := 0; i < 600; i += 2 {
			name := fmt.Sprint(i)
			byName, _ := z.ByName.Get(name)
			sorted, _ := z.Sorted.Get(name)
			flags, _ := z.Flags.Get(uint64(i))
			ranked, _ := z.Ranked.Get(i - 300)
			require.Equal(t, []any{int64(i), int64(i), [9]bool{8: true}, zoo.Node{Value: int64(i), Name: name}}, []any{byName, sorted, flags, ranked})
			require.NoError(t, heap.FreeAll(tx, &ranked))
			deleted(z.ByName.Delete(tx, name))
			deleted(z.Sorted.Delete(tx, name))
			deleted(z.Set.Delete(tx, i))
			deleted(z.Flags.Delete(tx, uint64(i)))
			deleted(z.Ranked.Delete(tx, i-300))
			deleted(z.Floats.Delete(tx, float64(i)-0.5))
		}
		return nil
	}))
	require.Equal(t, before, w.objects(t))
}

func TestFreeingLeavesNothing(t *testing.T) {
	w := newWorld(t)
	var kept pm.Shared[zoo.Node]
	require.NoError(t, w.pool.Update(t.Context(), func(tx *pm.Tx) (err error) {
		kept, err = pm.NewShared(tx, zoo.Node{Name: "shared"})
		return err
	}))
	before := w.objects(t)
	require.NoError(t, w.pool.Update(t.Context(), func(tx *pm.Tx) error {
		second, err := kept.Clone(tx)
		require.NoError(t, err)
		pm.Edit(tx, w.root).Owner, err = heap.Clone(tx, &zoo.Owner{Shared: second})
		return err
	}))
	succeeds(t, "scenes", "free")
	require.Equal(t, before, w.objects(t))
	require.Equal(t, "shared", kept.Get().Name, "a counted reference is released, not followed")
}

func TestFailuresRollBack(t *testing.T) {
	w := newWorld(t)
	before := w.objects(t)
	succeeds(t, "scenes", "failures")
	require.Zero(t, w.root.Count)
	require.Equal(t, before, w.objects(t))
}

func TestDebugModeFindsAKeptReference(t *testing.T) {
	w := newWorld(t)
	t.Setenv("RPCOOL_DEBUG", "1")
	succeeds(t, "scenes", "kept")
	require.Zero(t, w.root.Count)
}

func TestCalls(t *testing.T) {
	newWorld(t)
	succeeds(t, "scenes", "calls")
}

func TestThreadsAndSignals(t *testing.T) {
	w := newWorld(t)
	succeeds(t, "scenes", "threads")
	require.EqualValues(t, 4*50, w.root.Count)
	succeeds(t, "scenes", "signals")
}

func TestStaleHeaderIsRefused(t *testing.T) {
	w := newWorld(t)
	out := fails(t, "scenes", "stale-dial")
	require.Contains(t, out, `15: types differ: method "Sum": in the argument Node, Node.Value is int32 here and int64 there`)
	require.Contains(t, out, "rpcool gen")
	succeeds(t, "scenes", "dial")
	require.Zero(t, w.sums.Load(), "dialling ran a handler")

	succeeds(t, "scenes", "stale-open") // it has no such root yet
	_, err := zoo.Named(w.pool, "first")
	require.NoError(t, err)
	require.Contains(t, fails(t, "scenes", "stale-open"), `15: types differ: root "first" of the pool "zoo": Node.Value is int32 here and int64 there`)
}

func TestStoresOutsideTransactionsDoNotCompile(t *testing.T) {
	needPrograms(t)
	for file, compiler := range map[string]string{"refused.cpp": cxx, "refused.c": cc} {
		source, err := os.ReadFile("testdata/" + file)
		require.NoError(t, err)
		var want, got []string
		for i, line := range strings.Split(string(source), "\n") {
			if strings.HasSuffix(line, "// refused") {
				want = append(want, fmt.Sprint(i+1))
			}
		}
		// Without -Werror: a warning is no refusal.
		out, err := shell(compiler + "-w -fsyntax-only testdata/" + file + cflags)
		require.Error(t, err)
		for _, m := range regexp.MustCompile(file+`:(\d+):\d+: +(error|required from here)`).FindAllStringSubmatch(out, -1) {
			if !slices.Contains(got, m[1]) {
				got = append(got, m[1])
			}
		}
		require.ElementsMatch(t, want, got, out)
		require.NotRegexp(t, "no member|not declared|undeclared", out, "a line fails for another reason")
	}
}

func TestBenchmarkCompiles(t *testing.T) {
	needPrograms(t)
	t.Chdir("../../bench/cxx")
	require.NoError(t, generate("./shared"))
	_, err := shell(cxx + "-fsyntax-only driver/driver.cpp" + cflags)
	require.NoError(t, err)
}

func TestABI(t *testing.T) {
	needPrograms(t)
	out, err := shell("readelf -d $D/lib/librpcool.so; nm -D --defined-only $D/lib/librpcool.so; go version -m $D/lib/librpcool.so.1")
	require.NoError(t, err)
	require.Contains(t, out, "soname: [librpcool.so.1]")
	column := func(pattern, text string) (found []string) {
		for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			found = append(found, m[1])
		}
		return found
	}
	header, err := os.ReadFile("../../librpcool/rpcool.h")
	require.NoError(t, err)
	require.ElementsMatch(t, column(`(?m)^int (\w+)\(`, string(header)), column(`(?m)^[0-9a-f]{16} [B-Z] (\w+)`, out))
	require.ElementsMatch(t, []string{"github.com/vmihailenco/msgpack/v5", "github.com/vmihailenco/tagparser/v2", "golang.org/x/sys"},
		column(`\tdep\t(\S+)`, out))

	for kind := errs.NoDaemon; !strings.HasPrefix(kind.Error(), "error of kind"); kind++ {
		require.Regexp(t, fmt.Sprintf(`RPCOOL_E_\w+ = %d,`, kind), string(header), "%v has no code", kind)
	}
}
