package txn

import (
	"runtime/metrics"
	"testing"

	"github.com/stretchr/testify/require"
)

// Go does not promise that ReadMemStats does.
func TestAwaitScopesStopsTheWorld(t *testing.T) {
	pauses := func() (n uint64) {
		sample := []metrics.Sample{{Name: "/sched/pauses/total/other:seconds"}}
		metrics.Read(sample)
		for _, count := range sample[0].Value.Float64Histogram().Counts {
			n += count
		}
		return n
	}
	before := pauses()
	awaitScopes(new(Pool))
	require.Greater(t, pauses(), before)
}
