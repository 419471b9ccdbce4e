package store

import (
	"encoding/json"
	"fmt"
	"math/big"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/rpcooltest"
)

func newPool(t *testing.T, opts ...pm.Option) *pm.Pool {
	rpcooltest.Start(t)
	pool, err := pm.Open(t.Context(), "docs", append(opts, pm.Create())...)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, pool.Close()) })
	return pool
}

func open(t *testing.T, pool *pm.Pool, indexed ...string) *Store {
	s, err := Open(t.Context(), pool, indexed...)
	require.NoError(t, err)
	return s
}

func document(t *testing.T, key, text string) Document {
	root, err := Parse([]byte(text), false)
	require.NoError(t, err)
	return Document{Key: key, Root: root}
}

func TestAnIndexFindsWhatAScanDoes(t *testing.T) {
	ctx, pool, r := t.Context(), newPool(t), rand.New(rand.NewPCG(1, 2))
	paths := []string{"a", "b", "c.a", "*"}
	scalars := []string{`1`, `1.0`, `10e-1`, `"1"`, `-1`, `0`, `true`, `"true"`, `null`, `"x"`, `"\u0078"`, `""`}
	scalar := func() string { return scalars[r.IntN(len(scalars))] }
	indexed, plain := open(t, pool, paths...), open(t, pool)
	found := 0
	for range 200 {
		docs := make([]Document, r.IntN(4))
		for i := range docs {
			docs[i] = document(t, fmt.Sprint(r.IntN(30)), fmt.Sprintf(`{"\u0061":%s,"b":[%s,%s],"c":{"a":%s}}`, scalar(), scalar(), scalar(), scalar()))
		}
		writer := indexed
		if r.IntN(10) == 0 {
			writer = plain // behind the indexes' back
		}
		require.NoError(t, writer.Put(ctx, docs...))
		for _, path := range paths {
			in := Search{path, scalar()}
			want, err := plain.Find(ctx, in)
			require.NoError(t, err)
			got, err := indexed.Find(ctx, in)
			require.NoError(t, err)
			require.True(t, slices.Equal(want, got), "%v: %v, not %v", in, got, want)
			wantPlaces, err := plain.Search(ctx, in)
			require.NoError(t, err)
			gotPlaces, err := indexed.Search(ctx, in)
			require.NoError(t, err)
			require.Equal(t, wantPlaces, gotPlaces)
			if path == "a" {
				found += len(got)
			}
		}
	}
	require.Greater(t, found, 200)
	require.NoError(t, pool.Check(ctx))
}

func TestABatchIsStoredWholeOrNotAtAll(t *testing.T) {
	ctx, s := t.Context(), open(t, newPool(t, pm.WithMaxSize(8<<20)), "a")
	require.NoError(t, s.Put(ctx, document(t, "k", `{"a":1}`)))
	for want, last := range map[string]Document{
		"malformed value": {Key: "bad", Root: &Value{Text: `"a"b"`}},
		"a key of":        document(t, "", "1"),
		`"docs"`:          document(t, "large", `"`+strings.Repeat("x", 9<<20)+`"`),
	} {
		require.ErrorContains(t, s.Put(ctx, document(t, "k", `{"a":2}`), document(t, "new", `{"a":1}`), last), want)
		docs, err := s.Find(ctx, Search{"a", "1"})
		require.NoError(t, err)
		require.Len(t, docs, 1)
		require.Equal(t, "k", docs[0].Key)
		require.Equal(t, `{"a":1}`, printed(t, docs[0].Root))
		_, err = s.Get(ctx, "new")
		require.ErrorIs(t, err, rpcool.NotFound)
	}
}

func TestSharingCannotMakeATreeOfAnySize(t *testing.T) {
	v := Value{Text: "1"}
	for range 100 {
		v = Array(v, v)
	}
	require.ErrorContains(t, new(packer).add(&v), "not a tree")
	require.ErrorIs(t, (&packer{bytes: maxPutBytes}).add(&Value{Text: "1"}), errTooLarge)
}

func FuzzIsPlain(f *testing.F) {
	for _, text := range []string{`"`, `""`, `"a"b"`, `"a\"`, "\"\n\"", "\"\xff\"", `01`, `10`, `1x`, `true`, ``} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		require.True(t, !isPlain(text) || json.Valid([]byte(text)) && utf8.ValidString(text))
	})
}

func TestLongExponentsAreExact(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	for range 20_000 {
		exponent := []string{"", "+", "-"}[r.IntN(3)] + fmt.Sprint(r.IntN(2)) + strings.Repeat(fmt.Sprint(9*r.IntN(2)), r.IntN(45)) + fmt.Sprint(r.IntN(100))
		shift := r.Int64N(400) - 200
		want, _ := new(big.Int).SetString(exponent, 10)
		require.Equal(t, want.Add(want, big.NewInt(shift)).String(), shifted(exponent, shift), "%s %+d", exponent, shift)
	}
	// math/big would take many minutes over this one, with the pool held.
	const digits = 32 << 20
	require.True(t, canonical("10e"+strings.Repeat("9", digits)) == "1e1"+strings.Repeat("0", digits))
}
