package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/rpcool/rpcooltest"
)

func TestCopiesMergeToWhatWasMeasured(t *testing.T) {
	socket := rpcooltest.Start(t)
	o := options{nodes: 20, variables: 20, readings: 3}
	if testing.Short() {
		o.nodes = 3
	}
	var out strings.Builder
	require.NoError(t, run(t.Context(), o, &out))
	var nodes, readings, sum, measured int
	var took string
	_, err := fmt.Sscanf(out.String(), "merged %d copies in %s %d readings, which add up to %d; the nodes measured %d", &nodes, &took, &readings, &sum, &measured)
	require.NoError(t, err, out.String())
	require.Equal(t, []int{o.nodes, o.nodes * 60, measured}, []int{nodes, readings, sum})
	require.Positive(t, sum)

	s, err := control.Open(t.Context(), socket)
	require.NoError(t, err)
	status, err := s.Status(t.Context())
	require.NoError(t, err)
	require.NoError(t, s.Close())
	require.Empty(t, status.Pools)
	require.Error(t, run(t.Context(), options{nodes: 1}, &out))
}
