package instrument

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestParse(t *testing.T) {
	for _, c := range []struct{ line, goflags, tags, packages, loading, rest string }{
		{"build", "", "", "", "", ""},
		{"build -o x -race a b", "-tags=x,y -v", "x,y,", "a b", "-race", "-o x -race a b"},
		{"build --tags z -mod vendor a", "-tags=x", "z,", "a", "-mod vendor", "-mod vendor a"},
		{"build -C dir -- a", `"-tags=x y" '-ldflags=-s -w'`, "x,y,", "a", "", "-- a"},
		{"run . -tags x y", "", "", ".", "", ". -tags x y"},
		{"run a.go b.go c", "", "", "a.go b.go", "", "a.go b.go c"},
		{"test -run X a b -tags x -v -args -tags y", "", "x,", "a b", "", "-run X a b -v -args -tags y"},
		{"test -own value -tags=" + Tag, "", "", "", "", "-own value"},
		{"test -test.count 1 a -own b", "", "", "a", "", "-test.count 1 a -own b"},
	} {
		words := strings.Fields(c.line)
		got, err := parse(words[0], words[1:], c.goflags)
		require.NoError(t, err, c.line)
		require.Equal(t, []string{c.tags + Tag, c.packages, c.loading, c.rest},
			[]string{strings.Join(got.tags, ","), strings.Join(got.packages, " "), strings.Join(got.loading, " "), strings.Join(got.rest, " ")}, c.line)
	}
	for _, arg := range []string{"-tags", "-coverprofile=out", "example.com/a@v1.0.0"} {
		_, err := parse("test", []string{arg}, "")
		require.ErrorIs(t, err, ErrUsage, arg)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("test", "-run X a -tags x -- b", `'-tags=a b' -v "`)
	f.Add("run", "--  @", "-")
	f.Fuzz(func(t *testing.T, verb, line, goflags string) {
		args := strings.Split(line, " ")
		c, err := parse(verb, args, goflags)
		if err != nil {
			require.ErrorIs(t, err, ErrUsage)
			return
		}
		require.Contains(t, c.tags, Tag)
		require.Subset(t, args, c.rest)
		require.Subset(t, c.rest, c.packages)
	})
}
