package rpcool_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/daemon"
	"example.com/rpcool/heap"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/proctest/daemonproc"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/rpcooltest"
)

// descriptorsVariable limits a daemon's open files.
const descriptorsVariable = "RPCOOL_TEST_DESCRIPTORS"

// runDaemon takes the data directory, and perhaps the quotas of a process and a user.
func runDaemon(ctx context.Context, args []string) error {
	if n, err := strconv.ParseUint(os.Getenv(descriptorsVariable), 10, 64); err == nil {
		if err := syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: n, Max: n}); err != nil {
			return err
		}
	}
	cfg := daemon.Config{Data: args[0], Socket: control.SocketPath()}
	if len(args) > 1 {
		cfg.ProcessQuota, cfg.UserQuota = must(strconv.ParseUint(args[1], 10, 64)), must(strconv.ParseUint(args[2], 10, 64))
	}
	return daemonproc.Serve(ctx, cfg)
}

// startDaemon runs the daemon as a process, to be killed or measured.
func startDaemon(t *testing.T, quotas ...string) (p *process, data string) {
	dir := proctest.SocketDir(t)
	t.Setenv("RPCOOL_SOCKET", filepath.Join(dir, "sock"))
	data = filepath.Join(dir, "data")
	p = spawn(t, "daemon", append([]string{data}, quotas...)...)
	p.expect("ready")
	return p, data
}

// runBlocker leaves the server inside a call.
func runBlocker(ctx context.Context, _ []string) error {
	conn := must(rpcool.Dial(ctx, channel))
	must(watch.Invoke(ctx, conn, nil))
	must(hold.Start(ctx, must(conn.NewBuffer(4096)), must(heap.Clone(conn.Heap(), &node{Value: 42}))))
	<-ctx.Done()
	return nil
}

func runWaiter(ctx context.Context, _ []string) error {
	return failure(await.Invoke(ctx, must(rpcool.Dial(ctx, channel)), nil))
}

// runChurner spends its time in the allocator, and in calls that make the server allocate.
func runChurner(ctx context.Context, _ []string) error {
	conn := must(rpcool.Dial(ctx, channel))
	fmt.Println("churning")
	for i := 0; ctx.Err() == nil; i++ {
		buf := must(conn.NewBuffer(1 + i%7*5000))
		in := must(heap.Clone(conn.Heap(), &node{Name: string(make([]byte, i%11*7000)), Next: list(200)}))
		if i%4 == 0 {
			must(echo.Call(ctx, buf, in))
		}
		if err := errors.Join(heap.FreeAll(conn.Heap(), in), buf.Close()); err != nil {
			return err
		}
	}
	return nil
}

func TestServerKilled(t *testing.T) {
	atEachLevel(t, func(t *testing.T, server *process, conn *rpcool.Conn) {
		ctx, buf := bounded(t), newBuffer(t, conn)
		reply := must(build.Call(ctx, buf, must(heap.Clone(buf, new(5000)))))
		started := startHold(t, server, conn, 1)
		parked := background(func() error { return failure(await.Invoke(ctx, conn, nil)) })
		server.expect("awaiting")
		queued := background(func() error { return failure(noop.Invoke(ctx, conn, nil)) })

		server.kill()
		killed := time.Now()
		for i, err := range []error{failure(started.Wait()), parked(), queued(), failure(noop.Call(ctx, buf, nil))} {
			require.ErrorIs(t, err, rpcool.ErrPeerGone, "call %d", i)
		}
		require.Less(t, time.Since(killed), 2*time.Second)

		startServer(t)
		requireServing(t, dial(t))
		require.Equal(t, list(5000), reply, "what is mapped stays readable")
	}, "-depth=2")
}

func TestKilledServersNameIsFreeAtOnce(t *testing.T) {
	short.Skip(t, "processes")
	rpcooltest.Start(t)
	for range short.Pick(10, 2) {
		server := startServer(t, "-shared")
		old := dial(t)
		server.kill()
		next := listen(t)
		require.ErrorIs(t, failure(noop.Invoke(bounded(t), old, nil)), rpcool.ErrPeerGone)
		require.NoError(t, next.Close())
	}
}

func TestClientKilledDuringCall(t *testing.T) {
	for _, layout := range []string{"-shared=false", "-shared=true"} {
		t.Run(layout, func(t *testing.T) {
			server, conn := connect(t, "-trusted", layout)
			client := spawn(t, "blocker")
			server.expect("holding")
			client.kill()
			time.Sleep(50 * time.Millisecond) // for a wrong clean-up to happen
			requireServing(t, conn)
			must(release.Invoke(bounded(t), conn, nil))
			server.expect("held 42")
			server.expect(fmt.Sprint("gone ", client.pid()))
		})
	}
}

func TestClientsDeathCancelsItsHandlers(t *testing.T) {
	server, _ := connect(t)
	client := spawn(t, "waiter")
	server.expect("awaiting")
	client.kill()
	server.expect(context.Canceled.Error())
}

func TestClientKilledInsideTheAllocator(t *testing.T) {
	short.Skip(t, "processes")
	const heapBytes = 16 << 20
	_, conn := connect(t, "-shared", fmt.Sprint("-heap=", heapBytes))
	mine := must(heap.Clone(conn.Heap(), list(1000)))
	requireServing(t, conn)
	freeBuffers := func() int {
		var taken []*rpcool.Buffer
		for buf, err := conn.NewBuffer(64 << 10); err == nil; buf, err = conn.NewBuffer(64 << 10) {
			taken = append(taken, buf)
		}
		for _, buf := range taken {
			require.NoError(t, buf.Close())
		}
		return len(taken)
	}
	before, rng := freeBuffers(), rand.New(rand.NewPCG(1, 1))
	for range short.Pick(50, 5) {
		client := spawn(t, "churner")
		client.expect("churning")
		time.Sleep(time.Duration(rng.IntN(5000)) * time.Microsecond)
		client.kill()
		requireServing(t, conn)
	}
	require.Equal(t, list(1000), mine)
	require.Eventually(t, func() bool { return freeBuffers() >= before }, patience, 10*time.Millisecond,
		"dead clients keep part of the heap")
}

func TestServerKilledWhileStarting(t *testing.T) {
	short.Skip(t, "processes")
	rpcooltest.Start(t)
	began := time.Now()
	startServer(t, "-shared").kill()
	startup := time.Since(began)
	steps := short.Pick[time.Duration](40, 5)
	for step := range steps {
		server := spawn(t, "server", "-shared")
		time.Sleep(startup * step / steps)
		server.kill()
		require.NoError(t, listen(t).Close())
	}
}
