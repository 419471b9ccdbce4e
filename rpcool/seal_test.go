package rpcool_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/ledger"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/rpcooltest"
	"example.com/rpcool/seal"
)

var (
	addLate = rpcool.NewMethod[none, none]("AddLate") // handles late, as Sealed
	late    = rpcool.NewMethod[node, node]("Late")
	isBound = rpcool.NewMethod[node, bool]("IsBound") // whether the caller is confined
)

// handleSealed gives srv the usual methods as Sealed ones.
func handleSealed(srv *rpcool.Server) {
	level := []rpcool.Isolation{rpcool.Sealed}
	handleData(srv, level)
	handleFailures(srv, level)
	handleWaits(srv, level)
	isBound.Handle(srv, func(c *rpcool.Call, _ *node) (*bool, error) { return new(c.Confined()), nil }, level...)
	addLate.Handle(srv, func(*rpcool.Call, *none) (*none, error) {
		late.Handle(srv, func(_ *rpcool.Call, in *node) (*node, error) { return in, nil }, level...)
		return nil, nil
	})
}

func runSealServer(ctx context.Context, args []string) error {
	var opts []rpcool.ListenOption
	if slices.Contains(args, "confined") {
		opts = append(opts, rpcool.RequireConfined())
	}
	srv := must(rpcool.Listen(ctx, channel, opts...))
	handleSealed(srv)
	fmt.Println("ready")
	return srv.Serve(ctx)
}

func connectSealed(t *testing.T, opts ...rpcool.DialOption) (*process, *rpcool.Conn) {
	rpcooltest.Start(t)
	server := spawn(t, "sealserver")
	server.expect("ready")
	conn := must(rpcool.Dial(bounded(t), channel, opts...))
	closeAtEnd(t, conn)
	return server, conn
}

// writable reports whether a store to n succeeds. It leaves the value as it is.
func writable(n *node) (ok bool) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { ok = recover() == nil }()
	set(&n.Value, n.Value) // not an atomic: the race detector cannot recover from a fault in one
	return
}

//go:noinline
func set(p *int64, v int64) { *p = v }

func TestSealedHandlerGetsTheClientsOwnPages(t *testing.T) {
	_, conn := connectSealed(t)
	ctx, buf := bounded(t), newBuffer(t, conn)
	in := must(heap.Clone(buf, list(3)))
	v := must(inspect.Call(ctx, buf, in))
	require.Equal(t, address(in), v.Address)
	require.Equal(t, rpcool.Sealed, v.Level)
	require.True(t, writable(in))
	require.Same(t, in, must(echo.Call(ctx, buf, in)))
	require.Nil(t, must(echo.Call(ctx, buf, nil)))
	require.False(t, *must(isBound.Call(ctx, buf, in)))
	require.Error(t, failure(fail.Call(ctx, buf, in)))
	require.True(t, writable(in), "after an error too")
	for range 1000 { // replies share the sealed page, and take no more room than they need
		require.EqualValues(t, 6, *must(sum.Call(ctx, buf, in)))
	}

	require.EqualValues(t, 10_000*10_001/2, *must(sum.Invoke(ctx, conn, list(10_000))))
	require.Len(t, *must(fill.Invoke(ctx, conn, new(1<<20))), 1<<20)
	require.Equal(t, []byte("AB"), must(upper.Call(ctx, buf, []byte("ab"))))
	requireServing(t, conn)
}

func TestSealedArgumentMustLieInItsBuffer(t *testing.T) {
	short.Skip(t, "refusals")
	_, conn := connectSealed(t)
	ctx, buf := bounded(t), newBuffer(t, conn)
	outside := must(heap.Clone(conn.Heap(), list(1)))
	require.ErrorContains(t, failure(sum.Call(ctx, buf, outside)), "must be in the buffer")
	for field, bad := range map[string]node{"node.Next": {Next: outside}, "node.Name": {Name: "Go"}, "node.Tags": {Tags: []string{}}} {
		in := must(heap.New[node](buf))
		*in = bad
		err := failure(sum.Call(ctx, buf, in))
		require.ErrorIs(t, err, rpcool.ErrBadPointer)
		require.ErrorContains(t, err, field)
		require.True(t, writable(in))
	}
}

func TestAStrayWriteFaultsInTheSender(t *testing.T) {
	short.Skip(t, "refusals")
	server, conn := connectSealed(t)
	ctx, buf := bounded(t), newBuffer(t, conn)
	in := must(heap.Clone(buf, list(1)))
	call := must(hold.Start(ctx, buf, in))
	server.expect("holding")
	require.False(t, writable(in))
	must(release.Invoke(ctx, conn, nil))
	must(call.Wait())
	require.True(t, writable(in))
}

