package main

import (
	"io"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/bench/internal/child"
)

func TestMain(m *testing.M) {
	child.Play(playRole)
	m.Run()
}

func TestEveryWorkloadRuns(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), options{rounds: 1, turn: time.Millisecond}, &out))
	for _, w := range workloads {
		require.Contains(t, out.String(), "| "+w.name+" |")
	}
	require.ErrorContains(t, run(t.Context(), options{}, io.Discard), "-rounds")
}

func TestAWrongPayloadIsNoticed(t *testing.T) {
	body := make([]byte, 64)
	stamp(body, 7)
	require.NoError(t, check(body, 64, 7))
	require.Error(t, check(body, 64, 8))
	require.Error(t, check(nil, 64, 7))
}
