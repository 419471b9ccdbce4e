package rpcool_test

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/internal/window"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/rpcooltest"
)

func listen(t *testing.T, opts ...rpcool.ListenOption) *rpcool.Server {
	t.Helper()
	srv, err := rpcool.Listen(bounded(t), channel, opts...)
	require.NoError(t, err)
	closeAtEnd(t, srv)
	return srv
}

func TestNoDaemon(t *testing.T) {
	socket := rpcool.WithSocket(filepath.Join(t.TempDir(), "sock"))
	for _, err := range []error{failure(rpcool.Dial(bounded(t), channel, socket)), failure(rpcool.Listen(bounded(t), channel, socket))} {
		require.ErrorIs(t, err, rpcool.ErrNoDaemon)
		require.ErrorContains(t, err, "rpcool daemon")
	}
}

func TestSocketOptionOverridesEnvironment(t *testing.T) {
	short.Skip(t, "refusals")
	socket := rpcool.WithSocket(rpcooltest.Start(t))
	t.Setenv("RPCOOL_SOCKET", filepath.Join(t.TempDir(), "sock"))
	listen(t, socket)
	require.NoError(t, must(rpcool.Dial(bounded(t), channel, socket)).Close())
}

func TestChannelNames(t *testing.T) {
	short.Skip(t, "refusals")
	_, conn := connect(t)
	ctx := bounded(t)
	_, err := rpcool.Dial(ctx, "test/absent")
	require.ErrorIs(t, err, rpcool.ErrUnknownChannel)
	require.ErrorContains(t, err, "test/absent")
	require.ErrorIs(t, failure(rpcool.Listen(ctx, channel)), rpcool.ErrNameTaken)
	for _, name := range []string{"", "a//b", "a/../b", "a\x00", strings.Repeat("a", 5000)} {
		require.ErrorIs(t, failure(rpcool.Listen(ctx, name)), rpcool.ErrBadName, "%.20q", name)
	}
	requireServing(t, conn)
}

func TestOptionLimits(t *testing.T) {
	short.Skip(t, "refusals")
	rpcooltest.Start(t)
	for i, option := range []rpcool.ListenOption{
		rpcool.WithHeapSize(-1), rpcool.WithHeapSize(1<<20 - 1), rpcool.WithHeapSize(256<<30 + 1),
		rpcool.WithQueueDepth(-1), rpcool.WithQueueDepth(0), rpcool.WithQueueDepth(4097), rpcool.WithMaxArgument(0),
	} {
		require.ErrorIs(t, failure(rpcool.Listen(bounded(t), channel, option)), rpcool.ErrLimit, "option %d", i)
	}
	for _, flags := range [][]string{{"-heap=1048576", "-depth=1"}, {"-heap=3000001", "-shared"}, {"-heap=274877906944", "-depth=4096"}} {
		server := startServer(t, flags...)
		requireServing(t, dial(t))
		server.stop()
	}
}

func TestServeReportsMistakenHandlers(t *testing.T) {
	short.Skip(t, "refusals")
	rpcooltest.Start(t)
	nothing := func(*rpcool.Call, *none) (*none, error) { return nil, nil }
	for name, tc := range map[string]struct {
		handle func(*rpcool.Server)
		want   error
	}{
		"no level":   {func(s *rpcool.Server) { noop.Handle(s, nothing, rpcool.Trusted+1) }, rpcool.ErrUnsupported},
		"two levels": {func(s *rpcool.Server) { noop.Handle(s, nothing, rpcool.Trusted, rpcool.Isolated) }, rpcool.ErrUnsupported},
		"twice":      {func(s *rpcool.Server) { noop.Handle(s, nothing); noop.Handle(s, nothing) }, rpcool.ErrNameTaken},
		"bad type":   {func(s *rpcool.Server) { rpcool.NewMethod[time.Time, none]("At").Handle(s, nil) }, heap.ErrUnshareable},
	} {
		t.Run(name, func(t *testing.T) {
			srv := listen(t)
			tc.handle(srv)
			require.ErrorIs(t, srv.Serve(bounded(t)), tc.want)
		})
	}
}

