package pm_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool/rpcooltest"
)

type partner struct {
	Other pm.Shared[partner]
	Label int64
}

type partners struct {
	Kept  pm.Shared[partner]
	Seen  pm.Weak[partner]
	Cache pm.Volatile[map[string]int]
}

func TestGoalCollectFreesACycleOfCounts(t *testing.T) {
	rpcooltest.Start(t)
	pool := create(t, "p")
	r := root[partners](t, pool)
	update(t, pool, func(tx *pm.Tx) error {
		pm.Edit(tx, r).Kept = sure(pm.NewShared(tx, partner{Label: 7}))
		r.Seen = sure(r.Kept.Weak(tx))
		a := sure(pm.NewShared(tx, partner{}))
		a.Get().Other = sure(pm.NewShared(tx, partner{Other: sure(a.Clone(tx))}))
		return a.Release(tx)
	})
	*r.Cache.Get() = map[string]int{"a": 1}

	// The copy has counts and volatile values of its own.
	require.NoError(t, pm.Clone(t.Context(), pool, "copy"))
	copied := open(t, "copy")
	c := root[partners](t, copied)
	require.Nil(t, *c.Cache.Get())
	require.EqualValues(t, 4, sure(copied.Collect(t.Context(), pm.WithGrace(0))).Objects)
	require.EqualValues(t, 7, c.Seen.Get().Label)
	update(t, copied, func(tx *pm.Tx) error { return c.Kept.Release(tx) })
	require.Nil(t, c.Seen.Get())
	require.Same(t, r.Kept.Get(), r.Seen.Get())
	require.EqualValues(t, 7, r.Seen.Get().Label)
	require.NoError(t, copied.Check(t.Context()))
}
