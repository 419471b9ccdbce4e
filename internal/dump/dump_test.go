package dump_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"runtime/debug"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/dump"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/member"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool/rpcooltest"
)

func must[T any](v T, err error) T { return proctest.Must(v, err) }

// build makes a pool whose root "main" fill fills.
func build[T any](t testing.TB, name string, fill func(tx *pm.Tx, root *T)) (*pm.Pool, *T) {
	pool := must(pm.Open(t.Context(), name, pm.Create(), pm.WithDurability(pm.ProcessCrash), pm.WithMaxSize(64<<20)))
	t.Cleanup(func() { require.NoError(t, pool.Close()) })
	root := must(pm.Root[T](pool, "main"))
	require.NoError(t, pool.Update(t.Context(), func(tx *pm.Tx) error {
		fill(tx, pm.Edit(tx, root))
		return nil
	}))
	return pool, root
}

func render(pool *pm.Pool, opts dump.Options, format func(*dump.Dump, io.Writer) error) (string, error) {
	s := must(dump.Take(&member.Of(pool).Image, func(_, _ int64) {}))
	var out strings.Builder
	d, err := dump.New(&s.Image, opts)
	if err == nil {
		err = format(d, &out)
	}
	return out.String(), errors.Join(err, s.Close())
}

type object struct {
	ID, Type    string
	Unreachable bool
	Values      json.RawMessage
}

// objects returns the objects by id.
func objects(t *testing.T, pool *pm.Pool, opts dump.Options) map[string]object {
	var all struct {
		Version int
		Roots   map[string]struct{ Ref string }
		Objects []object
	}
	require.NoError(t, json.Unmarshal([]byte(must(render(pool, opts, (*dump.Dump).JSON))), &all))
	require.Equal(t, 1, all.Version)
	byID := map[string]object{}
	for _, o := range all.Objects {
		byID[o.ID] = o
	}
	require.Len(t, byID, len(all.Objects))
	require.Contains(t, byID, all.Roots["main"].Ref)
	return byID
}

func id[T any](p *T) string { return fmt.Sprintf("%p", p) }

func TestValues(t *testing.T) {
	type values struct {
		B       bool
		I8      int8
		I       []int64
		U       [2]uint64
		F       [5]float64
		F32     float32
		C       complex64
		S       [4]string
		Raw     [3]byte
		Mu      pm.Mutex
		None    [1 << 30]struct{}
		Nothing *struct{}
		T       [3]heap.Time
		last    uint16
	}
	rpcooltest.Start(t)
	pool, root := build(t, "p", func(tx *pm.Tx, root *values) {
		ints := must(heap.Slice[int64](tx, 9))
		copy(ints, []int64{math.MinInt64, 1<<53 - 1, 1 << 53, -1 << 53})
		*root = values{
			B: true, I8: -3, I: ints[:4], U: [2]uint64{7, math.MaxUint64}, F32: 0.1, C: 1 - 2i, Raw: [3]byte{0, 0xff, 1}, last: 65535,
			F: [5]float64{math.NaN(), math.Inf(1), math.Inf(-1), math.Copysign(0, -1), 1e300}, Nothing: must(heap.New[struct{}](tx)),
		}
		for i, s := range []string{"é\"\\\n\x1b\u009b\U000e0001\ufffd", "a\xffb", "hello"} {
			root.S[i] = must(heap.String(tx, s))
		}
		root.T[1] = heap.TimeOf(time.Date(2024, 2, 29, 1, 2, 3, 4, time.FixedZone("", 3600)))
		root.T[2] = heap.TimeOf(time.Date(1, 1, 1, 0, 0, 7, 0, time.FixedZone("", 7)))
	})
	all := objects(t, pool, dump.Options{})
	require.Equal(t, `[{"B":true,"I8":-3,"I":{"ref":"`+id(&root.I[0])+`","len":4,"cap":9},"U":[7,"18446744073709551615"],`+
		`"F":["NaN","+Inf","-Inf",-0,1e+300],"F32":0.1,"C":[1,-2],"S":["é\"\\\n\u001b\u009b\udb40\udc01\ufffd",{"base64":"Yf9i"},"hello",""],`+
		`"Raw":{"base64":"AP8B"},"Mu":{},"None":[],"Nothing":{},`+
		`"T":["0001-01-01T00:00:00Z","2024-02-29T01:02:03.000000004+01:00",{"seconds":0,"nanos":0,"offsetSeconds":7}],"last":65535}]`,
		string(all[id(root)].Values))
	require.Equal(t, `["-9223372036854775808",9007199254740991,"9007199254740992","-9007199254740992",0,0,0,0,0]`, string(all[id(&root.I[0])].Values))
	require.Len(t, all, 5)
	require.Contains(t, must(render(pool, dump.Options{}, (*dump.Dump).JSON)), `"type":"byte","bytes":8,"values":"hello"}`)
}

