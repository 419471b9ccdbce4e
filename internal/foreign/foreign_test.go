package foreign

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/shape"
)

// FuzzOf takes schemas as a C program could give them. Two packages lay each out, and must agree.
func FuzzOf(f *testing.F) {
	for _, text := range []string{
		"", "0 map", "0 [0]string", "0 []self#0", "0 [1048576][1048576]*int", "0 [1099511627776][0]*int",
		"0 struct#1\n1 int8\n1 [0]*int64",
		"0 struct#1\n1 *struct#2\n1 [3]string\n2 bool\n2 [2]struct#1",
	} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var s layout.Schema
		for line := range strings.Lines(text) {
			var p layout.Part
			_, _ = fmt.Sscan(line, &p.Index, &p.Shape, &p.Field) // the rest stay empty
			s = append(s, p)
		}
		clear(known.types) // or an input's result would depend on those before it
		got, err := Of(s)
		if err != nil {
			require.Contains(t, []errs.Kind{errs.Unshareable, errs.Limit}, errs.KindOf(err), err)
			return
		}
		want, err := shape.Parse(s)
		require.NoError(t, err)
		require.Equal(t, want.Size, got.Size)
		again, err := Of(got.Schema())
		require.NoError(t, err)
		require.Same(t, got, again)
		if got.Size == 0 || got.Size > 1<<16 {
			return
		}
		var wanted, found []uintptr
		for off := range want.Refs() {
			wanted = append(wanted, off)
		}
		for unit := uintptr(0); unit < got.Size; unit += got.Unit.Size {
			for _, ref := range got.Unit.Refs {
				require.True(t, ref.Kind == layout.String || ref.Elem != nil, "a reference leads to no type")
				found = append(found, unit+ref.Off)
			}
		}
		require.Equal(t, wanted, found)
	})
}
