package rpcool_test

import (
	"context"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/rpcooltest"
)

func status(t *testing.T) *control.Status {
	s := must(control.Open(bounded(t), control.SocketPath()))
	defer func() { require.NoError(t, s.Close()) }()
	return must(s.Status(bounded(t)))
}

func awaitConnections(t *testing.T, n int) {
	t.Helper()
	require.EventuallyWithT(t, func(c *assert.CollectT) { assert.Len(c, status(t).Connections, n) }, patience, 5*time.Millisecond)
}

func restartDaemon(t *testing.T, data string) *process {
	d := spawn(t, "daemon", data)
	d.expect("ready")
	return d
}

func TestADaemonRestartIsInvisible(t *testing.T) {
	for _, layout := range []string{"-shared=false", "-shared=true"} {
		t.Run(layout, func(t *testing.T) {
			d, data := startDaemon(t)
			server := startServer(t, layout)
			var conns []*rpcool.Conn
			var lists []*node
			for round, end := range []func(*process){(*process).kill, (*process).stop, (*process).kill} {
				conn := dial(t) // at once, before the server can be back
				conns, lists = append(conns, conn), append(lists, must(heap.Clone(conn.Heap(), list(100+round))))
				awaitConnections(t, round+1)
				before := status(t)

				end(d)
				requireServing(t, conn)
				require.ErrorIs(t, failure(rpcool.Dial(bounded(t), channel)), rpcool.ErrNoDaemon)
				d = restartDaemon(t, data)
				require.ErrorIs(t, failure(rpcool.Listen(bounded(t), channel)), rpcool.ErrNameTaken)
				require.EventuallyWithT(t, func(c *assert.CollectT) {
					now := status(t)
					assert.Equal(c, before.Channels, now.Channels)
					assert.Equal(c, before.Connections, now.Connections)
					assert.Equal(c, before.Users, now.Users)
				}, patience, 5*time.Millisecond)
			}
			for i, conn := range conns {
				requireServing(t, conn)
				require.Equal(t, list(100+i), lists[i])
				require.NoError(t, conn.Close()) // in a shared heap, this sweeps its lane alone
			}

			server.stop()
			require.EventuallyWithT(t, func(c *assert.CollectT) {
				st := status(t)
				assert.Empty(c, st.Heaps)
				assert.Empty(c, st.Users)
				assert.LessOrEqual(c, len(must(os.ReadDir(filepath.Join(data, "runs")))), 1, "earlier runs keep addresses")
			}, patience, 20*time.Millisecond)
		})
	}
}

func TestOpenConnectionsKeepTheirAddressesWhenEtcdIsLost(t *testing.T) {
	d, data := startDaemon(t)
	startServer(t, "-heap=137438953472")
	for range 3 {
		conn := dial(t) // which fails if this process has those addresses already
		d.kill()
		require.NoError(t, os.RemoveAll(filepath.Join(data, "etcd")))
		d = restartDaemon(t, data)
		requireServing(t, conn)
	}
	awaitConnections(t, 3)
}

func TestADialRightAfterARestartWaitsForTheServer(t *testing.T) {
	d, data := startDaemon(t)
	server := startServer(t)
	server.Pause()
	d.kill()
	restartDaemon(t, data)
	time.AfterFunc(200*time.Millisecond, server.Resume)
	requireServing(t, dial(t))
}

// The client outlives the server and two daemons, one of which never saw the heap made.
func TestAnInheritedSharedHeapKeepsItsAddresses(t *testing.T) {
	d, data := startDaemon(t)
	server := startServer(t, "-shared")
	d.kill()
	d = restartDaemon(t, data)
	client := spawn(t, "caller", "1")
	client.expect("dialling")
	client.expect("idle")
	client.Pause()
	server.kill()
	d.kill()
	restartDaemon(t, data)
	require.Len(t, must(os.ReadDir(filepath.Join(data, "runs"))), 2)
	client.kill()
	require.Eventually(t, func() bool { return len(must(os.ReadDir(filepath.Join(data, "runs")))) == 0 }, patience, 20*time.Millisecond)
}