func TestACancelledCallStaysSealedUntilItsHandlerReturns(t *testing.T) {
	server, conn := connectSealed(t)
	buf := newBuffer(t, conn)
	in := must(heap.Clone(buf, list(1)))
	ctx, cancel := context.WithCancel(t.Context())
	call := must(hold.Start(ctx, buf, in))
	server.expect("holding")
	cancel()
	require.ErrorIs(t, failure(call.Wait()), context.Canceled)
	require.NoError(t, buf.Reset())
	require.False(t, writable(in))
	require.EqualValues(t, 3, *must(sum.Call(bounded(t), buf, must(heap.Clone(buf, list(2))))))
	must(release.Invoke(bounded(t), conn, nil))
	require.Eventually(t, func() bool { return writable(in) }, patience, time.Millisecond)
}

func TestTheServersDeathReleasesSeals(t *testing.T) {
	server, conn := connectSealed(t)
	buf := newBuffer(t, conn)
	in := must(heap.Clone(buf, list(1)))
	call := must(hold.Start(bounded(t), buf, in))
	server.expect("holding")
	server.kill()
	require.ErrorIs(t, failure(call.Wait()), rpcool.ErrPeerGone)
	require.True(t, writable(in))
}

func TestBatchedRelease(t *testing.T) {
	_, conn := connectSealed(t, rpcool.WithBatchedRelease(3))
	ctx := bounded(t)
	var bufs []*rpcool.Buffer
	var ins []*node
	for i := range 4 {
		bufs = append(bufs, newBuffer(t, conn))
		ins = append(ins, must(heap.Clone(bufs[i], list(i+1))))
	}
	require.NoError(t, bufs[1].Seal()) // between the others, and no part of their batch
	call := func(i int) { require.EqualValues(t, (i+1)*(i+2)/2, *must(sum.Call(ctx, bufs[i], ins[i]))) }
	requireWritable := func(want ...bool) {
		t.Helper()
		require.Equal(t, want, []bool{writable(ins[0]), writable(ins[1]), writable(ins[2]), writable(ins[3])})
	}
	call(0)
	call(0)
	call(1)
	call(2)
	requireWritable(false, false, false, true)
	call(3)
	requireWritable(true, false, true, true)

	for _, use := range []func() error{
		func() error { return failure(heap.Clone(bufs[0], list(2))) },
		func() error { return failure(addLate.Call(ctx, bufs[0], nil)) },
		bufs[0].Reset,
	} {
		call(0)
		call(2)
		require.NoError(t, use())
		requireWritable(true, false, true, true)
	}
	require.ErrorIs(t, failure(rpcool.Dial(ctx, channel, rpcool.WithBatchedRelease(0))), rpcool.ErrLimit)
}

func TestABufferKeptSealed(t *testing.T) {
	_, conn := connectSealed(t)
	ctx, buf := bounded(t), newBuffer(t, conn)
	in := must(heap.Clone(buf, list(3)))
	require.NoError(t, buf.Seal())
	require.ErrorIs(t, buf.Seal(), rpcool.ErrBusy)
	for range short.Pick(10_000, 1000) {
		require.EqualValues(t, 6, *must(sum.Call(ctx, buf, in)))
		require.NoError(t, buf.Reset())
	}
	require.EqualValues(t, 5, *must(sum.Call(ctx, buf, in.Next)))
	require.EqualValues(t, 1, *must(sum.Call(ctx, buf, must(heap.Clone(buf, list(1))))))
	require.False(t, writable(in))

	// What the server found holds for that seal alone.
	must(sum.Call(ctx, buf, in))
	require.NoError(t, buf.Unseal())
	require.NoError(t, buf.Reset())
	again := must(heap.Clone(buf, list(3)))
	require.Same(t, in, again, "the test needs the same place")
	again.Name = "Go"
	require.NoError(t, buf.Seal())
	for range 2 {
		require.ErrorIs(t, failure(sum.Call(ctx, buf, again)), rpcool.ErrBadPointer)
	}
	require.NoError(t, buf.Close())
	require.True(t, writable(again))
}

func TestARefusedUnsealChangesNothing(t *testing.T) {
	server, conn := connectSealed(t)
	kept, other := newBuffer(t, conn), newBuffer(t, conn)
	in, otherIn := must(heap.Clone(kept, list(3))), must(heap.Clone(other, list(2)))
	require.NoError(t, kept.Seal())
	ctx, cancel := context.WithCancel(t.Context())
	call := must(hold.Start(ctx, kept, in))
	server.expect("holding")
	cancel()
	require.ErrorIs(t, failure(call.Wait()), context.Canceled)
	require.ErrorIs(t, kept.Unseal(), rpcool.ErrBusy)

	ctx = bounded(t)
	require.EqualValues(t, 3, *must(sum.Call(ctx, other, otherIn)))
	require.True(t, writable(otherIn))
	must(release.Invoke(ctx, conn, nil))
	server.expect("held 1")
	for range 100 { // their releases must not take the kept seal along
		require.EqualValues(t, 3, *must(sum.Call(ctx, other, otherIn)))
	}
	require.False(t, writable(in))
	require.EqualValues(t, 6, *must(sum.Call(ctx, kept, in)))
	require.Eventually(t, func() bool { return kept.Unseal() == nil }, patience, time.Millisecond)
	require.True(t, writable(in))
}

