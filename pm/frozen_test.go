package pm_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/frozen"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/pm"
)

// A pool opens only with the schemas that it has stored, and these are in users' own.
func TestStoredTypesAreFrozen(t *testing.T) {
	type all struct {
		Shared   pm.Shared[int32]
		Weak     pm.Weak[int32]
		Mutex    pm.Mutex
		Volatile pm.Volatile[int32]
		Time     heap.Time
	}
	l, err := layout.For[all]()
	require.NoError(t, err)
	var lines []string
	for _, p := range l.Schema() {
		lines = append(lines, frozen.Values(fmt.Sprint("struct ", p.Index), p.Field, p.Shape))
	}
	frozen.Check(t, "types-1", lines...)
}
