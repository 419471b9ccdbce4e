package rpcool_test

import (
	"bytes"
	"context"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/rpcool"
)

func TestValuesCrossUnchanged(t *testing.T) {
	atEachLevel(t, func(t *testing.T, _ *process, conn *rpcool.Conn) {
		ctx, buf := bounded(t), newBuffer(t, conn)
		for _, want := range []*node{
			nil, {}, {Tags: []string{}}, list(100),
			{Value: -1, Name: "naïve\x00\xff", Tags: []string{"", "b"}, Other: &node{Name: "other"}},
		} {
			require.Equal(t, want, must(echo.Call(ctx, buf, must(heap.Clone(buf, want)))))
			require.Equal(t, want, must(echo.Invoke(ctx, conn, want)))
		}
		require.Nil(t, must(noop.Call(ctx, buf, &none{})))
		require.Nil(t, must(noop.Invoke(ctx, conn, &none{})))
	})
}

func TestCyclesAndSharingSurvive(t *testing.T) {
	short.Skip(t, "shared memory")
	atEachLevel(t, func(t *testing.T, _ *process, conn *rpcool.Conn) {
		in, buf := list(2), newBuffer(t, conn)
		in.Other, in.Next.Next = in.Next, in
		for _, out := range []*node{
			must(echo.Invoke(bounded(t), conn, in)),
			must(echo.Call(bounded(t), buf, must(heap.Clone(buf, in)))),
		} {
			require.Same(t, out, out.Next.Next)
			require.Same(t, out.Next, out.Other)
			require.EqualValues(t, 2, out.Next.Value)
		}
	})
}

func TestLongList(t *testing.T) {
	short.Skip(t, "sizes")
	atEachLevel(t, func(t *testing.T, _ *process, conn *rpcool.Conn) {
		n := short.Pick(200_000, 5000)
		require.EqualValues(t, n*(n+1)/2, *must(sum.Invoke(bounded(t), conn, list(n))))
	})
}

func TestTrustedGetsTheCallersPointer(t *testing.T) {
	short.Skip(t, "shared memory")
	_, conn := connect(t, "-trusted")
	ctx, buf := bounded(t), newBuffer(t, conn)
	in := must(heap.Clone(buf, list(1)))
	seen := must(inspect.Call(ctx, buf, in))
	require.Equal(t, rpcool.Trusted, seen.Level)
	require.Equal(t, address(in), seen.Address)
	require.Same(t, in, must(echo.Call(ctx, buf, in)))
	must(negate.Call(ctx, buf, in))
	require.EqualValues(t, -1, in.Value)
}

func TestDefaultIsAPrivateCopy(t *testing.T) {
	short.Skip(t, "shared memory")
	_, conn := connect(t)
	ctx, buf := bounded(t), newBuffer(t, conn)
	in := must(heap.Clone(buf, list(1)))
	seen := must(inspect.Call(ctx, buf, in))
	require.Equal(t, rpcool.Isolated, seen.Level)
	require.NotEqual(t, address(in), seen.Address)
	must(negate.Call(ctx, buf, in))
	require.EqualValues(t, 1, in.Value)
}

func TestHandlerSeesPeerAndDeadline(t *testing.T) {
	_, conn := connect(t)
	ctx := bounded(t)
	deadline, _ := ctx.Deadline()
	want := view{PID: os.Getpid(), UID: uint32(os.Getuid()), GID: uint32(os.Getgid()), DeadlineNanos: deadline.UnixNano(), Transport: conn.Transport()}
	got := *must(inspect.Invoke(ctx, conn, nil))
	if late := got.DeadlineNanos - want.DeadlineNanos; *wire != "" && late >= 0 && late < int64(patience/2) { // by the time on the wire
		got.DeadlineNanos -= late
	}
	require.Equal(t, want, got)
	require.Zero(t, must(inspect.Invoke(t.Context(), conn, nil)).DeadlineNanos)
}

func TestRawMessages(t *testing.T) {
	short.Skip(t, "shared memory")
	atEachLevel(t, func(t *testing.T, _ *process, conn *rpcool.Conn) {
		ctx, buf := bounded(t), newBuffer(t, conn)
		for _, in := range []string{"", "a", strings.Repeat("odd", 9001)} {
			require.Equal(t, strings.ToUpper(in), string(must(upper.Call(ctx, buf, []byte(in)))))
			require.Equal(t, strings.ToUpper(in), string(must(upper.Invoke(ctx, conn, []byte(in)))))
		}
		require.Empty(t, must(upper.Call(ctx, buf, nil)))
		large := bytes.Repeat([]byte{'a'}, 1<<20)
		require.True(t, bytes.Equal(bytes.ToUpper(large), must(upper.Invoke(ctx, conn, large))))
	})
}

