package rpcool_test

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"example.com/rpcool/daemon"
	"example.com/rpcool/heap"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/mirror"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/internal/twohosts"
	"example.com/rpcool/internal/wiring"
	"example.com/rpcool/rpcool"
)

// anotherHost starts a daemon like cfg's, with data and a socket of its own.
func anotherHost(t *testing.T, cfg daemon.Config, label string) (daemon.Config, *daemon.Daemon, error) {
	dir := filepath.Dir(filepath.Dir(cfg.Data))
	cfg.HostName, cfg.Data, cfg.Socket = label, filepath.Join(dir, label, "data"), twohosts.Socket(dir, label)
	d, err := daemon.Start(bounded(t), cfg)
	if err == nil {
		closeAtEnd(t, d)
	}
	return cfg, d, err
}

func TestOnlyTheClustersHostsMayCall(t *testing.T) {
	short.Skip(t, "permissions")
	p := startTwoHosts(t, true)
	startServer(t)
	ours, theirs := p.Client.Network.TLS, must(twohosts.NewTLS(net.ParseIP(*wireIP)))
	for label, c := range map[string]struct {
		tls  *tls.Config
		want error
	}{
		"unknown":   {&tls.Config{RootCAs: ours.RootCAs, Certificates: theirs.Certificates}, rpcool.ErrDenied},
		"anonymous": {&tls.Config{RootCAs: ours.RootCAs}, rpcool.ErrDenied},
		"wary":      {&tls.Config{RootCAs: theirs.RootCAs, Certificates: ours.Certificates}, rpcool.ErrDenied},
		"plain":     {nil, rpcool.ErrPeerGone},
	} {
		cfg := p.Client
		cfg.Network.TLS = c.tls
		cfg, _, err := anotherHost(t, cfg, label)
		require.NoError(t, err)
		require.ErrorIs(t, failure(rpcool.Dial(bounded(t), channel, rpcool.WithSocket(cfg.Socket))), c.want, label)
	}
	requireServing(t, dial(t))
}

func TestPlainTextStaysOnLoopback(t *testing.T) {
	short.Skip(t, "permissions")
	cfg := startTwoHosts(t, false).Server
	cfg.Network.Listen = ":0"
	_, _, err := anotherHost(t, cfg, "open")
	require.ErrorIs(t, err, rpcool.ErrDenied)
	require.ErrorContains(t, err, "--plaintext")
	cfg.Network.Plaintext = true
	_, _, err = anotherHost(t, cfg, "open")
	require.ErrorContains(t, err, "--advertise")
}

func TestChannelsRulesHoldOverTheNetwork(t *testing.T) {
	short.Skip(t, "permissions")
	p := startTwoHosts(t, true)
	admitStrangers(t)
	require.NoError(t, os.Chmod(filepath.Dir(filepath.Dir(p.Client.Socket)), 0o711))
	there := rpcool.WithSocket(p.Server.Socket)
	for want, opts := range map[string][]rpcool.ListenOption{
		"refused for the same user": {there},
		"65534 65533 [65532]client": {there, rpcool.AllowGroups(strangerGroup)},
	} {
		srv := serveHere(t, opts...)
		spawn(t, "stranger").expect(want)
		require.NoError(t, srv.Close())
	}
	for _, opt := range []rpcool.ListenOption{rpcool.WithSharedHeap(), rpcool.RequireConfined()} {
		srv := serveHere(t, there, opt)
		require.ErrorIs(t, failure(rpcool.Dial(bounded(t), channel)), rpcool.ErrUnsupported)
		require.NoError(t, srv.Close())
	}
}

func TestAReplyFromAPoolIsAConsistentCopy(t *testing.T) {
	startTwoHosts(t, true)
	for _, level := range []string{"isolated", "trusted"} {
		server := spawn(t, "poolserver", level)
		server.expect("ready")
		conn := dial(t)
		require.Nil(t, conn.Pool())
		must(renew.Invoke(bounded(t), conn, new(int64(1))))
		renewed := background(func() error { return failure(renew.Invoke(bounded(t), conn, new(int64(5000)))) })
		buf := newBuffer(t, conn)
		for range 300 {
			r := must(wrapLatest.Call(bounded(t), buf, nil)).Record
			require.Equal(t, fmt.Sprintf("%1000d", r.Serial), r.Text)
			require.NoError(t, buf.Reset())
		}
		require.NoError(t, renewed())
		server.stop()
	}
}

