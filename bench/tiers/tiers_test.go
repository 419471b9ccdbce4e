package main

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/bench/internal/benchtest"
)

func TestEveryFigureIsMeasured(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), options{disk: benchtest.Disk(t), poolMiB: 32, rounds: 1, turn: time.Millisecond, settle: time.Millisecond}, &out))
	for _, row := range []string{"all fits ÷ one tier", "an eighth fits ÷ all slow", "the fast tier's peak"} {
		require.Regexp(t, row+` \| [0-9.]+ `, out.String())
	}
}
