package tier_test

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/short"
	"example.com/rpcool/pm"
)

func TestDebugModeSeesNoMove(t *testing.T) {
	short.Skip(t, "shared memory")
	eachMode(t, func(t *testing.T, d pm.Option) {
		h := newHost(t, 3)
		s := h.open("p", pm.Create(), pm.Debug(), d)
		s.fill(4)
		h.until("data moves", func() bool {
			require.NoError(t, s.bump(3))
			st := h.tiers("p")
			return st.PromotedBytes+st.DemotedBytes > 0
		})
		require.ErrorIs(t, s.Update(t.Context(), func(*pm.Tx) error {
			s.Slabs[2][0]++
			return nil
		}), pm.ErrUnlogged)
		_, err := s.counts()
		require.NoError(t, errors.Join(err, s.Check(t.Context())))
	})
}
