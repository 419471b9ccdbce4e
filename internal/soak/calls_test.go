package soak_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/grpcshm"
)

// What a dial gives when a daemon or the server has gone, or its host's lease has lapsed.
var dialErrors = []errs.Kind{errs.NoDaemon, errs.UnknownChannel, errs.PeerGone, errs.ShuttingDown, errs.NoCluster}

// callJobs returns the client's work with one server.
func (c *client) callJobs(id int) (jobs []job) {
	server := cast[id]
	way, bankWay := "TLS", "TLS"
	if server.host == c.host {
		way, bankWay = "shared memory", "shared memory"
	} else if server.host.inPod() && c.host.inPod() {
		if way = "pod"; server.pool == podPool {
			bankWay = way
		}
	}
	// A connection outlasts any daemon, but for one that is silent in a pod.
	var callErrors []errs.Kind
	if !server.steady || way == "pod" {
		callErrors = []errs.Kind{errs.PeerGone, errs.ShuttingDown}
	}
	add := func(kind, way string, pace time.Duration, allowed []errs.Kind, run work) {
		if c.confined && c.Confinement {
			way += ", confined"
		}
		jobs = append(jobs, job{kind + " by " + way, id, pace, allowed, run})
	}

	const pace = 2 * time.Second
	gc := keep(c, func(ctx context.Context) (*grpcshm.ClientConn, error) {
		return grpcshm.Dial(ctx, server.name+callsChannel)
	})
	native := func(run func(context.Context, *rand.Rand, *rpcool.Conn) error) work {
		return gc(func(ctx context.Context, r *rand.Rand, gc *grpcshm.ClientConn) error {
			if err := c.expectWay(gc.Native(), way); err != nil {
				return err
			}
			return run(ctx, r, gc.Native())
		})
	}
	for _, level := range []rpcool.Isolation{rpcool.Isolated, rpcool.Sealed, rpcool.Trusted} {
		if level != rpcool.Sealed || way != "pod" {
			add(level.String()+" calls", way, pace, callErrors, native(func(ctx context.Context, r *rand.Rand, conn *rpcool.Conn) error {
				return callReverse(ctx, r, conn, level)
			}))
		}
	}
	add("streams", way, 2*pace, callErrors, native(streamLists))
	add("deadlines", way, 2*pace, callErrors, native(missDeadline))
	add("gRPC calls", way, pace, callErrors, gc(callGRPC))

	banker := keep(c, func(ctx context.Context) (*rpcool.Conn, error) {
		return rpcool.Dial(ctx, server.name+bankChannel, rpcool.WithReconnect())
	})
	add("commits in calls", bankWay, pace, callErrors, banker(func(ctx context.Context, r *rand.Rand, conn *rpcool.Conn) error {
		if err := c.expectWay(conn, bankWay); err != nil {
			return err
		}
		return callCommit(ctx, r, conn, c.id*booksPerClient+id, c.board.acks(server.host, server.pool))
	}))

	visit := func(channel string, paged bool, opts ...rpcool.DialOption) work {
		return func(ctx context.Context, r *rand.Rand) (err error) {
			conn, err := rpcool.Dial(ctx, server.name+channel, opts...)
			if err != nil {
				return err
			}
			defer closing(&err, conn)
			if err = callRestamp(ctx, r, conn, paged); err == nil && paged && !conn.Paging() {
				return errNothing
			}
			return err
		}
	}
	// A handler panics if its pages are lost.
	pagedErrors := append(slices.Clone(dialErrors), errs.Panic)
	if way != "TLS" {
		add("dials", way, rushingPace, dialErrors, visit(callsChannel, false))
	}
	if server.host == c.host {
		add("dials of a shared heap", way, rushingPace, dialErrors, visit(sharedChannel, false))
	} else if c.Paging {
		add("dials with paging", "TLS", rushingPace, pagedErrors, visit(callsChannel, true, rpcool.WithTransport(rpcool.TCP)))
	} else {
		add("dials", "TLS", rushingPace, dialErrors, visit(callsChannel, false, rpcool.WithTransport(rpcool.TCP)))
	}
	return jobs
}

