package rpcool_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/rpcool"
)

// startHold returns once a handler is blocked in the call.
func startHold(t *testing.T, server *process, conn *rpcool.Conn, value int64) rpcool.Pending[node] {
	t.Helper()
	buf := newBuffer(t, conn)
	pending := must(hold.Start(bounded(t), buf, must(heap.Clone(buf, &node{Value: value}))))
	server.expect("holding")
	return pending
}

func TestPipelining(t *testing.T) {
	// More calls than slots: Start must make room without a Wait.
	atEachLevel(t, func(t *testing.T, _ *process, conn *rpcool.Conn) {
		ctx := bounded(t)
		pending := make([]rpcool.Pending[int64], 200)
		for i := range pending {
			buf := must(conn.NewBuffer(256))
			pending[i] = must(sum.Start(ctx, buf, must(heap.Clone(buf, &node{Value: int64(i)}))))
		}
		for i := len(pending) - 1; i >= 0; i-- {
			require.EqualValues(t, i, *must(pending[i].Wait()))
		}
		require.ErrorIs(t, failure(pending[0].Wait()), rpcool.ErrClosed)
		require.ErrorIs(t, failure(rpcool.Pending[none]{}.Wait()), rpcool.ErrClosed)
	}, "-depth=65")
}

func TestManyGoroutinesShareAConnection(t *testing.T) {
	atEachLevel(t, func(t *testing.T, _ *process, conn *rpcool.Conn) {
		ctx := bounded(t)
		var wg sync.WaitGroup
		for g := range 32 {
			wg.Go(func() {
				for i := range short.Pick(200, 50) {
					in := &node{Value: int64(g), Name: fmt.Sprint(g, i)}
					out, err := echo.Invoke(ctx, conn, in)
					if !assert.NoError(t, err) || !assert.Equal(t, in, out) {
						return
					}
				}
			})
		}
		wg.Wait()
	}, "-depth=8")
}

func TestBlockedHandlersHoldUpNobody(t *testing.T) {
	atEachLevel(t, func(t *testing.T, server *process, conn *rpcool.Conn) {
		var held []rpcool.Pending[node]
		for i := range int64(20) {
			held = append(held, startHold(t, server, conn, i))
		}
		requireServing(t, conn)
		must(release.Invoke(bounded(t), dial(t), nil))
		for i, p := range held {
			require.EqualValues(t, i, must(p.Wait()).Value)
		}
	})
}

func TestHandlersMakeCalls(t *testing.T) {
	atEachLevel(t, func(t *testing.T, _ *process, conn *rpcool.Conn) {
		require.Equal(t, 20, *must(relay.Invoke(bounded(t), conn, new(20))))
	})
}

func TestFullQueuePushesBack(t *testing.T) {
	server, conn := connect(t, "-depth=2")
	first, second := startHold(t, server, conn, 1), startHold(t, server, conn, 2)
	_, err := noop.Start(within(t, 50*time.Millisecond), newBuffer(t, conn), nil)
	require.ErrorIs(t, err, context.DeadlineExceeded)

	ctx := bounded(t)
	queued := background(func() error { return failure(noop.Invoke(ctx, conn, nil)) })
	must(release.Invoke(ctx, dial(t), nil))
	require.NoError(t, errors.Join(queued(), failure(first.Wait()), failure(second.Wait())))
}

func TestDeadlineReachesHandler(t *testing.T) {
	server, conn := connect(t)
	// A call whose deadline passes on its way runs no handler.
	for limit := 50 * time.Millisecond; len(server.Lines()) == 0; limit *= 2 {
		require.Less(t, limit, patience, "no handler ran")
		require.ErrorIs(t, failure(await.Invoke(within(t, limit), conn, nil)), context.DeadlineExceeded)
	}
	line := server.Expect("awaiting").Line()
	for line == "awaiting" { // two calls may have reached it
		line = server.Line()
	}
	require.Equal(t, context.DeadlineExceeded.Error(), line)
}

