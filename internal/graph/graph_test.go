package graph

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/internal/window"
)

type node struct {
	Value int64
	Flag  bool
	Name  string
	Next  *node
	Kids  []node
	Num   *int64
	Bytes []byte
}

func sharedMemory(tb testing.TB) mem.Range {
	r := mem.Range{Base: window.Base + 1<<30, Size: 64 << 20}
	f, err := window.NewFile("test", r.Size)
	require.NoError(tb, err)
	m, err := window.Map(f, r)
	require.NoError(tb, err)
	require.NoError(tb, f.Close())
	tb.Cleanup(func() { require.NoError(tb, m.Close()) })
	return r
}

var source any // keeps a walk's source alive and off the stack

func walk[T any](tb testing.TB, p *T, policy Policy) (*Plan, error) {
	source = p
	t, err := layout.For[T]()
	if err != nil {
		tb.Fatal(err)
	}
	return Walk(mem.Addr(p), t, policy)
}

func toShared[T any](tb testing.TB, p *T, r mem.Range) *T {
	plan, err := walk(tb, p, Policy{})
	require.NoError(tb, err)
	defer plan.Release()
	require.LessOrEqual(tb, plan.Size(), r.Size)
	return mem.At[T](plan.ToBlock(r.Base))
}

func toGo[T any](tb testing.TB, p *T, policy Policy) (*T, error) {
	source = p
	t, err := layout.For[T]()
	if err != nil {
		tb.Fatal(err)
	}
	out, err := ToGo(mem.Addr(p), t, policy)
	return (*T)(out), err
}

func roundTrip[T any](tb testing.TB, p *T, r mem.Range) *T {
	out, err := toGo(tb, toShared(tb, p, r), Policy{Within: r})
	require.NoError(tb, err)
	return out
}

// describe is a naive walk. It numbers addresses in order of appearance, so
// its results are equal only if values and sharing both are.
func describe(root *node) (out []any) {
	nodes, nums := map[*node]int{}, map[*int64]int{nil: 0}
	num := func(p *int64) {
		if _, ok := nums[p]; !ok {
			nums[p] = len(nums)
		}
		out = append(out, nums[p])
	}
	var visit func(*node)
	visit = func(n *node) {
		if out = append(out, n == nil, nodes[n]); n == nil || nodes[n] > 0 {
			return
		}
		nodes[n] = len(nodes) + 1
		out = append(out, n.Value, n.Flag, n.Name, string(n.Bytes), len(n.Kids), n.Kids == nil)
		num(&n.Value)
		if num(n.Num); n.Num != nil {
			out = append(out, *n.Num)
		}
		visit(n.Next)
		for i := range n.Kids {
			visit(&n.Kids[i])
		}
	}
	visit(root)
	return out
}

func randomGraph(seed uint64) *node {
	rng := rand.New(rand.NewPCG(seed, 0))
	all, text := make([]node, 1+rng.IntN(60)), "the quick brown fox"
	for i := range all {
		n, lo := &all[i], rng.IntN(len(all))
		*n = node{Value: rng.Int64(), Flag: rng.IntN(2) == 0, Next: &all[rng.IntN(len(all))], Name: text}
		n.Bytes = []byte(text[rng.IntN(len(text)):])
		if seed%2 == 0 { // odd seeds share whole objects only
			n.Kids = all[lo:min(len(all), lo+rng.IntN(4))]
			n.Name, n.Num = text[rng.IntN(len(text)):], &all[rng.IntN(len(all))].Value
		}
	}
	return &all[rng.IntN(len(all))]
}

func TestCopyKeepsValuesAndSharing(t *testing.T) {
	r := sharedMemory(t)
	for seed := range uint64(400) {
		in := randomGraph(seed)
		require.Equal(t, describe(in), describe(roundTrip(t, in, r)), "seed %d", seed)
	}
}

func list(n int) (head *node) {
	for i := range n {
		head = &node{Value: int64(i), Next: head}
	}
	return head
}

