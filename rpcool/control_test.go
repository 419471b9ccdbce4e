package rpcool_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/rpcooltest"
)

func frame(version uint32, body []byte) []byte {
	header := binary.LittleEndian.AppendUint32([]byte("RPCl"), version)
	return append(binary.LittleEndian.AppendUint32(header, uint32(len(body))), body...)
}

// fakeDaemon greets every program with the same bytes, and says no more.
func fakeDaemon(t *testing.T, greeting []byte) rpcool.Option {
	dir := proctest.SocketDir(t)
	l := must(net.Listen("unix", filepath.Join(dir, "sock")))
	closeAtEnd(t, l)
	go func() {
		for c, err := l.Accept(); err == nil; c, err = l.Accept() {
			_, _ = c.Write(greeting) // the program's error is what is tested
			_, _ = io.Copy(io.Discard, c)
			_ = c.Close()
		}
	}()
	return rpcool.WithSocket(l.Addr().String())
}

func TestDaemonOfAnotherVersion(t *testing.T) {
	socket := fakeDaemon(t, frame(99, nil))
	for _, err := range []error{failure(rpcool.Dial(bounded(t), channel, socket)), failure(rpcool.Listen(bounded(t), channel, socket))} {
		require.ErrorIs(t, err, rpcool.ErrVersion)
		require.Regexp(t, fmt.Sprintf(`version %d\b.*version 99`, control.Version), err.Error())
	}
}

func TestSocketOfAnotherProgram(t *testing.T) {
	socket := fakeDaemon(t, []byte("HTTP/1.1 400 Bad Request\r\n\r\n"))
	require.ErrorIs(t, failure(rpcool.Dial(bounded(t), channel, socket)), rpcool.ErrProtocol)
}

func TestContextEndsTheWaitForASilentDaemon(t *testing.T) {
	socket := fakeDaemon(t, nil)
	require.ErrorIs(t, failure(rpcool.Dial(within(t, 50*time.Millisecond), channel, socket)), context.DeadlineExceeded)
	require.ErrorIs(t, failure(rpcool.Listen(within(t, 50*time.Millisecond), channel, socket)), context.DeadlineExceeded)
}

func TestGarbageOnTheControlSocket(t *testing.T) {
	socket := rpcooltest.Start(t)
	startServer(t)
	conn, rng := dial(t), rand.NewChaCha8([32]byte{})
	for n := range 100 {
		garbage := make([]byte, n*n)
		must(rng.Read(garbage))
		framed := frame(control.Version, garbage)
		for _, b := range [][]byte{garbage, framed, framed[:len(framed)/2]} {
			c := must(net.Dial("unix", socket))
			_, _ = c.Write(b) // the daemon may hang up first
			require.NoError(t, c.Close())
		}
	}
	requireServing(t, conn)
	requireServing(t, dial(t))
}
