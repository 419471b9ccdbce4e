package rpcool_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/bare"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/rpcooltest"
)

var (
	chat    = rpcool.NewStreamMethod[node, node]("Chat")   // echoes each message, from one value that it reuses
	total   = rpcool.NewStreamMethod[node, int64]("Total") // of the values, at the end
	count   = rpcool.NewStreamMethod[node, node]("Count")  // sends Value nodes with its Name, and ends as its Tags say
	deaf    = rpcool.NewStreamMethod[node, none]("Deaf")   // receives nothing, until its context ends
	counted = rpcool.NewMethod[none, int64]("Counted")     // how many Count has sent
)

func handleStreams(srv *rpcool.Server) {
	chat.Handle(srv, func(_ *rpcool.Call, s *rpcool.ServerStream[node, node]) error {
		for out := new(node); ; {
			in, err := s.Recv()
			if in != nil {
				*out, in = *in, out
			}
			if err == nil {
				err = s.Send(in)
			}
			if errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			}
		}
	})
	total.Handle(srv, func(_ *rpcool.Call, s *rpcool.ServerStream[node, int64]) error {
		var sum int64
		for in, err := s.Recv(); err == nil; in, err = s.Recv() {
			sum += in.Value
		}
		return s.Send(&sum)
	})
	var sent atomic.Int64
	counted.Handle(srv, func(*rpcool.Call, *none) (*int64, error) { return new(sent.Load()), nil })
	count.Handle(srv, func(c *rpcool.Call, s *rpcool.ServerStream[node, node]) error {
		in, err := s.Recv()
		for i := int64(0); err == nil && i < in.Value; i++ {
			err = s.Send(&node{Value: i, Name: in.Name})
			sent.Add(1)
		}
		if c.AddReplyMetadata("asked", c.Metadata()["ask"]...); err != nil || in.Tags == nil {
			return err
		} else if in.Tags[0] == "panic" {
			panic("as asked")
		}
		return rpcool.Errorf(rpcool.NotFound, "%s", in.Tags[0])
	})
	deaf.Handle(srv, func(c *rpcool.Call, _ *rpcool.ServerStream[node, none]) error {
		fmt.Println("deaf")
		<-c.Context().Done()
		fmt.Println(c.Context().Err())
		return nil
	})
}

// drain requires Count's messages to be in order, and returns their number and what followed.
func drain(t *testing.T, s *rpcool.ClientStream[node, node]) (n int64, _ error) {
	for ; ; n++ {
		m, err := s.Recv()
		if err != nil {
			return n, err
		}
		require.Equal(t, n, m.Value)
	}
}

func startCount(ctx context.Context, conn *rpcool.Conn, in *node) *rpcool.ClientStream[node, node] {
	s := must(count.Open(ctx, conn))
	must(0, s.Send(in))
	return s
}

func TestStreamsOfEachKind(t *testing.T) {
	_, conn := connect(t)
	both := must(chat.Open(bounded(t), conn))
	messages := []*node{list(3), nil, {Name: strings.Repeat("x", 1<<20)}, {Tags: []string{"a"}}}
	for _, m := range messages {
		require.NoError(t, both.Send(m))
		require.Equal(t, m, must(both.Recv()))
	}
	for i := range 1000 { // within the windows, so with no receiver
		require.NoError(t, both.Send(&node{Value: int64(i)}))
	}
	require.NoError(t, both.CloseSend())
	require.ErrorIs(t, both.Send(nil), rpcool.ErrClosed)
	n, err := drain(t, both)
	require.EqualValues(t, 1000, n)
	require.Equal(t, io.EOF, err)
	require.Equal(t, io.EOF, failure(both.Recv()))

	up := must(total.Open(bounded(t), conn))
	for i := range 100 {
		require.NoError(t, up.Send(&node{Value: int64(i)}))
	}
	require.NoError(t, up.CloseSend())
	require.EqualValues(t, 4950, *must(up.Recv()))
	require.Equal(t, io.EOF, failure(up.Recv()))

	var trailer rpcool.Metadata
	ctx := rpcool.ReceiveMetadata(rpcool.SendMetadata(bounded(t), rpcool.Metadata{"ask": {"me"}}), &trailer)
	n, err = drain(t, startCount(ctx, conn, &node{Value: 20_000}))
	require.EqualValues(t, 20_000, n)
	require.Equal(t, io.EOF, err)
	require.Equal(t, rpcool.Metadata{"asked": {"me"}}, trailer)
}

func TestAStreamsErrorFollowsItsMessages(t *testing.T) {
	_, conn := connect(t, "-max-argument=100000")
	for how, want := range map[string]error{"gone": rpcool.Errorf(rpcool.NotFound, "gone"), "panic": rpcool.ErrPanic} {
		s := must(count.Open(bounded(t), conn))
		require.ErrorIs(t, s.Send(&node{Name: strings.Repeat("x", 100_001)}), rpcool.ErrLimit)
		require.NoError(t, s.Send(&node{Value: 3, Tags: []string{how}}))
		require.Eventually(t, func() bool { return errors.Is(s.Send(nil), io.EOF) }, patience, time.Millisecond)
		n, err := drain(t, s)
		require.EqualValues(t, 3, n)
		require.ErrorIs(t, err, want)
	}
	for name, want := range map[string]error{"Absent": rpcool.ErrUnknownMethod, "Total": rpcool.ErrTypeMismatch, "Echo": rpcool.ErrTypeMismatch} {
		s := must(rpcool.NewStreamMethod[node, node](name).Open(bounded(t), conn))
		require.Equal(t, io.EOF, s.Send(nil), name)
		require.ErrorIs(t, failure(s.Recv()), want, name)
	}
	require.Error(t, failure(rpcool.NewStreamMethod[node, chan int]("Chat").Open(bounded(t), conn)))
}

