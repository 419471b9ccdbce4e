package mem

import (
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

func TestAFailedMapLeavesNoGap(t *testing.T) {
	r, err := Reserve(4*PageBytes, PageBytes)
	require.NoError(t, err)
	socket, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0) // it refuses only once the old mapping is gone
	require.NoError(t, err)
	require.ErrorIs(t, r.Map(socket, 0, unix.PROT_READ, unix.MAP_SHARED), unix.ENODEV)
	require.NoError(t, unix.Madvise(Bytes(r.Base, r.Size), unix.MADV_NORMAL), "part of it is not mapped")
	require.NoError(t, r.Unmap())
	require.NoError(t, unix.Close(socket))
}
