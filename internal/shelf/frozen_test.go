package shelf

import (
	"testing"

	"example.com/rpcool/internal/frozen"
	"example.com/rpcool/internal/gate"
)

func TestLayoutIsFrozen(t *testing.T) {
	frozen.Check(t, "shelf-1", frozen.Values("slot 1 of seat 0, and slot 0 of seat 1", slotAt(gate.MaxMembers, 1), slotAt(1, 0)))
}