func TestAddressesStayTakenWhileTheServerMapsThem(t *testing.T) {
	short.Skip(t, "processes")
	startTwoHosts(t, false)
	server := startServer(t)
	place := func(conn *rpcool.Conn) uint64 { return address(must(heap.New[node](newBuffer(t, conn)))) }
	first := dial(t)
	taken := place(first)
	startHold(t, server, first, 1)
	require.NoError(t, first.Close())
	time.Sleep(200 * time.Millisecond) // for a wrong release to happen
	second := dial(t)
	require.NotEqual(t, taken, place(second))

	must(release.Invoke(bounded(t), second, nil))
	require.Eventually(t, func() bool {
		conn := dial(t)
		defer func() { assert.NoError(t, conn.Close()) }()
		return place(conn) == taken
	}, patience, 50*time.Millisecond)
}

func TestAWireOutlastsBothDaemons(t *testing.T) {
	p := startTwoHosts(t, true)
	near, nearDaemon, _ := anotherHost(t, p.Client, "near") // a failure is a nil daemon
	far, farDaemon, _ := anotherHost(t, p.Server, "far")
	t.Setenv("RPCOOL_SOCKET", near.Socket)
	t.Setenv(serverSocketVariable, far.Socket)
	server := startServer(t)
	conn := dial(t)
	require.NoError(t, nearDaemon.Close())
	require.NoError(t, farDaemon.Close())
	requireServing(t, conn)

	closeAtEnd(t, must(daemon.Start(bounded(t), far)))
	closeAtEnd(t, must(daemon.Start(bounded(t), near)))
	next := must(rpcool.Dial(bounded(t), channel, rpcool.WaitForServer()))
	requireServing(t, next)
	requireServing(t, conn)
	for _, cfg := range []daemon.Config{near, far} {
		t.Setenv("RPCOOL_SOCKET", cfg.Socket)
		awaitConnections(t, 2)
	}
	require.NoError(t, conn.Close())
	require.NoError(t, next.Close())
	server.stop()
	require.Eventually(t, func() bool { return len(must(os.ReadDir(filepath.Join(near.Data, "runs")))) == 1 }, patience, 20*time.Millisecond)
}

func TestAContextEndsACallThatAStoppedServerDoesNotRead(t *testing.T) {
	startTwoHosts(t, true)
	server := startServer(t)
	conn := dial(t)
	server.Pause()
	for _, size := range []int{64 << 20, 1} {
		require.ErrorIs(t, failure(upper.Invoke(within(t, 300*time.Millisecond), conn, make([]byte, size))), context.DeadlineExceeded)
	}
	server.Resume()
	require.Equal(t, bytes.Repeat([]byte("X"), 8<<20), must(upper.Invoke(bounded(t), conn, bytes.Repeat([]byte("x"), 8<<20))))
}

func TestAPointerIntoTheAllocatorFailsOneCall(t *testing.T) {
	short.Skip(t, "refusals")
	startTwoHosts(t, false)
	startServer(t)
	conn := dial(t)
	buf := newBuffer(t, conn)
	in := must(heap.New[node](buf))
	wordsOf(in).next = status(t).Heaps[0].Address
	require.ErrorIs(t, failure(sum.Call(bounded(t), buf, in)), rpcool.ErrBadPointer)
	requireServing(t, conn)
}

// dialWire is a connection without the library, so it can send what it likes.
func dialWire(t *testing.T) wiring.Wire {
	session := must(control.Open(bounded(t), control.SocketPath()))
	closeAtEnd(t, session)
	link := must(session.Dial(bounded(t), channel, "", nil))
	closeAtEnd(t, link)
	wire, _, err := wiring.Connect(bounded(t), link.Socket, wiring.Config{Secret: link.Wire.Secret})
	require.NoError(t, err)
	closeAtEnd(t, wire)
	return wire
}

