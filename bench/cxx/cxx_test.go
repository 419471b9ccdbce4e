package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// Package cxxtest compiles the driver, with the library that it builds anyway.
func TestReportJudgesEachRatio(t *testing.T) {
	var out strings.Builder
	require.NoError(t, report("pool/small 10\nmalloc/small 10\npool/large 11\nmalloc/large 10\nview 1\ncall 2\nsocket 50\n", &out))
	require.Regexp(t, `small tree \| 1.00 ×.*yes.*\n.*large tree \| 1.10 ×.*no.*\n.*call \| 25.0 ×.*yes`, out.String())
	require.Error(t, report("call soon\n", &out))
}
