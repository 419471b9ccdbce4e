package gate

import (
	"context"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestWatchesInAPodShareTheBucketsWithMutexes(t *testing.T) {
	board, lobby := AcrossBytes(poolBytes)
	require.Equal(t, []uintptr{4526080, 69632}, []uintptr{board, lobby}, "a change needs a new format of pods")
	r := podRoster(t)
	admit := func(readOnly bool) *Gate {
		token, err := r.Admit(1, 0, readOnly)
		require.NoError(t, err)
		return New(r.Shared, token)
	}
	writer := admit(false)
	require.False(t, writer.Watched())
	for range 2 { // the second reader needs the dead one's room
		reader, watches := admit(true), map[uintptr]Watch{}
		for off := uintptr(8); off <= 8*12_000; off += 8 {
			w, ok := reader.Watch(off)
			require.True(t, ok)
			watches[off] = w
			held, err := writer.Lock(context.Background(), off)
			require.NoError(t, err)
			writer.Unlock([]*Held{held})
		}
		require.True(t, writer.Watched())
		for off := range watches {
			if off%16 == 0 {
				writer.Reuse(off)
			}
		}
		for off, w := range watches {
			require.Equal(t, off%16 != 0, reader.Intact(w, off))
		}
		r.Dismiss(reader.Token)
	}
}
