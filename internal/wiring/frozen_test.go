package wiring

import (
	"bytes"
	"crypto/ed25519"
	"crypto/tls"
	"io"
	"net"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/proctest"
)

// serveOne connects a server's end to the socket that it returns.
func serveOne(t *testing.T, secret []byte) (client net.Conn, result <-chan error) {
	l := proctest.Must(net.Listen("tcp", "127.0.0.1:0"))
	proctest.CloseAtEnd(t, l)
	client = proctest.Must(net.Dial("tcp", l.Addr().String()))
	server := proctest.Must(l.Accept())
	socket := proctest.Must(server.(*net.TCPConn).File())
	for _, c := range []io.Closer{client, server, socket} {
		proctest.CloseAtEnd(t, c)
	}
	done := make(chan error, 1)
	go func() {
		wire, _, err := Connect(proctest.Bounded(t), socket, Config{Server: true, Secret: secret, NoVerbs: true})
		if err == nil {
			err = wire.Close()
		}
		done <- err
	}()
	return client, done
}

func TestTheGreetingOfVersion1(t *testing.T) {
	for greeting, want := range map[string]error{"\x01\x00": nil, "\x02\x00": errs.Version} {
		client, result := serveOne(t, nil)
		proctest.Must(io.WriteString(client, greeting))
		answer := make([]byte, 2)
		proctest.Must(io.ReadFull(client, answer))
		require.Equal(t, "\x01\x00", string(answer))
		require.ErrorIs(t, <-result, want)
	}
}

func TestTheKeysOfVersion1(t *testing.T) {
	clientSeed, serverSeed := bytes.Repeat([]byte{1}, 32), bytes.Repeat([]byte{2}, 32)
	socket, result := serveOne(t, append(clientSeed, serverSeed...))
	client := proctest.Must(secure(t.Context(), socket, Config{Secret: append(clientSeed, serverSeed...)})).(*tls.Conn)
	require.Equal(t, ed25519.NewKeyFromSeed(serverSeed).Public(), client.ConnectionState().PeerCertificates[0].PublicKey)
	proctest.Must(io.WriteString(client, "\x01\x00"))
	require.NoError(t, <-result)
}
