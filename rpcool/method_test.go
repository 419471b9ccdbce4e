package rpcool_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/rpcool"
)

func TestAMethodNamesABadTypeOnce(t *testing.T) {
	type tagged struct{ Tags map[string]string }
	_, err := rpcool.NewMethod[tagged, tagged]("Tag").Invoke(t.Context(), new(rpcool.Conn), nil)
	require.ErrorIs(t, err, heap.ErrUnshareable)
	require.Equal(t, 1, strings.Count(err.Error(), "tagged.Tags"))
}