func TestLongListSurvivesCollections(t *testing.T) {
	short.Skip(t, "sizes")
	out := roundTrip(t, list(200_000), sharedMemory(t))
	runtime.GC()
	list(200_000) // reuses whatever was wrongly freed
	want := int64(200_000)
	for ; out != nil; out = out.Next {
		if want--; out.Value != want {
			t.Fatalf("got %d, want %d", out.Value, want)
		}
	}
	require.Zero(t, want)
}

func TestOverlappingSlicesAreNotQuadratic(t *testing.T) {
	short.Skip(t, "sizes")
	all := make([][]*int, 50_000)
	array := make([]*int, len(all))
	for i := range all {
		all[i] = array[i:]
	}
	out := *roundTrip(t, &all, sharedMemory(t))
	require.Same(t, &out[0][777], &out[777][0])
}

func TestPartsOfOtherValues(t *testing.T) {
	type only struct{ P *int }
	type holder struct {
		Field  **int
		Only   *only
		Row    []int32
		Matrix *struct{ M [3][2]int32 }
	}
	in := &holder{Only: &only{new(7)}, Matrix: &struct{ M [3][2]int32 }{}}
	in.Field, in.Row = &in.Only.P, in.Matrix.M[1][:]
	out := roundTrip(t, in, sharedMemory(t))
	require.Equal(t, in, out)
	require.Same(t, &out.Only.P, out.Field)
	require.Same(t, &out.Matrix.M[1][0], &out.Row[0])
}

func TestStringsNeverAliasBytes(t *testing.T) {
	b := []byte("abc")
	out := roundTrip(t, &node{Name: unsafe.String(&b[0], 3), Bytes: b}, sharedMemory(t))
	out.Bytes[0] = 'x'
	require.Equal(t, "abc", out.Name)
}

func TestEmptiesCapacityAndPadding(t *testing.T) {
	r := sharedMemory(t)
	in := &node{Kids: make([]node, 0, 4), Bytes: make([]byte, 2, 9)}
	padding := unsafe.Offsetof(in.Flag) + 1
	source = in
	*mem.At[byte](mem.Addr(in) + padding) = 0xAA
	out := toShared(t, in, r)
	require.Equal(t, window.Empty, mem.Addr(unsafe.SliceData(out.Kids)))
	require.Equal(t, []int{0, 2}, []int{cap(out.Kids), cap(out.Bytes)})
	require.Zero(t, *mem.At[byte](mem.Addr(out) + padding))

	type zero struct {
		P *struct{}
		S []struct{}
	}
	z := &zero{&struct{}{}, make([]struct{}, 5)}
	require.Equal(t, z, roundTrip(t, z, r))
}

func TestBadSourcesAreRefused(t *testing.T) {
	r := sharedMemory(t)
	var n node
	next, kids, name := unsafe.Offsetof(n.Next), unsafe.Offsetof(n.Kids), unsafe.Offsetof(n.Name)
	for _, c := range []struct {
		want  string
		off   uintptr
		words []uintptr
	}{
		{"node.Next refers", next, []uintptr{8}},
		{"node.Next refers", next, []uintptr{r.End() - 8}},
		{"not aligned", next, []uintptr{r.Base + 1025}},
		{"node.Kids is nil", kids, []uintptr{0, 1}},
		{"impossible length", kids, []uintptr{r.Base, 1 << 62}},
		{"impossible length -1", name, []uintptr{r.Base, ^uintptr(0)}},
		{"node.Name refers", name, []uintptr{r.Base, r.Size + 1}},
		{"overlaps", unsafe.Offsetof(n.Num), []uintptr{r.Base + next}},
		{"overlaps", unsafe.Offsetof(n.Bytes), []uintptr{r.Base + 8, 1}},
		{"node.Flag is a bool", unsafe.Offsetof(n.Flag), []uintptr{2}},
	} {
		in := toShared(t, &node{}, r)
		copy(unsafe.Slice(mem.At[uintptr](r.Base+c.off), 2), c.words)
		_, err := toGo(t, in, Policy{Within: r})
		require.ErrorIs(t, err, errs.BadPointer, c.want)
		require.ErrorContains(t, err, c.want)
	}
}

func TestValuesAtEveryOffsetAreRefusedEarly(t *testing.T) {
	type wide struct{ P [4 * maxViews]*wide }
	r := sharedMemory(t)
	for i := range uintptr(4 * maxViews) {
		*mem.At[uintptr](r.Base + 8*i) = r.Base + 8*i
	}
	_, err := toGo(t, mem.At[wide](r.Base), Policy{Within: r})
	require.ErrorContains(t, err, "overlapping values")
}

