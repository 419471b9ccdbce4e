package graph

import (
	"errors"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/internal/window"
)

func checkAt[T any](tb testing.TB, root uintptr, within mem.Range) error {
	t, err := layout.For[T]()
	require.NoError(tb, err)
	return Check(root, t, Policy{Within: within})
}

func TestCheckAcceptsWhatACopyMakes(t *testing.T) {
	r := sharedMemory(t)
	for _, in := range []*node{list(100_000), {Bytes: make([]byte, 1<<20), Kids: []node{}}, randomGraph(1), randomGraph(2)} {
		require.NoError(t, checkAt[node](t, mem.Addr(toShared(t, in, r)), r))
	}
	require.NoError(t, checkAt[node](t, 0, r))
}

func TestCheckRefusesWhatIsUnsafeInPlace(t *testing.T) {
	r := sharedMemory(t)
	var n node
	bytes, far := unsafe.Offsetof(n.Bytes), r.Base+4096
	for _, c := range []struct {
		want  string
		off   uintptr
		words []uintptr
	}{
		{"node.Bytes refers", bytes, []uintptr{far, 1, r.Size}},
		{"node.Bytes has a length past its capacity", bytes, []uintptr{far, 2, 1}},
		{"node.Bytes has a length past its capacity", bytes, []uintptr{0, 1, 0}},
		{"node.Name has the impossible length -1", unsafe.Offsetof(n.Name), []uintptr{far, ^uintptr(0)}},
		{"node.Num is", unsafe.Offsetof(n.Num), []uintptr{far + 1}},
		{"node.Bytes is empty", bytes, []uintptr{8, 0, 0}},
		{"node.Name is empty", unsafe.Offsetof(n.Name), []uintptr{8, 0}},
		{"overlaps", bytes, []uintptr{r.Base, 0, 4096}},
		{"node.Flag is a bool", unsafe.Offsetof(n.Flag), []uintptr{2}},
		{"node.Kids", unsafe.Offsetof(n.Kids), []uintptr{0, 0, 1}},
		{"refers to", unsafe.Offsetof(n.Kids), []uintptr{far, 0, 1}}, // past the length lies a wild pointer
	} {
		toShared(t, &node{}, r)
		*mem.At[uintptr](far + unsafe.Offsetof(n.Next)) = 8
		copy(unsafe.Slice(mem.At[uintptr](r.Base+c.off), 3), c.words)
		for _, within := range []mem.Range{r, {Base: r.End() - 2*maxFlatBytes, Size: 2 * maxFlatBytes}} {
			err := checkAt[node](t, r.Base, within)
			require.ErrorIs(t, err, errs.BadPointer, c.want)
			require.ErrorContains(t, err, c.want)
		}
		clear(mem.Bytes(r.Base, 4096))
	}
}

func TestCheckOfZeroSizeTargets(t *testing.T) {
	type hollow struct{ P *struct{} }
	r := sharedMemory(t)
	for addr, safe := range map[uintptr]bool{0: true, window.Empty: true, 8: false, mem.Addr(&source): false} {
		*mem.At[uintptr](r.Base) = addr
		require.Equal(t, safe, checkAt[hollow](t, r.Base, r) == nil, "%#x", addr)
	}
}

// Large plain data is not marked, so each of its edges is tried against a marked word and against its like.
func TestCheckOfLargePlainData(t *testing.T) {
	type parts struct {
		A   []uint64
		B   []float64
		Num *int64
	}
	r := sharedMemory(t)
	const words = plainBytes/8 + 3
	a, b := r.Base+4096+40, r.Base+8192+40
	for at := a - 1024; at < b+2048; at += 8 {
		hits := func(base, size uintptr) bool {
			return mem.Range{Base: base, Size: 8 * words}.Overlaps(mem.Range{Base: at, Size: size})
		}
		*mem.At[[7]uintptr](r.Base) = [7]uintptr{a, 0, words, b, 0, words, at}
		require.Equal(t, hits(a, 8) || hits(b, 8), checkAt[parts](t, r.Base, r) != nil, "Num at %#x", at)
		*mem.At[[7]uintptr](r.Base) = [7]uintptr{a, 0, words, at, 0, words, 0}
		require.Equal(t, hits(a, 8*words), checkAt[parts](t, r.Base, r) != nil, "B at %#x", at)
	}
}

