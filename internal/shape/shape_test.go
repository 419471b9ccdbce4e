package shape

import (
	"fmt"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"example.com/rpcool/internal/layout"
)

func shapeOf(t require.TestingT, rt reflect.Type) *Type {
	l, err := layout.Of(rt)
	require.NoError(t, err)
	s, err := Parse(l.Schema())
	require.NoError(t, err)
	return s
}

// agree compares s with the compiler's layout.
func agree(t require.TestingT, rt reflect.Type, s *Type, seen map[*Type]bool) {
	if rt.Name() == "align64" { // the compiler aligns it, but a word always follows that would have
		return
	}
	require.Equal(t, []uintptr{uintptr(rt.Kind()), rt.Size(), uintptr(rt.Align())}, []uintptr{uintptr(s.Kind), s.Size, s.Align}, rt.String())
	if seen[s] {
		return
	}
	switch seen[s] = true; rt.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Array:
		agree(t, rt.Elem(), s.Elem, seen)
	case reflect.Struct:
		require.Len(t, s.Fields, rt.NumField())
		for i, f := range s.Fields {
			require.Equal(t, rt.Field(i).Offset, f.Off)
			agree(t, rt.Field(i).Type, f.Type, seen)
		}
	}
}

func randomType(t *rapid.T, depth int) reflect.Type {
	switch choice := rapid.IntRange(0, min(depth, 1)*6).Draw(t, "kind"); choice {
	case 0, 1:
		return reflect.TypeFor[func(bool, int8, uint16, float32, int, complex64, complex128, string, struct{})]().In(rapid.IntRange(0, 8).Draw(t, "basic"))
	case 2:
		return reflect.PointerTo(randomType(t, depth-1))
	case 3:
		return reflect.SliceOf(randomType(t, depth-1))
	case 4:
		return reflect.ArrayOf(rapid.IntRange(0, 3).Draw(t, "length"), randomType(t, depth-1))
	}
	var fields []reflect.StructField
	for i := range rapid.IntRange(0, 4).Draw(t, "fields") {
		fields = append(fields, reflect.StructField{Name: fmt.Sprint("F", i), Type: randomType(t, depth-1)})
	}
	return reflect.StructOf(fields)
}

// parts calls f for each value within one of rt, with how many of its kind lie there in a row.
func parts(rt reflect.Type, off, row uintptr, f func(rt reflect.Type, off, row uintptr)) {
	switch f(rt, off, row); rt.Kind() {
	case reflect.Array:
		for i := range uintptr(rt.Len()) {
			parts(rt.Elem(), off+i*rt.Elem().Size(), uintptr(rt.Len())-i, f)
		}
	case reflect.Struct:
		for field := range rt.Fields() {
			parts(field.Type, off+field.Offset, 1, f)
		}
	}
}

// references describes those in n values of t at off, but for what they point to.
func references(t *Type, off, n uintptr) map[uintptr]string {
	all := map[uintptr]string{}
	for i := range n {
		for at, ref := range t.Refs() {
			for word := uintptr(0); word < ref.Size; word += 8 {
				all[off+i*t.Size+at+word] = fmt.Sprint(ref.Kind, word, ref.Elem.Size)
			}
		}
	}
	return all
}

func TestRandomTypes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rt := randomType(t, 4)
		outer := shapeOf(t, rt)
		agree(t, rt, outer, map[*Type]bool{})
		var m Matcher
		var inners []*Type
		parts(rt, 0, 1, func(part reflect.Type, off, row uintptr) {
			if part.Size() > 0 {
				inner := shapeOf(t, part)
				inners = append(inners, inner)
				require.True(t, m.Embeds(outer, 2*outer.Size, outer.Size+off, inner, row*inner.Size), "%v at %d", part, off)
			}
		})
		// Whatever else it accepts has its references where the outer type has.
		has := references(outer, 0, 2)
		for _, inner := range inners {
			for off := uintptr(0); off < 2*outer.Size; off += inner.Align {
				for n := uintptr(1); n < 3 && m.Embeds(outer, 2*outer.Size, off, inner, n*inner.Size); n++ {
					require.LessOrEqual(t, off+n*inner.Size, 2*outer.Size)
					want := references(inner, off, n)
					for at := off &^ 7; at < off+n*inner.Size; at += 8 {
						if has[at] != want[at] {
							t.Fatalf("%d values at %d have %q at %d, in place of %q", n, off, want[at], at, has[at])
						}
					}
				}
			}
		}
	})
}

type (
	ring struct {
		Next  *ring
		Count atomic.Int64
		Lists lists
		Last  struct{}
	}
	lists []lists

	near struct{ Next *near }
	even struct{ Next *odd }
	odd  struct{ Next *even }
	far  struct{ Next **int64 }
)

func TestCyclicTypes(t *testing.T) {
	rt := reflect.TypeFor[ring]()
	agree(t, rt, shapeOf(t, rt), map[*Type]bool{})
	var m Matcher
	chain := shapeOf(t, reflect.TypeFor[near]())
	require.True(t, m.Embeds(chain, 8, 0, shapeOf(t, reflect.TypeFor[even]()), 8))
	ending := shapeOf(t, reflect.TypeFor[far]())
	for range 2 { // what the first attempt assumed must not count
		require.False(t, m.Embeds(chain, 8, 0, ending, 8))
	}
	wasted := m.Wasted
	require.False(t, m.Embeds(chain, 8, 0, ending, 8))
	require.True(t, wasted > 1 && m.Wasted == wasted, "a mismatch is paid for once")
	require.False(t, m.Embeds(ending, 8, 0, chain, 8))
}

func schema(text string) (s layout.Schema) {
	for line := range strings.Lines(text) {
		var p layout.Part
		_, _ = fmt.Sscan(line, &p.Index, &p.Shape)
		s = append(s, p)
	}
	return s
}

var malformed = map[string]string{
	"":                                "does not start",
	"0 map":                           "malformed",
	"0 [-1]int":                       "malformed",
	"0 *self#1":                       "malformed",
	"0 struct#2":                      "malformed",
	"0 struct#1\n2 int":               "out of order",
	"0 struct#1\n1 struct#1":          "holds itself",
	"0 [1]self#0":                     "holds itself",
	"0 [4294967296][4294967296]uint8": "too large",
	"0 " + strings.Repeat("*", 1000):  "malformed",
}

func TestMalformedSchemas(t *testing.T) {
	for text, why := range malformed {
		_, err := Parse(schema(text))
		require.ErrorContains(t, err, why, text)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("0 struct#1\n1 *struct#2\n1 [3]string\n2 []self#0\n2 [2]struct#1")
	for text := range malformed {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		s, err := Parse(schema(text))
		if err != nil || s.Size == 0 || s.Size > 1<<16 {
			return
		}
		end := uintptr(0)
		for off, ref := range s.Refs() {
			require.GreaterOrEqual(t, off, end)
			end = off + ref.Size
			require.True(t, new(Matcher).Embeds(s, s.Size, off, ref, ref.Size))
		}
		require.LessOrEqual(t, end, s.Size)
	})
}
