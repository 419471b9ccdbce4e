package rpcool

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync"
	"unsafe"

	"example.com/rpcool/internal/bare"
	"example.com/rpcool/internal/errs"
)

// ClientStream is a client's end of a stream. One goroutine may send while another
// receives, and any may close it.
type ClientStream[In, Out any] struct {
	method *StreamMethod[In, Out]
	conn   *Conn
	id     uint64
	cancel context.CancelFunc // ends the open call
	alive  context.Context    // for the other calls; it ends after that one
	result error              // set before alive ends

	halfClosed bool      // belongs to the sender
	batch      []*Out    // belongs to the receiver
	loan       bare.Loan // that the batch may use
}

// Open starts a stream, which lasts until its handler has returned and its messages
// are received, or ctx ends, or it is closed. A refusal by the server comes from Recv.
// Open waits while the connection has a stream for every four slots of its queue.
func (m *StreamMethod[In, Out]) Open(ctx context.Context, conn *Conn) (*ClientStream[In, Out], error) {
	if err := cmp.Or(m.open.sig.err, ctx.Err()); err != nil {
		return nil, err
	}
	conn, leave, err := conn.admitStream(ctx)
	if err != nil {
		return nil, err
	}
	s := &ClientStream[In, Out]{method: m, conn: conn, id: conn.lastStream.Add(1)}
	ctx, s.cancel = context.WithCancel(ctx)
	var end context.CancelFunc
	s.alive, end = context.WithCancel(context.Background())
	go func() {
		defer end()
		defer leave()
		defer s.cancel()
		var once sync.Once
		var err error
		s.result = conn.intercept(ctx, &m.open.sig, func(given context.Context) error {
			once.Do(func() {
				_, err = conn.invokeHere(given, &m.open.sig, unsafe.Pointer(&opening[In, Out]{Stream: s.id}), nil)
			})
			return err
		})
	}()
	return s, nil
}

// admitStream returns the connection to use, which stays open until leave.
func (c *Conn) admitStream(ctx context.Context) (_ *Conn, leave func(), err error) {
	unuse := func() {}
	if r := c.redialer; r != nil {
		if ctx.Value(bare.FailFast{}) != nil {
			c, _ = r.use()
		} else if c, err = r.await(ctx); err != nil {
			return nil, nil, err
		}
		unuse = func() { r.leave(c) }
	}
	if cap(c.streams) == 0 {
		err = errs.Limit.Errorf("a stream needs a queue of %d slots; raise the server's WithQueueDepth", slotsForAStream)
	} else if c.failed.Load() {
		err = c.failure
	} else {
		select {
		case c.streams <- struct{}{}:
			return c, func() { <-c.streams; unuse() }, nil
		case <-ctx.Done():
			err = ctx.Err()
		case <-c.ended:
			err = c.failure
		}
	}
	unuse()
	return nil, nil, err
}

var errHalfClosed = errs.Closed.Errorf("the stream has had CloseSend")

// Send gives the server a copy of m, which may be nil. It waits while 256 KiB are
// queued there. It returns io.EOF if the stream has ended, and Recv then says why, but
// never for a message that the handler received and then returned. After another error, m was not sent.
func (s *ClientStream[In, Out]) Send(m *In) error {
	if s.halfClosed {
		return errHalfClosed
	}
	return s.send(&sending[In]{Stream: s.id, Message: m})
}

// CloseSend tells the handler that no message follows.
func (s *ClientStream[In, Out]) CloseSend() error {
	if s.halfClosed {
		return nil
	}
	s.halfClosed = true
	if err := s.send(&sending[In]{Stream: s.id, Last: true}); !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

func (s *ClientStream[In, Out]) send(m *sending[In]) error {
	if s.alive.Err() != nil {
		return io.EOF
	}
	returned, err := s.conn.invokeHere(s.alive, &s.method.send.sig, unsafe.Pointer(m), nil)
	switch {
	case errors.Is(err, context.Canceled) && s.alive.Err() != nil && s.handled():
		return nil // the handler may have returned because of m, and its answer overtaken this one
	case returned != nil || err != nil && s.endedBy(err):
		return io.EOF
	}
	return err
}

// handled reports whether the stream, which has ended, did so by its handler's answer.
func (s *ClientStream[In, Out]) handled() bool {
	_, answered := errors.AsType[*Error](s.result)
	return s.result == nil || answered && !refused(s.result)
}

func refused(err error) bool {
	return errors.Is(err, errs.UnknownMethod) || errors.Is(err, errs.TypeMismatch)
}

// endedBy reports whether a send's or a pull's error is one that ends the open call too.
func (s *ClientStream[In, Out]) endedBy(err error) bool {
	return s.alive.Err() != nil || s.conn.failed.Load() || refused(err) || errors.Is(err, Canceled)
}

// Recv returns the server's next message, as a Go value. After the last it returns
// the handler's error, or io.EOF if that was nil.
func (s *ClientStream[In, Out]) Recv() (*Out, error) {
	if len(s.batch) == 0 && s.alive.Err() == nil {
		s.loan.Release()
		batch, err := s.conn.invokeHere(s.alive, &s.method.pull.sig, unsafe.Pointer(new(s.id)), &s.loan)
		if batch != nil {
			s.batch = *(*[]*Out)(batch)
		} else if err != nil && !s.endedBy(err) { // messages were lost
			s.cancel()
			<-s.alive.Done()
			s.result = err
		}
	}
	if len(s.batch) == 0 {
		<-s.alive.Done()
		return nil, cmp.Or(s.result, io.EOF)
	}
	m := s.batch[0]
	s.batch[0] = nil
	s.batch = s.batch[1:]
	return m, nil
}

// Close cancels the stream, if it has not ended. One whose Recv has failed needs none.
func (s *ClientStream[In, Out]) Close() error {
	s.cancel()
	return nil
}