func TestABadFrameEndsItsConnectionAlone(t *testing.T) {
	startTwoHosts(t, true)
	server := startServer(t, "-depth=4")
	conn := dial(t)
	words := func(w ...uint64) []byte { return must(binary.Append(nil, binary.LittleEndian, w)) }
	header := func(kind mirror.Kind, slot, pieces uint64, w ...uint64) []byte {
		return append(words(uint64(kind)|slot<<32, pieces), words(append(w, make([]uint64, 7-len(w))...)...)...)
	}
	piece := func(offset, size uint64) []byte { return append(header(mirror.Call, 0, 1), words(offset, size, 0)...) }
	noise := make([]byte, 1000)
	must(rand.NewChaCha8([32]byte{}).Read(noise))
	for name, frames := range map[string][]byte{
		"noise":              noise,
		"an answer":          header(mirror.Answer, 0, 0),
		"no such slot":       header(mirror.Call, 4, 0),
		"no such span":       header(mirror.Free, 0, 0, 8),
		"room outside":       header(mirror.Call, 0, 0, 0, 0, 0, 8, 8),
		"too many pieces":    header(mirror.Call, 0, 1<<40),
		"past the heap":      piece(3<<30, 8),
		"before the heap":    piece(^uint64(7), 8),
		"a size that wraps":  piece(1<<29, ^uint64(7)),
		"the server's table": piece(1<<30, 8),
		"into the next part": piece(1<<30-4, 8),
		"the objects' table": piece(2<<30, 8),
	} {
		wire := dialWire(t)
		must(wire.Write(frames))
		timeout := time.AfterFunc(patience, func() { server.Signal(syscall.SIGQUIT) })
		_, _ = io.Copy(io.Discard, wire) // a reset will do
		require.True(t, timeout.Stop(), name)
		requireServing(t, conn)
	}
}

func TestACallGivenUpBeforeItLeftDoesNotRun(t *testing.T) {
	startTwoHosts(t, false)
	server := startServer(t)
	conn := dial(t)
	block := func() rpcool.Pending[node] {
		buf := must(conn.NewBuffer(33 << 20))
		return must(rpcool.NewMethod[node, node]("Absent").Start(bounded(t), buf, must(heap.Clone(buf, &node{Name: string(make([]byte, 32<<20))}))))
	}
	server.Pause()
	block()
	ctx, cancel := context.WithCancel(bounded(t))
	in := must(heap.Clone(conn.Heap(), &node{Value: 7}))
	call := must(hold.Start(ctx, newBuffer(t, conn), in))
	last := block() // between the call and its cancellation
	cancel()
	require.ErrorIs(t, failure(call.Wait()), context.Canceled)
	in.Value = 8
	server.Resume()
	require.ErrorIs(t, failure(last.Wait()), rpcool.ErrUnknownMethod)

	must(release.Invoke(bounded(t), conn, nil))
	must(hold.Invoke(bounded(t), conn, &node{Value: 9}))
	server.expect("holding")
	server.expect("held 9")
}

func TestCloneMovesDataBetweenTransports(t *testing.T) {
	short.Skip(t, "shared memory")
	p := startTwoHosts(t, false)
	startServer(t, "-trusted")
	far := dial(t)
	near := must(rpcool.Dial(bounded(t), channel, rpcool.WithSocket(p.Server.Socket)))
	closeAtEnd(t, near)
	require.Equal(t, []rpcool.Transport{rpcool.TCP, rpcool.SharedMemory}, []rpcool.Transport{far.Transport(), near.Transport()})
	for _, conns := range [][2]*rpcool.Conn{{far, near}, {near, far}} {
		from, to := newBuffer(t, conns[0]), newBuffer(t, conns[1])
		built := must(build.Call(bounded(t), from, must(heap.Clone(from, new(100)))))
		require.ErrorIs(t, failure(sum.Call(bounded(t), to, built)), rpcool.ErrBadPointer)
		moved := must(heap.Clone(to, built))
		require.NoError(t, from.Close())
		require.EqualValues(t, 5050, *must(sum.Call(bounded(t), to, moved)))
	}
}