func TestSealedMethodsThatComeLate(t *testing.T) {
	_, conn := connectSealed(t)
	must(addLate.Invoke(bounded(t), conn, nil))
	require.Equal(t, list(2), must(late.Invoke(bounded(t), conn, list(2))))
}

// Here one process is both ends, and the call is sent before the server has the method.
func TestSealedCallToOwnProcessBeforeServe(t *testing.T) {
	rpcooltest.Start(t)
	ctx := bounded(t)
	srv := must(rpcool.Listen(ctx, channel))
	closeAtEnd(t, srv)
	conn := dial(t)
	buf := newBuffer(t, conn)
	in := must(heap.Clone(buf, list(3)))
	call := must(sum.Start(ctx, buf, in))
	handleSealed(srv)
	served := background(func() error { return srv.Serve(ctx) })
	require.EqualValues(t, 6, *must(call.Wait()))
	require.True(t, writable(in))
	require.Equal(t, bytes.Repeat([]byte{'x'}, 100_000), *must(fill.Invoke(ctx, conn, new(100_000))))
	require.NoError(t, errors.Join(srv.Close(), served()))
}

func TestCheckedReplies(t *testing.T) {
	short.Skip(t, "shared memory")
	rpcooltest.Start(t)
	startServer(t, "-trusted")
	ctx := bounded(t)
	conn := must(rpcool.Dial(ctx, channel, rpcool.WithCheckedReplies()))
	closeAtEnd(t, conn)
	buf := newBuffer(t, conn)
	in := must(heap.Clone(buf, list(3)))
	out := must(must(echo.Start(ctx, buf, in)).Wait())
	in.Next.Value = 9
	require.Equal(t, list(3), out)

	in.Next.Name = "Go" // which a Trusted echo sends back
	err := failure(echo.Call(ctx, buf, in))
	require.ErrorIs(t, err, rpcool.ErrBadPointer)
	require.ErrorContains(t, err, "node.Name")
}

// runConfined makes Sealed calls of each kind as a confined client.
func runConfined(ctx context.Context, _ []string) error {
	if err := errors.Join(seal.Confine(ctx), seal.Confine(ctx)); err != nil {
		return err
	}
	for _, batch := range []int{1, 4} {
		conn := must(rpcool.Dial(ctx, channel, rpcool.WithBatchedRelease(batch)))
		var bufs [4]*rpcool.Buffer
		for i := range 200 {
			if i < len(bufs) {
				bufs[i] = must(conn.NewBuffer(32 << 20))
			}
			buf := bufs[i%len(bufs)]
			if err := buf.Reset(); err != nil {
				return err
			}
			in := must(heap.Clone(buf, list(i+1)))
			if i%7 == 0 && buf.Seal() != nil || !*must(isBound.Call(ctx, buf, in)) || !conn.Confined() {
				return errors.New("not confined")
			}
			if total := *must(sum.Call(ctx, buf, in)); total != int64((i+1)*(i+2)/2) || buf.Unseal() != nil {
				return fmt.Errorf("call %d gave %d", i, total)
			}
		}
		must(sum.Invoke(ctx, conn, list(5000)))
		if err := errors.Join(bufs[0].Close(), conn.Close()); err != nil {
			return err
		}
	}
	fmt.Println("done")
	return nil
}

func TestAServerMayRequireConfinement(t *testing.T) {
	short.Skip(t, "permissions")
	rpcooltest.Start(t)
	spawn(t, "sealserver", "confined").expect("ready")
	err := failure(rpcool.Dial(bounded(t), channel))
	require.ErrorIs(t, err, rpcool.ErrDenied)
	require.ErrorContains(t, err, "seal.Confine")
	requireMappingQueries(t)
	spawn(t, "confined").expect("done")
	require.ErrorIs(t, failure(rpcool.Listen(bounded(t), "other", rpcool.RequireConfined(), rpcool.WithSharedHeap())), rpcool.ErrUnsupported)
}

// requireMappingQueries skips a test that needs Linux 6.11, except in CI.
func requireMappingQueries(t *testing.T) {
	maps, err := ledger.NewMaps(ledger.OpenMaps())
	proctest.Need(t, err)
	require.NoError(t, maps.Close())
}