func TestCancellationReachesHandler(t *testing.T) {
	server, conn := connect(t)
	cancelled := func(t *testing.T, cancel func()) {
		t.Helper()
		server.expect("awaiting")
		cancel()
		server.expect(context.Canceled.Error())
	}

	ctx, cancel := context.WithCancel(t.Context())
	wait := background(func() error { return failure(await.Invoke(ctx, conn, nil)) })
	cancelled(t, cancel)
	require.ErrorIs(t, wait(), context.Canceled)
	require.ErrorIs(t, failure(noop.Invoke(ctx, conn, nil)), context.Canceled)

	buf := newBuffer(t, conn)
	unwaited, cancel := context.WithCancel(t.Context())
	pending := must(await.Start(unwaited, buf, nil))
	cancelled(t, cancel)
	require.ErrorIs(t, failure(pending.Wait()), context.Canceled)

	must(await.Start(t.Context(), buf, nil))
	cancelled(t, func() { require.NoError(t, buf.Close()) })

	wait = background(func() error { return failure(await.Invoke(t.Context(), conn, nil)) })
	cancelled(t, func() { require.NoError(t, conn.Close()) })
	require.ErrorIs(t, wait(), rpcool.ErrClosed)
}

func TestCancelledCallKeepsItsMemory(t *testing.T) {
	atEachLevel(t, func(t *testing.T, server *process, conn *rpcool.Conn) {
		buf := newBuffer(t, conn)
		in := must(heap.Clone(buf, &node{Value: 42}))
		ctx, cancel := context.WithCancel(t.Context())
		wait := background(func() error { return failure(hold.Call(ctx, buf, in)) })
		server.expect("holding")
		cancel()
		require.ErrorIs(t, wait(), context.Canceled)

		// Take all the memory that a careless Reset would have made available.
		require.NoError(t, buf.Reset())
		pattern := bytes.Repeat([]byte{0xA5}, 64<<10)
		var fresh [][]byte
		for _, b := range []*rpcool.Buffer{buf, newBuffer(t, conn), newBuffer(t, conn)} {
			s := must(heap.Slice[byte](b, len(pattern)))
			copy(s, pattern)
			fresh = append(fresh, s)
		}
		must(release.Invoke(bounded(t), conn, nil))
		server.expect("held 42")
		server.stop()
		for _, s := range fresh {
			require.True(t, bytes.Equal(pattern, s), "the late reply overwrote newer data")
		}
	})
}

// The calls pass far more memory than the heap has, so a leak ends in ErrFull.
func TestRacingCancellationsLeakNothing(t *testing.T) {
	atEachLevel(t, func(t *testing.T, _ *process, conn *rpcool.Conn) {
		var wg sync.WaitGroup
		for seed := range uint64(4) {
			wg.Go(func() {
				rng := rand.New(rand.NewPCG(seed, 0))
				for i := range short.Pick(1000, 250) {
					ctx, cancel := context.WithTimeout(t.Context(), time.Duration(rng.IntN(400))*time.Microsecond)
					in := &node{Value: int64(i), Name: string(bytes.Repeat([]byte{byte(i)}, rng.IntN(40_000)))}
					out, err := echo.Invoke(ctx, conn, in)
					cancel()
					if !errors.Is(err, context.DeadlineExceeded) &&
						(!assert.NoError(t, err, "seed %d", seed) || !assert.True(t, assert.ObjectsAreEqual(in, out), "seed %d", seed)) {
						return
					}
				}
			})
		}
		wg.Wait()
		requireServing(t, conn)
	}, "-depth=4", "-heap=8388608")
}

func TestCloseRacesWithCalls(t *testing.T) {
	connect(t)
	ctx := bounded(t)
	for round := range 30 {
		conn := dial(t)
		var wg sync.WaitGroup
		for range 4 {
			wg.Go(func() {
				var err error
				for err == nil {
					_, err = echo.Invoke(ctx, conn, list(50))
				}
				assert.ErrorIs(t, err, rpcool.ErrClosed)
			})
		}
		time.Sleep(time.Duration(round) * 100 * time.Microsecond)
		assert.NoError(t, conn.Close())
		wg.Wait()
	}
}