// keep dials a connection that lasts as long as the client, and makes the jobs that share it.
func keep[C io.Closer](c *client, dial func(context.Context) (C, error)) func(func(context.Context, *rand.Rand, C) error) work {
	var conn C
	var err error
	dialled := make(chan struct{})
	c.dials = append(c.dials, func(ctx context.Context) io.Closer {
		defer close(dialled)
		if err = control.Retry(ctx, func() (err error) { conn, err = dial(ctx); return err }, dialErrors...); err != nil {
			return nil
		}
		return conn
	})
	return func(run func(context.Context, *rand.Rand, C) error) work {
		return func(ctx context.Context, r *rand.Rand) error {
			if <-dialled; err != nil {
				return fmt.Errorf("the first dial: %w", err)
			}
			return run(ctx, r, conn)
		}
	}
}

// expectWay keeps the counts true to their names.
func (c *client) expectWay(conn *rpcool.Conn, way string) error {
	if (conn.Transport() == rpcool.TCP) != (way == "TLS") || conn.Confined() != (c.confined && c.Confinement) {
		return fmt.Errorf("the connection has %v, and confined is %v", conn.Transport(), conn.Confined())
	}
	return nil
}

// newList returns a few nodes, and now and then a large one.
func newList(r *rand.Rand) (list *node) {
	for range 1 + r.IntN(8) {
		words := 1 + r.IntN(64)
		if r.IntN(32) == 0 {
			words = 1 + r.IntN(16<<10)
		}
		list = &node{r.Uint64(), make([]uint64, words), list}
		fill(list.Words, list.Stamp)
	}
	return list
}

func verifyReversed(in, out *node) error {
	var sent []*node
	for ; in != nil; in = in.Next {
		sent = append(sent, in)
	}
	for i, n := range slices.Backward(sent) {
		if out == nil || out.Stamp != n.Stamp+1 || len(out.Words) != len(n.Words) {
			return fmt.Errorf("wrong reply for node %d of %d", i, len(sent))
		}
		if err := filled(out.Words, out.Stamp); err != nil {
			return fmt.Errorf("wrong reply: %w", err)
		}
		out = out.Next
	}
	if out != nil {
		return errors.New("wrong reply: too many nodes")
	}
	return nil
}

func newBuffer(ctx context.Context, conn *rpcool.Conn, size int) (*rpcool.Buffer, error) {
	if err := conn.Ready(ctx); err != nil {
		return nil, err
	}
	return conn.NewBuffer(size)
}

// callReverse leaves so little room that some replies do not fit.
func callReverse(ctx context.Context, r *rand.Rand, conn *rpcool.Conn, level rpcool.Isolation) (err error) {
	list, size := newList(r), 4<<10
	if r.IntN(4) == 0 {
		out, err := reverse[level].Invoke(ctx, conn, list)
		if err != nil {
			return err
		}
		return verifyReversed(list, out)
	}
	for n := list; n != nil; n = n.Next {
		size += 8 * len(n.Words)
	}
	buf, err := newBuffer(ctx, conn, size)
	if err != nil {
		return err
	}
	defer closing(&err, buf)
	in, err := heap.Clone(buf, list)
	if err != nil {
		return err
	}
	out, err := reverse[level].Call(ctx, buf, in)
	if err != nil {
		return err
	}
	return verifyReversed(list, out)
}

