package daemon

import (
	"context"
	"net"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/proctest"
)

// Such an answer races with the closing of its socket, so the session is made by hand.
func TestWhatAStopCutsShortFailsForWantOfADaemon(t *testing.T) {
	address := &net.UnixAddr{Net: "unix", Name: filepath.Join(proctest.SocketDir(t), "s")}
	l := must(net.ListenUnix("unix", address))
	program := control.NewWire(must(net.DialUnix("unix", nil, address)))
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	s := &session{Daemon: &Daemon{ctx: ctx}, wire: control.NewWire(must(l.AcceptUnix()))}
	proctest.CloseAtEnd(t, l)
	proctest.CloseAtEnd(t, program)
	proctest.CloseAtEnd(t, s.wire)
	heard := func(err error) error {
		require.NoError(t, s.conclude(new(control.Message), err))
		m, _, err := program.Receive(control.MaxRequestBytes, nil)
		require.NoError(t, err)
		return m.Err()
	}
	require.ErrorIs(t, heard(unknown("a")), errs.UnknownChannel)
	stop()
	require.ErrorIs(t, heard(context.Canceled), errs.NoDaemon)
	require.ErrorIs(t, heard(unknown("a")), errs.NoDaemon)
	require.NoError(t, heard(nil))
}
