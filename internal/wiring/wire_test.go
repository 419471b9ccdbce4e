package wiring

import (
	"bytes"
	"crypto/rand"
	"io"
	"net"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/errs"
)

type end struct {
	Wire
	err error
}

// connect joins two ends through a relay, and returns what went from client to server.
func connect(t *testing.T, clientSecret, serverSecret []byte) (client, server end, tapped chan []byte) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer func() { require.NoError(t, l.Close()) }()
	var relay [2]net.Conn
	var ends [2]chan end
	for i, cfg := range []Config{{Secret: clientSecret, NoVerbs: true}, {Secret: serverSecret, Server: true}} {
		conn, err := net.Dial("tcp", l.Addr().String())
		require.NoError(t, err)
		socket, err := conn.(*net.TCPConn).File()
		require.NoError(t, err)
		relay[i], err = l.Accept()
		require.NoError(t, err)
		ends[i] = make(chan end)
		go func() {
			wire, _, err := Connect(t.Context(), socket, cfg)
			_, _ = conn.Close(), socket.Close() // the wire has its own descriptor
			ends[i] <- end{wire, err}
		}()
	}
	tapped = make(chan []byte, 1)
	go func() {
		var tap bytes.Buffer
		_, _ = io.Copy(io.MultiWriter(&tap, relay[1]), relay[0]) // until either ends
		_ = relay[1].Close()
		tapped <- tap.Bytes()
	}()
	go func() {
		_, _ = io.Copy(relay[0], relay[1])
		_ = relay[0].Close()
	}()
	return <-ends[0], <-ends[1], tapped
}

func newSecret() []byte { return []byte(rand.Text() + rand.Text() + rand.Text())[:64] }

func TestASecretHidesWhatIsSent(t *testing.T) {
	for _, secret := range [][]byte{nil, newSecret()} {
		client, server, tapped := connect(t, secret, secret)
		require.NoError(t, client.err)
		require.NoError(t, server.err)
		require.True(t, client.Writable(5))
		_, err := client.Write([]byte("hello"))
		require.NoError(t, err)
		got := make([]byte, 5)
		_, err = io.ReadFull(server, got)
		require.NoError(t, err)
		require.Equal(t, "hello", string(got))
		require.NoError(t, client.Close())
		require.NoError(t, server.Close())
		require.Equal(t, secret == nil, bytes.Contains(<-tapped, got))
	}
}

func TestEachEndNeedsTheOthersKey(t *testing.T) {
	secret, other := newSecret(), newSecret()
	client, server, _ := connect(t, append(other[:32:32], secret[32:]...), secret)
	require.ErrorIs(t, server.err, errs.Denied)
	require.Error(t, client.err)
	client, server, _ = connect(t, secret, append(secret[:32:32], other[32:]...))
	require.ErrorIs(t, client.err, errs.Denied)
	require.Error(t, server.err)
}
