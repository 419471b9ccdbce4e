package pod_test

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/pm"
)

func TestHandlesAndVolatilesSeeAnotherHostsReuse(t *testing.T) {
	type item struct{ Seen pm.Volatile[int] }
	_, a, b := twoHosts(t)
	writer := must(a.open("p", pm.Create(), pm.InPod(), pm.WithMaxSize(8<<20), pm.Debug()))
	top := must(pm.Root[*item](writer, "main"))
	add := func(tx *pm.Tx) error { pm.Set(tx, top, must(heap.New[item](tx))); return nil }
	drop := func(tx *pm.Tx) error { old := *top; pm.Set(tx, top, nil); return heap.Free(tx, old) }
	require.NoError(t, writer.Update(bounded(t), add))
	first := *top
	reader := must(b.open("p", pm.InPod(), pm.ReadOnly()))
	h := must(pm.NewHandle(reader, first))
	*first.Seen.Get() = 7
	require.Same(t, first, must(h.Get()))
	require.Equal(t, 7, *first.Seen.Get())

	require.NoError(t, writer.Update(bounded(t), drop))
	for range 1000 {
		if require.NoError(t, writer.Update(bounded(t), add)); *top == first {
			break
		}
	}
	require.Same(t, first, *top)
	_, err := h.Get()
	require.ErrorIs(t, err, pm.ErrFreed)
	require.Zero(t, *first.Seen.Get())
	require.NoError(t, errors.Join(writer.Check(bounded(t)), reader.Close(), writer.Close()))
}
