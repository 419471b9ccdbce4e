package cluster

import (
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"example.com/rpcool/internal/window"
)

func TestGapsAgreeWithAList(t *testing.T) {
	require.Less(t, pageOf(window.End), uint32(gapFan<<topShift))
	rapid.Check(t, func(t *rapid.T) {
		var g gaps
		model := make(map[uint32]uint32)
		pages := rapid.SampledFrom(rapid.SliceOfN(rapid.Uint32Range(0, pageOf(window.End)), 1, 30).Draw(t, "pages"))
		for range 50 {
			page, size := pages.Draw(t, "page"), rapid.Uint32Range(0, 4).Draw(t, "size")
			g.put(pageRange(page, size))
			model[page] = size

			at, need := pages.Draw(t, "at")^rapid.Uint32Range(0, 1).Draw(t, "beside"), rapid.Uint32Range(1, 4).Draw(t, "need")
			next, previous := pageRange(0, 0), pageRange(0, 0)
			for _, p := range slices.Sorted(maps.Keys(model)) {
				if p <= at && model[p] > 0 {
					previous = pageRange(p, model[p])
				}
				if p >= at && model[p] >= need && next.Size == 0 {
					next = pageRange(p, model[p])
				}
			}
			r := pageRange(at, need)
			require.Equal(t, next, g.next(r.Base, r.Size))
			require.Equal(t, previous, g.previous(r.Base))
		}
		for page := range model {
			g.put(pageRange(page, 0))
		}
		require.Zero(t, g)
	})
}
