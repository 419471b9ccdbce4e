package dirty

import (
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"example.com/rpcool/internal/mem"
)

func TestRunsAreTheMarkedLines(t *testing.T) {
	const size = 8 * mem.PageBytes
	m, err := Reserve(size)
	require.NoError(t, err)
	defer func() { require.NoError(t, m.Close()) }()
	rapid.Check(t, func(t *rapid.T) {
		var want, got [size / mem.LineBytes]bool
		for range rapid.IntRange(0, 6).Draw(t, "marks") {
			off, n := rapid.UintptrRange(0, size+mem.PageBytes).Draw(t, "offset"), rapid.UintptrRange(0, size).Draw(t, "size")
			Mark(m.Base+off, n)
			for at := off; at < min(off+n, size); at++ {
				want[at/mem.LineBytes] = true
			}
		}
		Mark(m.Base-1, 1)
		var end uintptr
		for off, n := range Runs(m.Take(nil, size), 2*mem.PageBytes) {
			require.True(t, off >= end && n <= 2*mem.PageBytes)
			for end = off; end < off+n; end += mem.LineBytes {
				got[end/mem.LineBytes] = true
			}
		}
		require.Equal(t, want, got)
		require.Empty(t, m.Take(nil, m.Size))
	})
}
