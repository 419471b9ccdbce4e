package gen

import (
	"fmt"
	"reflect"
	"regexp"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/tools/go/packages"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/foreign"
	"example.com/rpcool/internal/gen/testdata/zoo"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/source"
)

func TestGenerate(t *testing.T) {
	pkgs, err := source.Load(t.Context(), source.Options{}, "./testdata/bad", "./testdata/zoo")
	require.NoError(t, err)
	only := func(name string) []*packages.Package {
		if pkgs[0].Name == name {
			return pkgs[:1]
		}
		return pkgs[1:]
	}

	t.Run("refuses", func(t *testing.T) {
		for name, want := range map[string]string{
			"Map":      "Map.Inner[].Index has type map[string]int; use heap.Map",
			"Clock":    "Clock.At has type time.Time; use heap.Time",
			"Locked":   "Locked.mu has type sync.Mutex",
			"Func":     "Func.Hooks[] has type func()",
			"Iface":    "Iface.Err has type error",
			"Chan":     "Chan.Done has type chan int",
			"Unsafe":   "Unsafe.P has type unsafe.Pointer",
			"FloatKey": "the key of FloatKey.M.X has type float64",
			"Huge":     "Huge has more than 1048576 fields",
			"Generic":  "give it type arguments",
		} {
			_, err := generate(only("bad"), Options{Types: []string{"Good", name, "[]" + name}})
			require.ErrorIs(t, err, errs.Unshareable, name)
			require.ErrorContains(t, err, want)
		}
		for _, c := range []struct {
			opts Options
			want error
		}{
			{Options{}, errs.NotFound},
			{Options{Types: []string{"Absent"}}, errs.NotFound},
			{Options{Types: []string{"1 + 1"}}, errs.NotFound},
			{Options{Roots: []string{"Good"}}, errs.BadName},
			{Options{Roots: []string{"main=Empty"}}, errs.Unshareable},
			{Options{Name: "../x", Types: []string{"Good"}}, errs.BadName},
			{Options{Name: "time", Types: []string{"Good"}}, errs.BadName},
			{Options{Name: "class", Types: []string{"Good"}}, errs.BadName},
		} {
			_, err := generate(only("bad"), c.opts)
			require.ErrorIs(t, err, c.want, "%+v", c.opts)
		}
	})

	t.Run("takes roots and types from options", func(t *testing.T) {
		h, err := generate(only("bad"), Options{Name: "mine", Roots: []string{"a=b=Generic[Good]"}})
		require.NoError(t, err)
		require.Contains(t, string(h.C), `mine_a_b_root = {"a=b", &mine_Generic_Good_type}`)
	})

	h, err := generate(only("zoo"), Options{})
	require.NoError(t, err)
	t.Run("says what it leaves out", func(t *testing.T) {
		require.Regexp(t, `zoo.go:\d+.*no streams.*not a constant.*type parameter`, fmt.Sprint(h.Omitted))
	})
	t.Run("writes the same each time", func(t *testing.T) {
		again, err := generate(only("zoo"), Options{})
		require.NoError(t, err)
		require.Equal(t, h, again)
	})
	t.Run("agrees with Go", func(t *testing.T) {
		for _, rt := range reachable(reflect.TypeFor[zoo.Zoo](), map[reflect.Type]bool{}) {
			want, err := layout.Of(rt)
			require.NoError(t, err)
			if rt.Kind() == reflect.Struct && rt.Size() > 0 {
				require.Contains(t, string(h.C), fmt.Sprintf(", %d, %#016xu};", want.Size, want.Fingerprint()), rt.String())
			}
			got, err := foreign.Of(want.Schema())
			require.NoError(t, err)
			require.Equal(t, summary(want), summary(got), rt.String())
		}
	})
}

func reachable(rt reflect.Type, seen map[reflect.Type]bool) []reflect.Type {
	if seen[rt] {
		return nil
	}
	seen[rt] = true
	all := []reflect.Type{rt}
	switch rt.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Array:
		return append(all, reachable(rt.Elem(), seen)...)
	case reflect.Struct:
		for f := range rt.Fields() {
			all = append(all, reachable(f.Type, seen)...)
		}
	}
	return all
}

// summary has all that copying and allocation use of a type.
func summary(t *layout.Type) string {
	u := t.Unit
	s := fmt.Sprintln(t.Fingerprint(), t.Size, t.Count, u.Fingerprint(), u.Runs, u.Bools, u.Flat, u.Words)
	if t.Size > 0 { // the compiler aligns one empty type of sync/atomic by its name
		s += fmt.Sprintln(t.Align)
	}
	for _, r := range u.Refs {
		s += fmt.Sprintln(r.Off, r.Kind, r.Elem.Fingerprint(), r.Elem == layout.Text)
	}
	return s
}

func FuzzNames(f *testing.F) {
	for _, seed := range []string{"", "_", "class", "9", "名前", "a\"??/\n\x000", "__x__", "size_t", "rpcool_x"} {
		f.Add(seed)
	}
	valid := regexp.MustCompile(`^[A-Za-z](_?[A-Za-z0-9])*_?$`)
	f.Fuzz(func(t *testing.T, name string) {
		s := scope{}
		first, second := s.take(name), s.take(name)
		require.NotEqual(t, first, second)
		for _, id := range []string{first, second} {
			require.Regexp(t, valid, id)
			require.False(t, reserved[id] || taken.MatchString(id), id)
		}
		text, err := strconv.Unquote(literal(name))
		require.NoError(t, err)
		require.Equal(t, name, text)
	})
}