func TestAServerGetsBackANameThatWasTakenMeanwhile(t *testing.T) {
	if !proctest.Apart(t) {
		return
	}
	d, data := startDaemon(t)
	server := startServer(t)
	conn := dial(t)
	server.Pause()
	d.kill()
	restartDaemon(t, data)
	other := must(rpcool.Listen(bounded(t), channel))
	server.Resume()
	requireServing(t, conn)
	time.Sleep(time.Second) // for it to be refused
	require.NoError(t, other.Close())
	next := must(rpcool.Dial(bounded(t), channel, rpcool.WaitForServer()))
	closeAtEnd(t, next)
	requireServing(t, next)
}

func TestDialAndListenCanWait(t *testing.T) {
	d, data := startDaemon(t)
	err := failure(rpcool.Dial(within(t, 50*time.Millisecond), channel, rpcool.WaitForServer()))
	require.ErrorIs(t, err, rpcool.ErrUnknownChannel)
	require.ErrorIs(t, err, context.DeadlineExceeded)
	require.ErrorIs(t, failure(rpcool.Dial(bounded(t), "no good", rpcool.WaitForServer())), rpcool.ErrBadName)

	d.stop()
	var conn *rpcool.Conn
	dialled := background(func() (err error) {
		conn, err = rpcool.Dial(bounded(t), channel, rpcool.WaitForServer())
		return err
	})
	spawn(t, "daemon", data)
	serveHere(t, rpcool.WaitForDaemon())
	require.NoError(t, dialled())
	closeAtEnd(t, conn)
	requireServing(t, conn)
}

func TestReconnect(t *testing.T) {
	rpcooltest.Start(t)
	server := startServer(t)
	conn := must(rpcool.Dial(bounded(t), channel, rpcool.WithReconnect()))
	closeAtEnd(t, conn)
	var kept *node
	for round := range 5 {
		buf, done := newBuffer(t, conn), conn.Done()
		reply := must(build.Call(bounded(t), buf, must(heap.Clone(buf, new(10)))))
		if round == 2 {
			kept = must(heap.Clone(conn.Heap(), list(7)))
			require.EqualValues(t, 28, *must(sum.Call(bounded(t), buf, kept)))
		}
		inFlight := background(func() error { return failure(await.Invoke(bounded(t), conn, nil)) })
		server.expect("awaiting")
		server.kill()
		require.ErrorIs(t, inFlight(), rpcool.ErrPeerGone)
		<-done
		err := conn.Ready(within(t, 10*time.Millisecond))
		require.ErrorIs(t, err, rpcool.ErrPeerGone)
		require.ErrorIs(t, err, context.DeadlineExceeded)

		waiting := background(func() error { return failure(sum.Invoke(bounded(t), conn, list(3))) })
		server = startServer(t)
		require.NoError(t, waiting())
		require.Equal(t, list(10), reply)
		require.ErrorIs(t, failure(noop.Call(bounded(t), buf, nil)), rpcool.ErrPeerGone)
		require.NoError(t, buf.Close())
	}
	require.Equal(t, list(7), kept)
	// The first, the one with kept, the last whose buffer was open, and the live one.
	require.EventuallyWithT(t, func(c *assert.CollectT) { assert.Len(c, status(t).Heaps, 4) }, patience, 5*time.Millisecond)

	server.kill()
	<-conn.Done()
	waiting := background(func() error { return failure(noop.Invoke(bounded(t), conn, nil)) })
	require.NoError(t, conn.Close())
	require.ErrorIs(t, waiting(), rpcool.ErrClosed)
	require.EventuallyWithT(t, func(c *assert.CollectT) { assert.Empty(c, status(t).Heaps) }, patience, 5*time.Millisecond)
}

func TestAClientIsToldOfItsServersDeath(t *testing.T) {
	server, conn := connect(t)
	require.NoError(t, conn.Ready(bounded(t)))
	select {
	case <-conn.Done():
		t.Fatal("the server is there")
	default:
	}
	server.kill()
	<-conn.Done()
	require.ErrorIs(t, conn.Ready(bounded(t)), rpcool.ErrPeerGone)
}
