package cluster

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/window"
)

func listGaps(g *gaps) (all []mem.Range) {
	for r := g.next(window.Base, grantAlign); r.Size != 0; r = g.next(r.End(), grantAlign) {
		all = append(all, r)
	}
	return all
}

func TestGrantsAndFreeRangesTileTheHeldExtents(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := space{grid: windowGrid}
		var grants []mem.Range
		t.Repeat(map[string]func(*rapid.T){
			"add": func(t *rapid.T) {
				if e := extent(rapid.IntRange(0, 7).Draw(t, "extent")); !s.held[e] {
					s.add(e)
				}
			},
			"grant": func(t *rapid.T) {
				size := uintptr(rapid.IntRange(1, 2*extentBytes/grantAlign).Draw(t, "units")) * grantAlign
				if base, ok := s.grant(size); ok {
					grants = append(grants, mem.Range{Base: base, Size: size})
				}
			},
			"release": func(t *rapid.T) {
				if len(grants) > 0 {
					i := rapid.IntRange(0, len(grants)-1).Draw(t, "grant")
					require.True(t, s.release(grants[i].Base))
					require.False(t, s.release(grants[i].Base))
					grants = slices.Delete(grants, i, i+1)
				}
			},
			"shed": func(t *rapid.T) { s.shed(rapid.IntRange(0, 1).Draw(t, "spare")) },
			"": func(t *rapid.T) {
				var unaccounted uintptr
				for e := range extentCount {
					if s.held[e] {
						unaccounted += windowGrid.addresses(e).Size
					}
				}
				free := listGaps(&s.free)
				all := slices.Concat(grants, free)
				for i, r := range all {
					unaccounted -= r.Size
					require.GreaterOrEqual(t, r.Base, window.Base+grantAlign)
					require.False(t, slices.ContainsFunc(all[:i], r.Overlaps))
					for e := (r.Base - window.Base) / extentBytes; e <= (r.End()-1-window.Base)/extentBytes; e++ {
						require.True(t, s.held[e])
					}
				}
				require.Zero(t, unaccounted)
				used, empty := s.covering(grants...), 0
				for e := range extentCount {
					if s.held[e] && !used[e] {
						empty++
					}
				}
				require.Equal(t, empty, s.empty)
				for i := 1; i < len(free); i++ {
					require.Less(t, free[i-1].End(), free[i].Base)
				}
			},
		})
	})
}

func FuzzExtentKey(f *testing.F) {
	for _, index := range []string{"0000", "0319", "0320", "-001", "+001", "1", ""} {
		f.Add(extentPrefix + index)
	}
	f.Fuzz(func(t *testing.T, key string) {
		if e, ok := parseExtentKey(key, extentPrefix, extentCount); ok {
			require.Equal(t, key, e.key(extentPrefix))
			require.True(t, window.Contains(windowGrid.addresses(e).End()-1))
		}
	})
}
