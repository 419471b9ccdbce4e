//go:build system

package main

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/proctest"
)

func TestSystemEveryTargetIsJudged(t *testing.T) {
	proctest.Need(t, failure(output(t.Context(), "docker", "info")))
	var out strings.Builder
	require.NoError(t, run(t.Context(), options{rounds: 1, kills: 1, turn: time.Millisecond, lease: 2 * time.Second}, &out))
	require.Equal(t, 4, strings.Count(out.String(), "| ≤ "), out.String())
}