// onePool vouches for its first object's bytes and no more.
type onePool struct {
	mem.Range
	objectBytes uintptr
}

func (p onePool) Vouch(addr, size uintptr, _ *layout.Type) error {
	if addr != p.Base || size > p.objectBytes {
		return errors.New("is no object of the pool")
	}
	return nil
}

func TestCheckAsksThePoolByCapacityAndStaysOut(t *testing.T) {
	r := sharedMemory(t)
	typ, err := layout.For[node]()
	require.NoError(t, err)
	pool := onePool{mem.Range{Base: r.End(), Size: 1 << 20}, 2 * typ.Size} // not mapped, so entering it faults
	kids, policy := mem.At[[3]uintptr](r.Base+unsafe.Offsetof(node{}.Kids)), Policy{Within: r, Pool: pool}
	for _, next := range []*node{nil, mem.At[node](r.Base)} { // the cycle forces the fallback
		mem.At[node](r.Base).Next = next
		*kids = [3]uintptr{pool.Base, 1, 2}
		require.NoError(t, Check(r.Base, typ, policy))
		kids[2] = 3
		err := Check(r.Base, typ, policy)
		require.ErrorIs(t, err, errs.BadPointer)
		require.ErrorContains(t, err, "node.Kids is no object")
	}
}

func TestCheckEndsWhileTheBytesChange(t *testing.T) {
	r := sharedMemory(t)
	r.Size = 1024
	words, stop, stopped := unsafe.Slice(mem.At[uintptr](r.Base), r.Size/8), make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for rng := rand.New(rand.NewPCG(1, 0)); ; {
			select {
			case <-stop:
				return
			default:
				words[rng.IntN(len(words))] = []uintptr{0, 0, 0, 0, 1, r.Base + 8*uintptr(rng.IntN(len(words)))}[rng.IntN(6)]
			}
		}
	}()
	defer func() { close(stop); <-stopped }()
	for range short.Pick(100_000, 10_000) {
		if err := errors.Join(checkAt[fuzzed](t, r.Base, r), checkAt[twig](t, r.Base, r)); err != nil {
			require.ErrorIs(t, err, errs.BadPointer)
		}
	}
}

func TestWarmCheckDoesNotAllocate(t *testing.T) {
	r := sharedMemory(t)
	cycle := &node{Name: "cycle"}
	cycle.Next = cycle
	for _, in := range []*node{list(1000), {Bytes: make([]byte, 1<<20)}, cycle} {
		root := mem.Addr(toShared(t, in, r))
		typ, err := layout.For[node]()
		require.NoError(t, err)
		// The least of several, because the race build's pools drop plans at random.
		allocs := make([]float64, 20)
		for i := range allocs {
			allocs[i] = testing.AllocsPerRun(1, func() { err = Check(root, typ, Policy{Within: r}) })
		}
		require.NoError(t, err)
		require.Zero(t, slices.Min(allocs))
	}
}

// fuzzed has a field of each kind, and no padding. twig takes the path for lone values.
type fuzzed struct {
	Next  *fuzzed
	Twig  *twig
	Text  string
	Words []uint64
	Value uint64 // Words may point here
	Flags *[8]bool
}

type twig struct{ Left, Right *twig }

// role is what a word is taken for: an offset in a struct, or a scalar wherever it lies.
type role struct {
	rt  reflect.Type
	off uintptr
}

// naive checks by recursion, and lets each word have one role.
type naive struct {
	within mem.Range
	roles  map[uintptr]role
}

