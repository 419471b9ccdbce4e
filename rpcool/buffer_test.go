package rpcool_test

import (
	"bytes"
	"fmt"
	"math"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/rpcool"
)

func TestBufferFull(t *testing.T) {
	short.Skip(t, "sizes")
	_, conn := connect(t)
	buf := must(conn.NewBuffer(1024))
	first := must(heap.Slice[byte](buf, 1000))
	first[0] = 1
	_, err := heap.Slice[byte](buf, 104)
	require.ErrorIs(t, err, heap.ErrFull)
	require.Regexp(t, `104 .* 24 .*Reset`, err.Error())

	require.NoError(t, buf.Reset())
	again := must(heap.Slice[byte](buf, 1024))
	require.Same(t, &first[0], &again[0])
	require.Zero(t, again[0])
	require.Zero(t, *must(sum.Call(bounded(t), buf, nil)), "a full buffer still takes a reply")
}

func TestBufferSizeLimits(t *testing.T) {
	short.Skip(t, "sizes")
	_, conn := connect(t, "-heap=1048576")
	for size, want := range map[int]error{0: rpcool.ErrLimit, -1: rpcool.ErrLimit, 2 << 20: heap.ErrFull, math.MaxInt: heap.ErrFull} {
		require.ErrorIs(t, failure(conn.NewBuffer(size)), want, "size %d", size)
	}
	for range 100 {
		require.NoError(t, newBuffer(t, conn).Close())
	}
}

func TestRepliesLastUntilReset(t *testing.T) {
	short.Skip(t, "shared memory")
	atEachLevel(t, func(t *testing.T, _ *process, conn *rpcool.Conn) {
		ctx, buf := bounded(t), newBuffer(t, conn)
		sizes := []int{1, 10, 5000, 3, 100} // one is larger than the buffer
		var args []*int
		for _, n := range sizes {
			args = append(args, must(heap.Clone(buf, &n)))
		}
		var replies []*node
		for _, n := range args {
			replies = append(replies, must(build.Call(ctx, buf, n)))
		}
		for i, n := range sizes {
			require.Equal(t, list(n), replies[i])
		}
	})
}

func TestLargeRepliesAreFreed(t *testing.T) {
	short.Skip(t, "sizes")
	atEachLevel(t, func(t *testing.T, _ *process, conn *rpcool.Conn) {
		ctx, buf := bounded(t), must(conn.NewBuffer(64))
		for range short.Pick(20, 2) {
			out := must(fill.Call(ctx, buf, must(heap.Clone(buf, new(1<<20)))))
			require.Equal(t, 1<<20, bytes.Count(*out, []byte{'x'}))
			require.NoError(t, buf.Reset())
		}
		require.ErrorIs(t, failure(fill.Invoke(ctx, conn, new(9<<20))), heap.ErrFull)
		err := failure(build.Invoke(ctx, conn, new(200_000)))
		require.ErrorIs(t, err, heap.ErrFull)
		require.ErrorIs(t, err, rpcool.ResourceExhausted)
		require.ErrorIs(t, failure(upper.Invoke(ctx, conn, make([]byte, 9<<20))), heap.ErrFull)
		require.Len(t, *must(fill.Invoke(ctx, conn, new(4<<20))), 4<<20)
	}, "-heap=8388608")
}

func TestBufferCarriesOneCall(t *testing.T) {
	server, conn := connect(t)
	ctx, buf := bounded(t), newBuffer(t, conn)
	pending := must(hold.Start(ctx, buf, must(heap.New[node](buf))))
	server.expect("holding")
	for i, err := range []error{
		failure(noop.Call(ctx, buf, nil)), failure(noop.Start(ctx, buf, nil)), failure(heap.New[node](buf)), buf.Reset(),
	} {
		require.ErrorIs(t, err, rpcool.ErrBusy, "use %d", i)
	}
	must(release.Invoke(ctx, conn, nil))
	must(pending.Wait())
	must(heap.New[node](buf))
}

func TestUseAfterClose(t *testing.T) {
	_, conn := connect(t)
	ctx := bounded(t)
	uses := func(buf *rpcool.Buffer) []error {
		return []error{
			failure(noop.Call(ctx, buf, nil)), failure(noop.Start(ctx, buf, nil)), failure(upper.Call(ctx, buf, []byte("a"))),
			failure(heap.New[node](buf)), failure(heap.String(buf, "a")), failure(heap.Clone(buf, list(1))), buf.Reset(),
		}
	}
	closed, open := newBuffer(t, conn), newBuffer(t, conn)
	pending := must(await.Start(ctx, newBuffer(t, conn), nil))
	require.NoError(t, closed.Close())
	errs := uses(closed)
	requireServing(t, conn)

	require.NoError(t, conn.Close())
	errs = append(errs, uses(open)...)
	errs = append(errs, failure(pending.Wait()), failure(conn.NewBuffer(8)),
		failure(noop.Invoke(ctx, conn, nil)), failure(heap.New[node](conn.Heap())))
	for i, err := range errs {
		require.ErrorIs(t, err, rpcool.ErrClosed, "use %d", i)
	}
	require.NoError(t, closed.Close())
	require.NoError(t, open.Close())
}

func TestConnectionHeap(t *testing.T) {
	atEachLevel(t, func(t *testing.T, _ *process, conn *rpcool.Conn) {
		ctx, buf := bounded(t), newBuffer(t, conn)
		for range short.Pick(20, 2) { // in full, twice the heap
			in := must(heap.Clone(conn.Heap(), list(10_000)))
			require.NoError(t, buf.Reset())
			require.EqualValues(t, 10_000*10_001/2, *must(sum.Call(ctx, buf, in)))
			require.NoError(t, heap.FreeAll(conn.Heap(), in))
		}
	}, "-heap=8388608")
}

func TestHeapsArePrivateByDefault(t *testing.T) {
	short.Skip(t, "shared memory")
	_, conn := connect(t)
	mine, other := newBuffer(t, conn), newBuffer(t, dial(t))
	in, foreign := must(heap.New[node](mine)), must(heap.New[node](other))
	require.ErrorIs(t, failure(sum.Call(bounded(t), mine, foreign)), rpcool.ErrBadPointer)
	in.Next = foreign // the server maps it, but for another client
	require.ErrorIs(t, failure(sum.Call(bounded(t), mine, in)), rpcool.ErrBadPointer)
	require.ErrorContains(t, failure(store.Invoke(bounded(t), conn, nil)), "WithSharedHeap")
}

func TestSharedHeap(t *testing.T) {
	atEachLevel(t, func(t *testing.T, server *process, writer *rpcool.Conn) {
		ctx, buf := bounded(t), newBuffer(t, writer)
		want := &node{Name: "kept", Tags: []string{"a"}, Next: list(3)}
		stored := must(store.Call(ctx, buf, must(heap.Clone(buf, want))))

		reader := newBuffer(t, dial(t))
		must(watch.Call(ctx, buf, nil))
		pid := must(inspect.Call(ctx, buf, nil)).PID
		require.NoError(t, writer.Close())
		server.expect(fmt.Sprint("gone ", pid))

		fetched := must(store.Call(ctx, reader, nil))
		require.Same(t, stored, fetched)
		require.Equal(t, want, fetched)
		require.EqualValues(t, 6, *must(sum.Call(ctx, reader, fetched)))
	}, "-shared")
}