func TestHandlerErrorsKeepCodeAndMessage(t *testing.T) {
	atEachLevel(t, func(t *testing.T, _ *process, conn *rpcool.Conn) {
		for _, tc := range []struct {
			in   node
			code rpcool.Code
		}{
			{node{Value: int64(rpcool.NotFound), Name: "no cart 100%"}, rpcool.NotFound},
			{node{Value: 1000, Name: "a code of its own"}, 1000},
			{node{Value: int64(rpcool.Aborted)}, rpcool.Aborted},
			{node{Value: int64(rpcool.OK), Name: "an error all the same"}, rpcool.Unknown},
			{node{Value: -1, Name: "no code"}, rpcool.Unknown},
			{node{Value: -1, Name: strings.Repeat("long", 10_000)}, rpcool.Unknown},
		} {
			out, err := fail.Invoke(bounded(t), conn, &tc.in)
			require.Nil(t, out)
			require.EqualError(t, err, tc.in.Name)
			require.ErrorIs(t, err, tc.code)
			require.Equal(t, tc.code, rpcool.CodeOf(err))
		}
		_, err := fail.Invoke(bounded(t), conn, &node{Value: -1, Name: strings.Repeat("€", 30_000)})
		require.EqualError(t, err, strings.Repeat("€", 64<<10/len("€")))
	})
}

func TestPanicFailsOneCall(t *testing.T) {
	atEachLevel(t, func(t *testing.T, server *process, conn *rpcool.Conn) {
		held := startHold(t, server, conn, 7)
		for _, how := range []string{"out of cheese", "nil pointer", "Goexit"} {
			_, err := crash.Invoke(bounded(t), conn, &how)
			require.ErrorIs(t, err, rpcool.ErrPanic)
			require.ErrorIs(t, err, rpcool.Internal)
			require.ErrorContains(t, err, how)
			requireServing(t, conn)
		}
		must(release.Invoke(bounded(t), conn, nil))
		require.EqualValues(t, 7, must(held.Wait()).Value)
	})
}

func TestUnknownMethod(t *testing.T) {
	short.Skip(t, "refusals")
	_, conn := connect(t)
	_, err := rpcool.NewMethod[node, node]("Absent").Invoke(bounded(t), conn, nil)
	require.ErrorIs(t, err, rpcool.ErrUnknownMethod)
	require.ErrorContains(t, err, `"Absent"`)
	requireServing(t, conn)
}

func TestTypeMismatchNamesTypeAndField(t *testing.T) {
	short.Skip(t, "refusals")
	type node struct {
		Value       int64
		Name        string
		Tags        []int32
		Next, Other *node
	}
	_, conn := connect(t)
	_, err := rpcool.NewMethod[node, int64]("Sum").Invoke(bounded(t), conn, &node{})
	require.ErrorIs(t, err, rpcool.ErrTypeMismatch)
	require.Regexp(t, `argument.*node\.Tags.*\[\]int32.*\[\]string`, err.Error())

	tiny := must(conn.NewBuffer(8)) // the server's description does not fit
	_, err = rpcool.NewMethod[int, node]("Build").Call(bounded(t), tiny, nil)
	require.ErrorIs(t, err, rpcool.ErrTypeMismatch)
	require.Regexp(t, `reply.*node\.Tags`, err.Error())
	requireServing(t, conn)
}

func TestUnusableMethods(t *testing.T) {
	short.Skip(t, "refusals")
	type cart struct{ Items map[string]int }
	_, conn := connect(t)
	ctx, buf := bounded(t), newBuffer(t, conn)
	m := rpcool.NewMethod[cart, none]("Add")
	for _, err := range []error{failure(m.Invoke(ctx, conn, nil)), failure(m.Call(ctx, buf, nil)), failure(m.Start(ctx, buf, nil))} {
		require.ErrorIs(t, err, heap.ErrUnshareable)
		require.Regexp(t, `Items.*heap\.Map`, err.Error())
	}
	for _, name := range []string{"", "a\nb", "\xff", strings.Repeat("a", 256)} {
		require.ErrorIs(t, failure(rpcool.NewRawMethod(name).Invoke(ctx, conn, nil)), rpcool.ErrBadName)
	}
}

func TestWarmCallDoesNotAllocate(t *testing.T) {
	_, conn := connect(t, "-trusted")
	buf := newBuffer(t, conn)
	require.Zero(t, testing.AllocsPerRun(2000, func() { must(noop.Call(context.Background(), buf, nil)) }))
}
