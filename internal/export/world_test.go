package export_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/export"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool/rpcooltest"
)

// The fixture holds the types and values of this file, so those never change.

type node struct {
	Value int64
	Name  string
	Next  *node
}

// odd leaves room in its slot.
type odd struct {
	Pad  [8]int64
	Self *odd
}

type world struct {
	Ring     *node
	Value    *int64 // inside the ring's second node
	Suffix   string // of its name
	Nodes    []node
	Middle   []node // of Nodes, with room to spare
	Empty    []node
	Nothing  *struct{}
	Odd      []*odd
	Map      heap.Map[string, *node]
	Ordered  heap.OrderedMap[string, int64]
	Table    *struct{ Rows [3000]*node } // a large object
	Pointers []*node                     // a sole object, if it is long enough
	Number   uint64                      // the ring's first address, which is no pointer
}

const ringNodes = 5

func (w *world) build(tx *pm.Tx, pointers int) (err error) {
	pm.Edit(tx, w)
	ring := make([]*node, ringNodes)
	for i := range ring {
		ring[i] = must(heap.Clone(tx, &node{Value: int64(i), Name: fmt.Sprint("node ", i)}))
	}
	w.Nodes, w.Odd, w.Pointers = must(heap.Slice[node](tx, 9)), must(heap.Slice[*odd](tx, 200)), must(heap.Slice[*node](tx, pointers))
	w.Table, w.Nothing = must(heap.New[struct{ Rows [3000]*node }](tx)), must(heap.New[struct{}](tx))
	for i, n := range ring {
		n.Next = ring[(i+1)%ringNodes]
	}
	for _, s := range [][]*node{w.Pointers, w.Table.Rows[:]} {
		for i := range s {
			s[i] = ring[i%ringNodes]
		}
	}
	for i := range w.Odd {
		w.Odd[i] = must(heap.New[odd](tx))
		w.Odd[i].Self = w.Odd[i]
		err = errors.Join(err, w.Map.Put(tx, fmt.Sprint("key ", i), ring[i%ringNodes]), w.Ordered.Put(tx, fmt.Sprint("key ", i), int64(i)))
	}
	w.Nodes[4].Next = &w.Nodes[8]
	w.Ring, w.Value, w.Suffix, w.Middle, w.Empty = ring[0], &ring[1].Value, ring[1].Name[3:], w.Nodes[3:5], must(heap.Slice[node](tx, 0))
	w.Number = uint64(address(ring[0]))
	return err
}

// check follows every pointer. first is the address that the ring was built at.
func (w *world) check(t testing.TB, first uintptr) {
	t.Helper()
	var ring []*node
	for n := w.Ring; len(ring) < ringNodes; n = n.Next {
		require.Equal(t, fmt.Sprint("node ", len(ring)), n.Name)
		ring = append(ring, n)
	}
	require.True(t, ring[ringNodes-1].Next == w.Ring && w.Value == &ring[1].Value && w.Middle[1].Next == &w.Nodes[8] && &w.Middle[0] == &w.Nodes[3])
	require.True(t, w.Suffix == "e 1" && unsafe.StringData(w.Suffix) == unsafe.StringData(ring[1].Name[3:]))
	require.True(t, cap(w.Middle) == 6 && w.Empty != nil && len(w.Empty) == 0 && w.Nothing != nil)
	require.EqualValues(t, first, w.Number)
	for _, s := range [][]*node{w.Pointers, w.Table.Rows[:]} {
		for i := range s {
			if s[i] != ring[i%ringNodes] {
				t.Fatalf("pointer %d of %d is %p", i, len(s), s[i])
			}
		}
	}
	require.Len(t, w.Odd, 200)
	for i, o := range w.Odd {
		n, _ := w.Map.Get(fmt.Sprint("key ", i))
		number, _ := w.Ordered.Get(fmt.Sprint("key ", i))
		require.True(t, o.Self == o && n == ring[i%ringNodes] && number == int64(i), i)
	}
}

func address[T any](p *T) uintptr { return uintptr(unsafe.Pointer(p)) }

func must[T any](v T, err error) T { return proctest.Must(v, err) }

