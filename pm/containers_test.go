package pm_test

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/pm"
)

type containers struct {
	Hashed  heap.Map[string, *string]
	Ordered heap.OrderedMap[string, int]
	Vector  heap.Vector[int]
}

type containersModel struct {
	values map[string]int
	vector []int
}

func (c *containers) change(tx *pm.Tx, rng *rand.Rand, m *containersModel, growing bool) error {
	key, value := strconv.Itoa(rng.IntN(600)), rng.IntN(40_000)
	old, _ := c.Hashed.Get(key)
	if growing == (rng.IntN(10) > 0) {
		m.values[key], m.vector = value, append(m.vector, value)
		return errors.Join(c.Hashed.Put(tx, key, new(strings.Repeat("x", value))), heap.FreeAll(tx, old),
			c.Ordered.Put(tx, key, value), c.Vector.Append(tx, 0), c.Vector.Set(tx, len(m.vector)-1, value))
	}
	delete(m.values, key)
	m.vector = m.vector[:max(len(m.vector)-2, 0)]
	_, hashedErr := c.Hashed.Delete(tx, key)
	_, orderedErr := c.Ordered.Delete(tx, key)
	return errors.Join(hashedErr, orderedErr, heap.FreeAll(tx, old), c.Vector.Truncate(tx, len(m.vector)))
}

func (c *containers) require(t *testing.T, m containersModel) {
	lengths := map[string]int{}
	for key, text := range c.Hashed.All() {
		lengths[key] = len(*text)
	}
	require.True(t, maps.Equal(m.values, lengths))
	require.True(t, maps.Equal(m.values, maps.Collect(c.Ordered.All())))
	require.Equal(t, [2]int{len(m.values), len(m.values)}, [2]int{c.Hashed.Len(), c.Ordered.Len()})
	require.True(t, slices.Equal(m.vector, c.Vector.Slice()))
}

// A store that a container did not log shows after a rollback, or in disk-sync mode after reopening.
func TestContainersFollowTheirTransactions(t *testing.T) {
	eachMode(t, func(t *testing.T, pool *pm.Pool) {
		c, rng := root[containers](t, pool), rand.New(rand.NewPCG(1, 2))
		model := containersModel{values: map[string]int{}}
		for step := range short.Pick(1200, 250) {
			next := containersModel{maps.Clone(model.values), slices.Clone(model.vector)}
			err := pool.Update(t.Context(), func(tx *pm.Tx) error {
				for range 1 + rng.IntN(8) {
					require.NoError(t, c.change(tx, rng, &next, step < 400))
				}
				if rng.IntN(3) == 0 {
					return errGiveUp
				}
				return nil
			})
			if !errors.Is(err, errGiveUp) {
				require.NoError(t, err)
				model = next
			}
			if step%200 == 0 {
				pool = reopen(t, pool)
			}
			c.require(t, model)
		}
		update(t, pool, func(tx *pm.Tx) error {
			old := *c
			pm.Set(tx, c, containers{})
			return heap.FreeAll(tx, &old)
		})
		require.EqualValues(t, 1, stats(t, pool).Objects)
	})
}
