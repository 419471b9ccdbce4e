package pod_test

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/pm"
)

func TestCollectingInAPod(t *testing.T) {
	type page struct {
		Next *page
		_    [1000]byte
	}
	_, a, b := twoHosts(t)
	pool := must(a.open("p", pm.Create(), pm.InPod(), pm.WithMaxSize(48<<20)))
	other := must(a.open("other", pm.Create(), pm.InPod(), pm.WithMaxSize(8<<20)))

	// More than one transaction's log has room to free.
	const rounds, each = 60, 600
	var first, last *page
	leak := func() {
		first, last = nil, nil
		for range rounds {
			require.NoError(t, pool.Update(bounded(t), func(tx *pm.Tx) error {
				for range each {
					p := must(heap.New[page](tx))
					if p.Next, last = last, p; first == nil {
						first = p
					}
				}
				return nil
			}))
		}
	}
	leak()
	kept := must(pm.Root[*page](other, "main"))
	require.NoError(t, other.Update(bounded(t), func(tx *pm.Tx) error {
		pm.Set(tx, kept, first)
		return nil
	}))
	require.EqualValues(t, rounds*each-1, must(pool.Collect(bounded(t), pm.WithGrace(0))).Objects)
	require.NoError(t, pool.Check(bounded(t)))

	leak()
	require.NoError(t, pool.Update(bounded(t), func(tx *pm.Tx) error {
		pm.Set(tx, &first.Next, last)
		return nil
	}))
	_, err := pool.Collect(bounded(t), pm.WithGrace(0))
	require.ErrorIs(t, err, heap.ErrFull)
	require.ErrorContains(t, err, "cycles bind together")
	require.NoError(t, pool.Check(bounded(t)))

	local := must(b.open("local", pm.Create()))
	require.Eventually(t, func() bool {
		_, err = pool.Collect(bounded(t), pm.WithGrace(0), pm.DryRun())
		return err != nil
	}, time.Minute, 10*time.Millisecond)
	require.ErrorContains(t, err, "has pools of its own")
	require.NoError(t, errors.Join(local.Close(), other.Close(), pool.Close()))
}
