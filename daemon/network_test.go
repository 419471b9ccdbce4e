package daemon

import (
	"context"
	"io"
	"net"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
)

func TestSilentSocketsGiveWayToAHostThatSpeaks(t *testing.T) {
	r := newRig(t)
	r.cfg.Network.Listen = "127.0.0.1:0"
	r.restart()
	address := r.host.Hosts()[0].Address
	connect := func() *exchange {
		socket := must(net.Dial("tcp", address))
		t.Cleanup(func() { require.NoError(t, socket.Close()) })
		require.NoError(t, socket.SetDeadline(time.Now().Add(networkPatience/2)))
		return &exchange{stream: socket}
	}
	release := &control.Message{Op: control.OpRelease, Host: r.id}
	dialing := connect()
	caller := control.Grant{Peer: control.Peer{UID: uint32(os.Geteuid())}}
	must(dialing.ask(&control.Message{Op: control.OpDial, Host: r.id, Spec: r.server("a", false).spec, Grant: caller}))
	slow := connect()
	var silent []*exchange
	for range maxExchanges {
		silent = append(silent, connect())
	}
	time.Sleep(crowdedPatience / 10)
	_, err := slow.ask(release)
	require.NoError(t, err, "it was not yet overdue")

	ctx, cancel := context.WithTimeout(t.Context(), networkPatience/2)
	defer cancel()
	require.NoError(t, r.call(ctx, address, func(x *exchange) error {
		_, err := x.ask(release)
		return err
	}))
	_, err = control.Read(silent[0].stream)
	require.ErrorIs(t, err, io.EOF)
	_, err = silent[2].ask(release)
	require.NoError(t, err, "nobody needed its place")
	answer, _ := dialing.ask(&control.Message{Op: control.OpAccept, Grant: control.Grant{Base: must(r.host.Grant(ctx, 1))}})
	require.NotNil(t, answer, "the oldest had spoken, so it is refused and not cut off")
}

func TestADialThatRunsOutOfTimeSaysThatThePeerIsGone(t *testing.T) {
	r := newRig(t)
	r.cfg.Network.Listen = "127.0.0.1:0"
	r.restart()
	require.ErrorIs(t, r.call(r.bounded(), r.host.Hosts()[0].Address, func(x *exchange) error {
		require.NoError(t, x.socket.Close()) // as its deadline does
		end, err := newWiredEnd(x, new(heap), 1)
		closeEnd(end)
		return err
	}), errs.PeerGone)

	// In a pod, the server's host may give up before the client's does.
	c := r.connect(r.server("a", false))
	r.mu.Lock()
	l := r.links[c.server.ID]
	r.mu.Unlock()
	late, cancel := context.WithTimeout(t.Context(), 0)
	defer cancel()
	require.ErrorIs(t, r.offer(late, l, c.server), errs.PeerGone)
}
