package cxxtest

import (
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/proctest"
)

func TestTheHeaderKeepsABI1(t *testing.T) {
	proctest.NeedPrograms(t, "gcc")
	// The warning finds a function that the header has lost.
	_, err := shell("gcc -std=c11 -Werror=missing-prototypes -fsyntax-only -I../../librpcool testdata/abi-1.c")
	require.NoError(t, err)
}