type node struct {
	Value int64
	Next  *node
}

type links struct {
	A, B, Far *node
	Inner     **node
	Part, Nil []node
	Far2      string
}

func TestReferences(t *testing.T) {
	rpcooltest.Start(t)
	far, there := build(t, "far", func(tx *pm.Tx, root *links) {
		root.A, root.Far2 = must(heap.New[node](tx)), must(heap.String(tx, "abc"))
	})
	var lost *node
	var array []node
	pool, root := build(t, "p", func(tx *pm.Tx, root *links) {
		n := must(heap.New[node](tx))
		n.Next, array, lost = n, must(heap.Slice[node](tx, 3)), must(heap.New[node](tx))
		*root = links{A: n, B: n, Far: there.A, Inner: &n.Next, Part: array[1:2], Far2: there.Far2}
	})
	second := must(pm.Root[node](pool, "second"))
	opts := dump.Options{Pools: map[mem.Range]string{member.Of(far).Range: "far"}}
	all := objects(t, pool, opts)
	require.Equal(t, fmt.Sprintf(`[{"A":{"ref":"%p"},"B":{"ref":"%[1]p"},"Far":{"pool":"far","address":"%[2]p"},"Inner":{"ref":"%[1]p","offset":8},`+
		`"Part":{"ref":"%[3]p","offset":16,"len":1,"cap":2},"Nil":null,"Far2":{"pool":"far","address":"%#[4]x","len":3}}]`,
		root.A, there.A, array, *mem.At[uintptr](mem.Addr(&there.Far2))), string(all[id(root)].Values))
	require.Equal(t, object{id(root.A), "node", false, fmt.Appendf(nil, `[{"Value":0,"Next":{"ref":"%p"}}]`, root.A)}, all[id(root.A)])
	require.True(t, all[id(lost)].Unreachable)
	require.Len(t, all, 5)
	require.Contains(t, all, id(second))
	require.Len(t, objects(t, pool, dump.Options{Root: "main"}), 3)
	_, err := render(pool, dump.Options{Root: "absent"}, (*dump.Dump).JSON)
	require.ErrorIs(t, err, pm.ErrNotFound)

	picture := must(render(pool, opts, (*dump.Dump).Dot))
	name := func(p string) string { return p[1:] }
	require.Contains(t, picture, fmt.Sprintf(`%s -> %s [label="Inner (+8)"];`, name(id(root)), name(id(root.A))))
	require.Contains(t, picture, name(id(there.A))+` [shape=folder, label="far\l`)
	require.Regexp(t, name(id(lost))+` \[label=.*, style=dashed\];`, picture)
	require.Equal(t, 2+6+1, strings.Count(picture, " -> "))
}

type containers struct {
	Map     heap.Map[string, *node]
	Ordered heap.OrderedMap[int, string]
	Vector  heap.Vector[heap.Vector[int]]
	Empty   heap.OrderedMap[int, int]
	None    heap.Map[int, int]
}

func fillContainers(tx *pm.Tx, root *containers) {
	var inner heap.Vector[int]
	err := errors.Join(root.Map.Put(tx, "k", nil), inner.Append(tx, 5))
	err = errors.Join(err, root.Vector.Append(tx, inner))
	for i := range 200 {
		err = errors.Join(err, root.Ordered.Put(tx, i*7%200, fmt.Sprint("v", i*7%200)))
	}
	must(0, err)
}