func TestAMessageThatEndsItsStreamWasSent(t *testing.T) {
	_, conn := connect(t)
	ctx := bounded(t)
	var wg sync.WaitGroup
	for range 48 {
		wg.Go(func() {
			for range short.Pick(100, 10) {
				s := must(count.Open(ctx, conn))
				if !assert.NoError(t, s.Send(&node{})) || !assert.Equal(t, io.EOF, failure(s.Recv())) {
					return
				}
			}
		})
	}
	wg.Wait()
}

func TestAStreamsSendersWaitForItsReceivers(t *testing.T) {
	server, conn := connect(t)
	large := &node{Value: 100, Name: strings.Repeat("x", 64<<10)}
	down := startCount(bounded(t), conn, large)
	sent := func() int64 { return *must(counted.Invoke(bounded(t), conn, nil)) }
	require.Eventually(t, func() bool { return sent() >= 4 }, patience, time.Millisecond)

	up := must(deaf.Open(within(t, 2*time.Second), conn)) // which four sends must fit in, on a busy machine
	server.expect("deaf")
	accepted := 0
	for up.Send(large) == nil {
		accepted++
	}
	require.Equal(t, 4, accepted)
	require.ErrorIs(t, failure(up.Recv()), context.DeadlineExceeded)
	server.expect("context deadline exceeded")

	require.EqualValues(t, 4, sent())
	n, _ := drain(t, down)
	require.EqualValues(t, 100, n)
}

func TestCancellingAStream(t *testing.T) {
	server, conn := connect(t)
	for _, closes := range []bool{false, true} {
		ctx, cancel := context.WithCancel(bounded(t))
		s := must(deaf.Open(ctx, conn))
		received := background(func() error { return failure(s.Recv()) })
		if server.expect("deaf"); closes {
			require.NoError(t, s.Close())
		} else {
			cancel()
		}
		server.expect("context canceled")
		require.ErrorIs(t, received(), context.Canceled)
		require.Equal(t, io.EOF, s.Send(nil))
		cancel()
	}
	s := must(deaf.Open(bounded(t), conn))
	received := background(func() error { return failure(s.Recv()) })
	server.expect("deaf")
	require.NoError(t, conn.Close())
	require.ErrorIs(t, received(), rpcool.ErrClosed)
}

func TestManyStreamsLeaveRoomForCalls(t *testing.T) {
	server, conn := connect(t, "-depth=8")
	var wg sync.WaitGroup
	var open []*rpcool.ClientStream[node, none]
	for range 2 {
		s := must(deaf.Open(bounded(t), conn))
		server.expect("deaf")
		open = append(open, s)
		wg.Go(func() { _, _ = s.Recv() })
		wg.Go(func() {
			for s.Send(&node{Name: strings.Repeat("x", 1<<20)}) == nil {
			}
		})
	}
	require.ErrorIs(t, failure(chat.Open(within(t, 100*time.Millisecond), conn)), context.DeadlineExceeded)
	requireServing(t, conn)
	for _, s := range open {
		require.NoError(t, s.Close())
	}
	for seed := range 8 {
		wg.Go(func() {
			for i := range 25 {
				s := startCount(bounded(t), conn, &node{Value: int64(i)})
				if (seed+i)%3 == 0 {
					assert.NoError(t, s.Close())
				} else if n, err := drain(t, s); !assert.EqualValues(t, i, n) || !assert.Equal(t, io.EOF, err) {
					return
				}
			}
		})
	}
	wg.Wait()
}

func TestAStreamNeedsFourSlots(t *testing.T) {
	_, conn := connect(t, "-depth=3")
	require.ErrorIs(t, failure(chat.Open(bounded(t), conn)), rpcool.ErrLimit)
}

func TestShutdownFinishesStreams(t *testing.T) {
	server, conn := connect(t)
	s := must(chat.Open(bounded(t), conn))
	require.NoError(t, s.Send(&node{}))
	must(shutdown.Invoke(bounded(t), conn, new(int64(patience))))
	require.Eventually(t, func() bool { return errors.Is(failure(noop.Invoke(bounded(t), conn, nil)), rpcool.ErrShuttingDown) }, patience, time.Millisecond)
	require.ErrorIs(t, failure(must(chat.Open(bounded(t), conn)).Recv()), rpcool.ErrShuttingDown)
	require.NoError(t, s.Send(&node{Value: 1}))
	require.NoError(t, s.CloseSend())
	n, err := drain(t, s)
	require.EqualValues(t, 2, n)
	require.Equal(t, io.EOF, err)
	server.expect("shut down: <nil>")
}