// open opens a pool, which must be sound when the test ends, unless it was closed.
func open(t testing.TB, name string, opts ...pm.Option) *pm.Pool {
	t.Helper()
	pool, err := pm.Open(t.Context(), name, opts...)
	if errors.Is(err, pm.ErrUnsupported) {
		proctest.Lacks(t, "set TMPDIR to a directory on a disk: %v", err)
	}
	require.NoError(t, err)
	t.Cleanup(func() {
		if err := pool.Check(context.Background()); !errors.Is(err, pm.ErrClosed) {
			require.NoError(t, errors.Join(err, pool.Close()))
		}
	})
	return pool
}

func root[T any](pool *pm.Pool) *T { return must(pm.Root[T](pool, "main")) }

func update(t testing.TB, pool *pm.Pool, fn func(tx *pm.Tx) error) {
	t.Helper()
	require.NoError(t, pool.Update(t.Context(), fn))
}

func newWorld(t testing.TB, name string, pointers int, opts ...pm.Option) (*pm.Pool, *world) {
	pool := open(t, name, append(opts, pm.Create())...)
	w := root[world](pool)
	update(t, pool, func(tx *pm.Tx) error { return w.build(tx, pointers) })
	return pool, w
}

func exported(t testing.TB, pools ...*pm.Pool) []byte {
	t.Helper()
	var b bytes.Buffer
	require.NoError(t, pm.Export(t.Context(), &b, pools...))
	return b.Bytes()
}

func status(t testing.TB) map[string]control.PoolStatus {
	s := must(control.Open(t.Context(), control.SocketPath()))
	defer func() { require.NoError(t, s.Close()) }()
	all := map[string]control.PoolStatus{}
	for _, p := range must(s.Status(t.Context())).Pools {
		all[p.Name] = p
	}
	return all
}

// requireOnly checks that the daemon holds these pools, and nothing of an import.
func requireOnly(t *testing.T, names ...string) {
	t.Helper()
	pools := status(t)
	require.Len(t, pools, len(names))
	data := filepath.Dir(filepath.Dir(pools[names[0]].Directory))
	require.Len(t, must(filepath.Glob(data+"/pools/*")), len(names))
	require.Empty(t, must(filepath.Glob(data+"/batches/*")))
}

var writeFixture = flag.Bool("write-fixture", false, "write the export for this version of the format, which must not exist")

func fixturePath(version int) string { return fmt.Sprintf("testdata/export-%d.gz", version) }

func fixture(version int) []byte {
	return must(io.ReadAll(must(gzip.NewReader(bytes.NewReader(must(os.ReadFile(fixturePath(version))))))))
}

// link is the root of the fixture's second pool.
type link struct{ To *node }

func TestWriteFixture(t *testing.T) {
	if !*writeFixture {
		return
	}
	rpcooltest.Start(t)
	first, w := newWorld(t, "fixture/world", 300_000, pm.WithMaxSize(16<<20))
	second := open(t, "fixture/link", pm.Create(), pm.WithMaxSize(8<<20))
	update(t, second, func(tx *pm.Tx) error {
		pm.Set(tx, &root[link](second).To, w.Ring)
		return nil
	})
	f := must(os.OpenFile(fixturePath(export.Version), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644))
	packed := must(gzip.NewWriterLevel(f, gzip.BestCompression))
	require.NoError(t, errors.Join(pm.Export(t.Context(), packed, first, second), packed.Close(), f.Close()))
}

func TestEveryVersionImports(t *testing.T) {
	short.Skip(t, "one goroutine")
	rpcooltest.Start(t)
	for version := 1; version <= export.Version; version++ {
		var first uintptr
		for _, name := range []string{"kept", "moved"} {
			name = fmt.Sprint(name, version)
			require.NoError(t, pm.Import(t.Context(), bytes.NewReader(fixture(version)), name, pm.WithName("fixture/link", name+"/link")))
			w := root[world](open(t, name))
			if strings.HasPrefix(name, "kept") {
				first = uintptr(w.Number)
			} else {
				require.NotEqual(t, first, address(w.Ring))
			}
			w.check(t, first)
			require.Same(t, w.Ring, root[link](open(t, name+"/link")).To)
		}
	}
}