func TestOneProcessAsBothEnds(t *testing.T) {
	rpcooltest.Start(t)
	warm := listen(t) // the daemon starts some goroutines on first use
	require.NoError(t, errors.Join(dial(t).Close(), warm.Close()))
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())

	srv := listen(t, rpcool.WithSharedHeap())
	objects, conn := must(srv.Heap()), dial(t)
	early := must(echo.Start(bounded(t), newBuffer(t, conn), nil))
	handleData(srv, nil)
	ctx, stop := context.WithCancel(t.Context())
	served := background(func() error { return srv.Serve(ctx) })
	require.NoError(t, failure(early.Wait()), "a call made before Serve waits for it")

	handleFailures(srv, nil)
	require.EqualError(t, failure(fail.Invoke(ctx, conn, &node{Name: "added late"})), "added late")

	stop()
	require.NoError(t, served())
	require.ErrorIs(t, srv.Serve(t.Context()), rpcool.ErrClosed)
	require.ErrorIs(t, failure(heap.New[node](objects)), rpcool.ErrClosed)
	require.ErrorIs(t, failure(noop.Invoke(bounded(t), conn, nil)), rpcool.ErrPeerGone)
	require.NoError(t, conn.Close())
}

func TestShutdownFinishesRunningCalls(t *testing.T) {
	server, conn := connect(t)
	ctx, cancel := context.WithCancel(t.Context())
	running := must(await.Start(ctx, newBuffer(t, conn), nil))
	server.expect("awaiting")
	must(shutdown.Invoke(bounded(t), conn, new(int64(patience))))
	require.Eventually(t, func() bool {
		return errors.Is(failure(noop.Invoke(ctx, conn, nil)), rpcool.ErrShuttingDown)
	}, patience, time.Millisecond)

	// A successor can take the name while the old server drains.
	require.Eventually(t, func() bool {
		next, err := rpcool.Listen(ctx, channel)
		return err == nil && next.Close() == nil
	}, patience, time.Millisecond)
	require.Empty(t, server.Lines())

	cancel()
	server.expect(context.Canceled.Error())
	server.expect("shut down: <nil>")
	require.ErrorIs(t, failure(running.Wait()), context.Canceled)
}

func TestServeDeliversRepliesWhileStopping(t *testing.T) {
	rpcooltest.Start(t)
	srv := listen(t)
	ctx, stop := context.WithCancel(t.Context())
	echo.Handle(srv, func(c *rpcool.Call, in *node) (*node, error) {
		stop()
		time.Sleep(50 * time.Millisecond)
		return in, c.Context().Err()
	})
	served := background(func() error { return srv.Serve(ctx) })
	require.Equal(t, list(2), must(echo.Invoke(bounded(t), dial(t), list(2))))
	require.NoError(t, served())
}

func TestShutdownGivesUpAtItsDeadline(t *testing.T) {
	server, conn := connect(t)
	held := startHold(t, server, conn, 1)
	must(shutdown.Invoke(bounded(t), conn, new(int64(100*time.Millisecond))))
	server.expect("shut down: " + context.DeadlineExceeded.Error())
	require.ErrorIs(t, failure(held.Wait()), rpcool.ErrPeerGone)
}

func TestWindowOccupied(t *testing.T) {
	short.Skip(t, "refusals")
	_, conn := connect(t)
	spawn(t, "squatter").expect("refused")
	requireServing(t, conn)
}

// runSquatter maps a page of its own in the window before it dials.
func runSquatter(ctx context.Context, _ []string) error {
	page := must(unix.MmapPtr(-1, 0, mem.Pointer(window.Base+1<<40), mem.PageBytes,
		unix.PROT_READ, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_FIXED_NOREPLACE))
	for _, err := range []error{failure(rpcool.Dial(ctx, channel)), failure(rpcool.Listen(ctx, "test/other"))} {
		if !errors.Is(err, rpcool.ErrWindow) {
			return fmt.Errorf("got %v, want ErrWindow", err)
		}
	}
	if err := unix.MunmapPtr(page, mem.PageBytes); err != nil {
		return err
	}
	err := must(rpcool.Dial(ctx, channel)).Close()
	fmt.Println("refused")
	return err
}
