// Package frozen lets a test compare a layout, a message or a number that two releases
// share with a fixture in text. docs/format.md lists them.
package frozen

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"
)

var freeze = flag.Bool("freeze", false, "write the fixtures in text that do not exist")

// Check requires the parts to be what the file testdata/NAME.txt has. The flag -freeze
// writes a file that is missing, and nothing overwrites one.
func Check(t testing.TB, name string, parts ...string) {
	t.Helper()
	path, got := filepath.Join("testdata", name+".txt"), strings.Join(parts, "")
	want, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) && *freeze {
		require.NoError(t, os.MkdirAll("testdata", 0o755))
		require.NoError(t, os.WriteFile(path, []byte(got), 0o644))
		return
	}
	require.NoError(t, err, "a new version's fixture is written by -freeze")
	require.Equal(t, string(want), got, "%s: another release may rely on this; see \"Changing a format\" in docs/format.md", path)
}

// Values is a line with a label.
func Values(label string, values ...any) string { return label + ": " + fmt.Sprintln(values...) }

// Layout has a line with the offset and the size of T, and of each field in it but padding.
// The first element stands for an array.
func Layout[T any](label string) string {
	var b strings.Builder
	var walk func(path string, t reflect.Type, offset uintptr)
	walk = func(path string, t reflect.Type, offset uintptr) {
		fmt.Fprintf(&b, "%s: %d bytes at %d\n", path, t.Size(), offset)
		for ; t.Kind() == reflect.Array; t = t.Elem() {
			path += fmt.Sprintf("[%d]", t.Len())
		}
		if t.Kind() == reflect.Struct && !isWord(t) {
			for f := range t.Fields() {
				if f.Name != "_" {
					walk(path+"."+f.Name, f.Type, offset+f.Offset)
				}
			}
		}
	}
	walk(label, reflect.TypeFor[T](), 0)
	return b.String()
}

// isWord reports whether a struct only wraps an integer, as an atomic one does.
func isWord(t reflect.Type) bool {
	fields := slices.Collect(t.Fields())
	return t.Size() <= 8 && (len(fields) == 1 || slices.ContainsFunc(fields, func(f reflect.StructField) bool { return f.Type.Size() == 0 }))
}

// Packed has a line for each field of a struct's msgpack, in JSON. Nothing in the struct
// is left zero, so every name and kind that can travel is there.
func Packed[T any](t testing.TB, label string) string {
	t.Helper()
	var value T
	fill(reflect.ValueOf(&value).Elem())
	packed, err := msgpack.Marshal(value)
	require.NoError(t, err)
	var fields map[string]any
	require.NoError(t, msgpack.Unmarshal(packed, &fields))
	var b strings.Builder
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		text, err := json.Marshal(fields[name])
		require.NoError(t, err)
		b.WriteString(Values(label+"."+name, string(text)))
	}
	return b.String()
}

func fill(v reflect.Value) {
	switch v.Kind() {
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(v.Elem())
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		fill(v.Index(0))
	case reflect.Array:
		fill(v.Index(0))
	case reflect.Struct:
		for _, field := range v.Fields() {
			if field.CanSet() {
				fill(field)
			}
		}
	case reflect.String:
		v.SetString("text")
	case reflect.Bool:
		v.SetBool(true)
	default:
		v.Set(reflect.ValueOf(1).Convert(v.Type()))
	}
}
