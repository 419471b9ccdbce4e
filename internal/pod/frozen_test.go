package pod

import (
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/frozen"
)

func TestLayoutIsFrozen(t *testing.T) {
	d := newDevice(t)
	area, heap := d.LinkBytes(5<<20, 64<<20, 100)
	frozen.Check(t, "header-1",
		// No daemon of a pod hears another's control protocol, so a new version of that is a new one of the pod.
		frozen.Values("the pod's version, and the control protocol's", version, control.Version),
		frozen.Layout[Header]("Header"), frozen.Layout[signals]("signals"),
		frozen.Values("a letter's sum", checksum(0x0102, []byte("text"))),
		frozen.Values("the area and the heap of a link", area, heap), frozen.Values("the desk of a pool of 64 MiB", layDesk(64<<20)))
}

func TestADeviceOfAnotherVersionIsRefused(t *testing.T) {
	d := newDevice(t)
	d.Claim()
	d.Format([16]byte{1}, 1<<46)
	d.version++
	_, _, err := d.Label()
	require.ErrorIs(t, err, errs.Version)
}