func TestMaxBytes(t *testing.T) {
	r := sharedMemory(t)
	for _, in := range []*node{list(10), {Name: strings.Repeat("x", 999)}, randomGraph(2)} {
		plan, err := walk(t, in, Policy{})
		require.NoError(t, err)
		_, err = toGo(t, in, Policy{MaxBytes: plan.Size()})
		require.NoError(t, err)
		_, err = toGo(t, in, Policy{MaxBytes: plan.Size() - 1})
		require.ErrorIs(t, err, errs.Limit)
		_, err = toGo(t, toShared(t, in, r), Policy{Within: r, MaxBytes: plan.Size() - 1})
		require.ErrorIs(t, err, errs.Limit)
	}
}

func TestChangesAfterTheWalkCannotMisleadTheCopy(t *testing.T) {
	r := sharedMemory(t)
	in := toShared(t, &node{Name: "abc", Next: &node{Value: 5}}, r)
	plan, err := walk(t, in, Policy{Within: r})
	require.NoError(t, err)
	*mem.At[uintptr](r.Base + unsafe.Offsetof(in.Next)) = 8
	*mem.At[uintptr](r.Base + unsafe.Offsetof(in.Name) + 8) = 1 << 40
	out, err := plan.toGo()
	require.NoError(t, err)
	require.Equal(t, &node{Name: "abc", Next: &node{Value: 5}}, (*node)(out))
}

func TestWarmCopyDoesNotAllocate(t *testing.T) {
	r, in := sharedMemory(t), randomGraph(1)
	plan, err := walk(t, in, Policy{})
	require.NoError(t, err)
	lt := plan.objects[firstCopied].unit
	// One plan is reused directly, because the race build's pools drop items.
	require.Zero(t, testing.AllocsPerRun(20, func() {
		plan.forget()
		err = plan.walk(mem.Addr(in), lt)
		plan.ToBlock(r.Base)
	}))
	require.NoError(t, err)
}

// FuzzWalk turns each byte into a word: a small number, or an address near the root.
func FuzzWalk(f *testing.F) {
	r := sharedMemory(f)
	r.Size = 2048
	f.Add([]byte{1, 1, 0x90, 3, 0x80, 0x80, 2, 2, 0x80})
	f.Add([]byte{0, 0, 0, 0, 0x8c, 0x98, 1, 0, 0, 0xf0, 9})
	f.Fuzz(func(t *testing.T, data []byte) {
		words := unsafe.Slice(mem.At[uintptr](r.Base), r.Size/8)
		clear(words)
		for i, b := range data[:min(len(data), len(words))] {
			if words[i] = uintptr(b); b >= 0x80 {
				words[i] = r.Base + 8*uintptr(b-0x80)
			}
		}
		in := mem.At[node](r.Base)
		out, err := toGo(t, in, Policy{Within: r})
		if err != nil {
			require.ErrorIs(t, err, errs.BadPointer)
			return
		}
		require.Equal(t, describe(in), describe(out))
	})
}

type tree struct {
	Value       int64
	Left, Right *tree
}

const treeNodes = 10_000

func buildTree(i int64) *tree {
	if i >= treeNodes {
		return nil
	}
	return &tree{i, buildTree(2*i + 1), buildTree(2*i + 2)}
}

func BenchmarkTree(b *testing.B) {
	r := sharedMemory(b)
	in := toShared(b, buildTree(0), r)
	for b.Loop() {
		if _, err := toGo(b, in, Policy{Within: r}); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N)/treeNodes, "ns/node")
}

// A record has short strings, and slices that are mostly nil.
func BenchmarkRecords(b *testing.B) {
	const records = 1000
	root, r := new(node), sharedMemory(b)
	for i := range records {
		root.Kids = append(root.Kids, node{Name: fmt.Sprint("record ", i)})
	}
	in := toShared(b, root, r)
	for b.Loop() {
		if _, err := toGo(b, in, Policy{Within: r}); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N)/records, "ns/record")
}