func TestContainers(t *testing.T) {
	rpcooltest.Start(t)
	pool, root := build(t, "p", fillContainers)
	var entries []string
	for i := range 200 {
		entries = append(entries, fmt.Sprintf(`{"key":%d,"value":"v%[1]d"}`, i))
	}
	all := objects(t, pool, dump.Options{})
	require.Equal(t, fmt.Sprintf(`[{"Map":{"len":1,"entries":[{"key":"k","value":null}]},"Ordered":{"len":200,"entries":[%s]},`+
		`"Vector":{"len":1,"items":[{"items":{"ref":"%p","len":1,"cap":%d}}]},"Empty":{"len":0,"entries":[]},"None":{"len":0,"entries":[]}}]`,
		strings.Join(entries, ","), root.Vector.Slice()[0].Slice(), *mem.At[int](mem.Addr(&root.Vector.Slice()[0]) + 16)), string(all[id(root)].Values))
	require.Contains(t, string(all[id(&root.Vector.Slice()[0])].Values), `[{"len":1,"items":[5]},`)
	require.EqualValues(t, must(pool.Stats(t.Context())).Objects, len(all))

	text := must(render(pool, dump.Options{}, (*dump.Dump).JSON))
	require.Equal(t, 2*201, strings.Count(text, `"key":`), "in the maps, and once more in their storage")

	// A tree's root node that is its own first child.
	tree := *mem.At[uintptr](mem.Addr(&root.Ordered))
	*mem.At[uintptr](tree + 8 + 15*24) = tree
	_, err := render(pool, dump.Options{}, (*dump.Dump).JSON)
	require.ErrorIs(t, err, pm.ErrDamaged)
}

func TestTextStaysTextInAPicture(t *testing.T) {
	rpcooltest.Start(t)
	pool, _ := build(t, "p", func(tx *pm.Tx, root *[2]string) {
		root[0], root[1] = must(heap.String(tx, "\"];\n\\N&lt;\xff")), must(heap.String(tx, strings.Repeat("x", 1<<20)))
	})
	must(pm.Root[node](pool, "a\"\n\\G&\\"))
	picture := must(render(pool, dump.Options{}, (*dump.Dump).Dot))
	require.Contains(t, picture, `label="a\"\\n\\G&amp;\\"]`)
	require.Contains(t, picture, `[0]: \"\\\"];\\n\\\\N&amp;lt;\\xff\"\l`)
	require.Contains(t, picture, `x\"… (1048576 bytes)\l`)
	require.NotContains(t, picture, "byte\\l", "strings have no boxes")
}

type lineCounter int

func (c *lineCounter) Write(b []byte) (int, error) {
	*c += lineCounter(bytes.Count(b, []byte("\n")))
	return len(b), nil
}

func TestALongListNeedsNoStack(t *testing.T) {
	nodes := 1_000_000
	if testing.Short() {
		nodes /= 20
	}
	rpcooltest.Start(t)
	pool, _ := build(t, "p", func(tx *pm.Tx, last *node) {
		for range nodes - 1 {
			last.Next = must(heap.New[node](tx))
			last = last.Next
		}
	})
	defer debug.SetMaxStack(debug.SetMaxStack(1 << 20))
	var lines lineCounter
	require.NoError(t, must(dump.New(&member.Of(pool).Image, dump.Options{Root: "main"})).JSON(&lines))
	require.EqualValues(t, nodes+4, lines)
}

// FuzzDamage changes a word of a pool. The result is an error, or sound output.
func FuzzDamage(f *testing.F) {
	rpcooltest.Start(f)
	pool, _ := build(f, "p", fillContainers)
	m := member.Of(pool)
	var words []*uintptr
	for s := range m.Objects() {
		for off := s.Off; off < s.Off+s.Size; off += 8 {
			words = append(words, mem.At[uintptr](m.Base+off))
		}
	}
	for i := 0; i < len(words); i += 13 {
		f.Add(uint16(i), uint64(1)<<(i%64), i%5 == 0)
	}
	f.Fuzz(func(t *testing.T, at uint16, change uint64, pointer bool) {
		word := words[int(at)%len(words)]
		defer func(old uintptr) { *word = old }(*word)
		if *word ^= uintptr(change); pointer {
			*word = mem.Addr(words[change%uint64(len(words))])
		}
		var text, picture bytes.Buffer
		d, err := dump.New(&m.Image, dump.Options{})
		if err == nil {
			err = errors.Join(d.JSON(&text), d.Dot(&picture))
		}
		if err != nil {
			require.ErrorIs(t, err, pm.ErrDamaged)
			return
		}
		require.True(t, json.Valid(text.Bytes()) && utf8.Valid(text.Bytes()) && utf8.Valid(picture.Bytes()))
	})
}
