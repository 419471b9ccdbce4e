package main

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestEveryFigureIsMeasured(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), options{dir: os.TempDir(), rounds: 1, pointers: 1000, nodes: 2, variables: 3, readings: 2}, &out))
	for _, row := range []string{"Rewriting / cp", "Export's rate", "four times", "Merging by rebuilding"} {
		require.Regexp(t, row+`.* \| [0-9.]+ ×`, out.String())
	}
}