func (v *naive) follow(addr, n uintptr, elem reflect.Type, text bool) bool {
	switch {
	case n == 0:
		return addr == 0 || window.Contains(addr)
	case n > v.within.Size || !v.within.Holds(addr, n*elem.Size()) || addr%uintptr(elem.Align()) != 0:
		return false
	}
	for i := uintptr(0); i < n && !text; i++ {
		if at := addr + i*elem.Size(); v.roles[at] != (role{elem, 0}) && !v.value(at, elem, role{elem, 0}) {
			return false
		}
	}
	return true
}

func (v *naive) value(at uintptr, rt reflect.Type, as role) bool {
	switch rt.Kind() {
	case reflect.Struct:
		for f := range rt.Fields() {
			if !v.value(at+f.Offset, f.Type, role{rt, f.Offset}) {
				return false
			}
		}
		return true
	case reflect.Uint64:
		as = role{rt, 0}
	}
	for off := uintptr(0); off < rt.Size(); off += 8 {
		now := role{as.rt, as.off + off}
		if old, ok := v.roles[at+off]; ok && old != now {
			return false
		}
		v.roles[at+off] = now
	}
	w := mem.At[[3]uintptr](at)
	switch rt.Kind() {
	case reflect.Pointer:
		return w[0] == 0 || v.follow(w[0], 1, rt.Elem(), false)
	case reflect.String:
		return v.follow(w[0], w[1], reflect.TypeFor[byte](), true)
	case reflect.Slice:
		return w[1] <= w[2] && v.follow(w[0], w[2], rt.Elem(), false)
	case reflect.Array:
		return w[0]&^0x0101010101010101 == 0
	}
	return true
}

// FuzzCheck turns each byte into a word: a small number, or an address near the root.
func FuzzCheck(f *testing.F) {
	r := sharedMemory(f)
	r.Size = 1024
	f.Add([]byte{0x80, 0x90, 0x81, 9, 0xa0, 1, 70, 5, 0x9f, 0, 0, 0, 0, 0, 0, 0, 0x92, 0x94})
	f.Add([]byte{0, 0x89, 0, 0, 0x89, 0, 64, 0, 0, 0x89})
	f.Add([]byte{0x89, 0, 5, 0, 0, 0, 0, 0, 0x83, 0x80})
	f.Add([]byte{0, 0, 0, 0, 0x87, 1, 1, 9})
	f.Add([]byte{0, 0x89, 0, 0, 0, 0, 0, 0, 0, 0x8a})
	f.Fuzz(func(t *testing.T, data []byte) {
		words := unsafe.Slice(mem.At[uintptr](r.Base), r.Size/8)
		clear(words)
		for i, b := range data[:min(len(data), len(words))] {
			if words[i] = uintptr(b); b >= 0x80 {
				words[i] = r.Base + 8*uintptr(b-0x80)
			}
		}
		v := naive{within: r, roles: map[uintptr]role{}}
		if err := checkAt[fuzzed](t, r.Base, r); v.follow(r.Base, 1, reflect.TypeFor[fuzzed](), false) {
			require.NoError(t, err)
		} else {
			require.ErrorIs(t, err, errs.BadPointer)
		}
	})
}

func benchmarkCheck[T any](b *testing.B, in *T) {
	r := sharedMemory(b)
	root := mem.Addr(toShared(b, in, r))
	t, err := layout.For[T]()
	require.NoError(b, err)
	for b.Loop() {
		if err := Check(root, t, Policy{Within: r}); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkCheck4MiB(b *testing.B) {
	type blob struct {
		Bytes []byte
		Next  *blob
	}
	bytes, cycle := make([]byte, 4<<20), new(blob)
	*cycle = blob{bytes, cycle}
	b.Run("alone", func(b *testing.B) { benchmarkCheck(b, &blob{Bytes: bytes}) })
	b.Run("between", func(b *testing.B) { benchmarkCheck(b, &blob{bytes, new(blob)}) })
	b.Run("cycle", func(b *testing.B) { benchmarkCheck(b, cycle) })
}

func BenchmarkCheckTree(b *testing.B) {
	benchmarkCheck(b, buildTree(0))
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N)/treeNodes, "ns/node")
}
