package paging

import (
	"testing"

	"example.com/rpcool/internal/frozen"
)

func TestFlagsAndLimitsAreFrozen(t *testing.T) {
	frozen.Check(t, "paging-1", frozen.Values("flagDirty, flagTangled", flagDirty, flagTangled), frozen.Values("maxRun", maxRun))
}