func TestAStreamEndsWithEitherProcess(t *testing.T) {
	server, conn := connect(t)
	client := spawn(t, "streamer")
	server.expect("deaf")
	client.kill()
	server.expect("context canceled")

	s := must(deaf.Open(bounded(t), conn))
	received := background(func() error { return failure(s.Recv()) })
	server.expect("deaf")
	server.kill()
	require.ErrorIs(t, received(), rpcool.ErrPeerGone)
	require.Equal(t, io.EOF, s.Send(nil))
	require.ErrorIs(t, failure(deaf.Open(bounded(t), conn)), rpcool.ErrPeerGone)
}

func runStreamer(ctx context.Context, _ []string) error {
	return failure(must(deaf.Open(ctx, must(rpcool.Dial(ctx, channel)))).Recv())
}

func TestAHandlerCanStopItsOwnRecv(t *testing.T) {
	rpcooltest.Start(t)
	srv := must(rpcool.Listen(bounded(t), channel))
	closeAtEnd(t, srv)
	deaf.Handle(srv, func(c *rpcool.Call, s *rpcool.ServerStream[node, none]) error {
		ctx, cancel := context.WithTimeout(c.Context(), time.Millisecond)
		defer cancel()
		return errors.Join(failure(s.WithContext(ctx).Recv()), s.Send(nil))
	})
	background(func() error { return srv.Serve(t.Context()) })
	s := must(deaf.Open(bounded(t), dial(t)))
	require.NoError(t, failure(s.Recv()))
	require.ErrorIs(t, failure(s.Recv()), rpcool.DeadlineExceeded)
}

func TestAStreamStaysWithItsServer(t *testing.T) {
	server, _ := connect(t)
	resume := make(chan struct{})
	conn := must(rpcool.Dial(bounded(t), channel, rpcool.WithReconnect(), rpcool.InterceptCalls(
		func(ctx context.Context, _ string, next func(context.Context) error) error {
			if ctx.Value(stampKey{}) != nil {
				<-resume
			}
			return next(ctx)
		})))
	closeAtEnd(t, conn)
	old := must(chat.Open(context.WithValue(bounded(t), stampKey{}, "late"), conn))
	gone := conn.Done()
	server.kill()
	<-gone
	_, err := chat.Open(context.WithValue(bounded(t), bare.FailFast{}, true), conn)
	require.Equal(t, rpcool.Unavailable, rpcool.CodeOf(err)) // a wait would end in DeadlineExceeded

	startServer(t)
	next := must(chat.Open(bounded(t), conn)) // which has the same number
	require.Equal(t, io.EOF, old.Send(&node{Value: 1}))
	require.NoError(t, next.Send(&node{Value: 2}))
	require.EqualValues(t, 2, must(next.Recv()).Value)
	close(resume)
	require.ErrorIs(t, failure(old.Recv()), rpcool.ErrPeerGone)
}

func TestAnIdleClientMovesToTheNextServerWhileTheOldOneDrains(t *testing.T) {
	old, admin := connect(t)
	conn := must(rpcool.Dial(bounded(t), channel, rpcool.WithReconnect()))
	closeAtEnd(t, conn)
	s, first := must(chat.Open(bounded(t), conn)), conn.Done()
	require.NoError(t, s.Send(&node{}))
	must(shutdown.Invoke(bounded(t), admin, new(int64(patience))))
	require.Eventually(t, func() bool { return conn.Ready(within(t, time.Millisecond)) != nil }, patience, time.Millisecond)
	startServer(t)
	requireServing(t, conn)
	require.NotEqual(t, first, conn.Done())

	require.NoError(t, s.CloseSend())
	n, err := drain(t, s)
	require.EqualValues(t, 1, n)
	require.Equal(t, io.EOF, err)
	old.expect("shut down: <nil>")
}

func TestLentMessagesAreNotReusedEarly(t *testing.T) {
	rpcooltest.Start(t)
	relayed := rpcool.NewStreamMethod[bare.Message, bare.Message]("Relayed")
	relayed.Handle(serveHere(t), func(_ *rpcool.Call, s *rpcool.ServerStream[bare.Message, bare.Message]) error {
		for {
			in, err := s.Recv()
			if err == nil {
				err = s.Send(in)
			}
			if err != nil {
				return err
			}
		}
	})
	conn := dial(t)
	var wg sync.WaitGroup
	for seed := range 4 {
		message := func(i int) []byte { return bytes.Repeat([]byte{byte(seed), byte(i)}, i*1237%9000) }
		s := must(relayed.Open(bounded(t), conn))
		wg.Go(func() {
			for i := 0; s.Send(&bare.Message{Bytes: message(i)}) == nil; i++ {
			}
		})
		wg.Go(func() {
			defer func() { assert.NoError(t, s.Close()) }()
			for i := range 500 {
				if m, err := s.Recv(); !assert.NoError(t, err) || !assert.True(t, bytes.Equal(message(i), m.Bytes), "message %d", i) {
					return
				}
			}
		})
	}
	wg.Wait()
}
