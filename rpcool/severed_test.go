package rpcool

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/rpcool/rpcooltest"
)

// A link that ends cancels its handlers and then hangs up, so their answers may reach the client first.
func TestAnAnswerThatOvertakesTheHangUpSaysThatThePeerIsGone(t *testing.T) {
	rpcooltest.Start(t)
	ctx := proctest.Bounded(t)
	call, stream := NewMethod[int, int]("Call"), NewStreamMethod[int, int]("Stream")
	srv := proctest.Must(Listen(ctx, "severed"))
	proctest.CloseAtEnd(t, srv)
	severed := make(chan struct{}, 1)
	sever := func(c *Call) error {
		ctx := c.block()
		c.link.ended.Store(true)
		c.link.cancelContexts()
		severed <- struct{}{}
		time.Sleep(20 * time.Millisecond) // for a pull to be refused meanwhile
		return ctx.Err()
	}
	call.Handle(srv, func(c *Call, _ *int) (*int, error) { return nil, sever(c) })
	stream.Handle(srv, func(c *Call, _ *ServerStream[int, int]) error { return sever(c) })
	go func() { _ = srv.Serve(ctx) }() // the calls fail if it does
	dial := func() *Conn {
		conn := proctest.Must(Dial(ctx, "severed"))
		proctest.CloseAtEnd(t, conn)
		return conn
	}

	_, err := call.Invoke(ctx, dial(), nil)
	require.ErrorIs(t, err, ErrPeerGone)
	require.NotErrorIs(t, err, context.Canceled)
	<-severed

	s := proctest.Must(stream.Open(ctx, dial()))
	<-severed
	_, err = s.Recv()
	require.ErrorIs(t, err, ErrPeerGone)
	require.NotErrorIs(t, err, ErrShuttingDown, "the handler has run")
}
