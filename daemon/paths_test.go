package daemon

import (
	"net"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
)

func TestASocketWithAFullBacklogIsNotReplaced(t *testing.T) {
	t.Chdir(t.TempDir()) // a socket's path is short
	const path = "socket"
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	require.NoError(t, err)
	defer func() { require.NoError(t, unix.Close(fd)) }()
	require.NoError(t, unix.Bind(fd, &unix.SockaddrUnix{Name: path}))
	require.NoError(t, unix.Listen(fd, 0))
	waiting, err := net.Dial("unix", path)
	require.NoError(t, err)
	defer func() { require.NoError(t, waiting.Close()) }()
	_, err = net.Dial("unix", path)
	require.ErrorIs(t, err, unix.EAGAIN)

	_, err = listen(path)
	require.ErrorIs(t, err, errs.NameTaken)
}