func streamLists(ctx context.Context, r *rand.Rand, conn *rpcool.Conn) (err error) {
	s, err := reverseEach.Open(ctx, conn)
	if err != nil {
		return err
	}
	defer closing(&err, s)
	lists := make([]*node, 1+r.IntN(6))
	for i := range lists {
		lists[i] = newList(r)
	}
	sent := make(chan error, 1)
	go func() {
		for _, list := range lists {
			if err := s.Send(list); err != nil {
				sent <- errors.Join(err, s.Close())
				return
			}
		}
		sent <- s.CloseSend()
	}()
	for i := 0; ; i++ {
		out, err := s.Recv()
		switch {
		case errors.Is(err, io.EOF) && i == len(lists):
			return <-sent
		case err != nil:
			return errors.Join(err, <-sent)
		case i == len(lists):
			return errors.New("wrong reply: too many messages")
		}
		if err := verifyReversed(lists[i], out); err != nil {
			return err
		}
	}
}

// missDeadline races a handler with its caller's deadline.
func missDeadline(ctx context.Context, r *rand.Rand, conn *rpcool.Conn) error {
	if err := conn.Ready(ctx); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, time.Duration(r.Int64N(int64(4*time.Millisecond))))
	defer cancel()
	in := time.Duration(r.Int64N(int64(4 * time.Millisecond)))
	out, err := doze.Invoke(ctx, conn, &in)
	if errors.Is(err, context.DeadlineExceeded) {
		return nil
	} else if err == nil && *out != in {
		return fmt.Errorf("wrong reply: %v for %v", *out, in)
	}
	return err
}

func callGRPC(ctx context.Context, r *rand.Rand, gc *grpcshm.ClientConn) error {
	in, out := wrapperspb.Bytes(make([]byte, r.IntN(4<<10))), new(wrapperspb.BytesValue)
	for i := range in.Value {
		in.Value[i] = byte(r.Uint32())
	}
	err := gc.Invoke(ctx, grpcMethod, in, out)
	if slices.Reverse(in.Value); err == nil && !bytes.Equal(in.Value, out.Value) {
		return errors.New("wrong reply")
	} else if status.Code(err) == codes.Unavailable {
		return errs.PeerGone.Errorf("%w", err)
	}
	return err
}

// callCommit keeps its replies while later commits free their entries.
func callCommit(ctx context.Context, r *rand.Rand, conn *rpcool.Conn, book int, acked *acks) (err error) {
	var receipts []*receipt
	for range 1 + 6*(r.IntN(8)/7) {
		buf, bufErr := newBuffer(ctx, conn, 4<<10)
		if bufErr != nil {
			return bufErr
		}
		defer closing(&err, buf)
		in, err := heap.Clone(buf, &deposit{book, r.Uint64()})
		if err != nil {
			return err
		}
		out, err := commit.Call(ctx, buf, in)
		if err == nil {
			err = acked.acknowledge(book, out.Number)
		}
		if err != nil {
			return err
		}
		receipts = append(receipts, out)
	}
	for _, out := range receipts {
		if err := out.Entry.verify(book, out.Number); err != nil {
			return fmt.Errorf("wrong reply: %w", err)
		}
	}
	return nil
}

// callRestamp has both ends change an object of the connection's heap in turn.
func callRestamp(ctx context.Context, r *rand.Rand, conn *rpcool.Conn, paged bool) (err error) {
	words := 1 + r.IntN(4<<10)
	if paged {
		words += 32 << 10
	}
	in, err := heap.New[node](conn.Heap())
	if err == nil {
		in.Words, err = heap.Slice[uint64](conn.Heap(), words)
	}
	if err != nil {
		return err
	}
	buf, err := conn.NewBuffer(4 << 10)
	if err != nil {
		return err
	}
	defer closing(&err, buf)
	for range 2 {
		stamp := r.Uint64()
		in.Stamp = stamp
		fill(in.Words, stamp)
		out, err := restamp.Call(ctx, buf, in)
		if err != nil {
			return err
		}
		if err := filled(in.Words, stamp+1); err != nil || *out != stamp+1 {
			return fmt.Errorf("wrong reply: %#x for %#x: %w", *out, stamp, err)
		}
	}
	return nil
}
