package rpcool

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync"
	"unsafe"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/bare"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/graph"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
)

// StreamMethod names an exchange of any number of messages each way, in order.
// Client and server make the same one. Messages are Go values, and are copied
// and checked as those of Invoke and an Isolated handler are.
//
// A stream is made of three kinds of call, so it works over every transport:
//
//	open  runs the handler, and lasts as long; it has the deadline, the metadata and the error
//	send  carries one of the client's messages, and waits for room in the window
//	pull  waits for the server's messages, and carries all that there are
type StreamMethod[In, Out any] struct {
	open *Method[opening[In, Out], struct{}]
	send *Method[sending[In], bool] // true if the handler has returned
	pull *Method[uint64, []*Out]
}

// opening has the messages' types so that the two ends compare them.
type opening[In, Out any] struct {
	Stream uint64
	In     *In
	Out    *Out
}

type sending[In any] struct {
	Stream  uint64
	Message *In
	Last    bool // there is no message, and will be none
}

// slotsForAStream leaves a quarter of a connection's slots to its other calls.
const slotsForAStream = 4

// NewStreamMethod is NewMethod for a stream.
func NewStreamMethod[In, Out any](name string) *StreamMethod[In, Out] {
	m := &StreamMethod[In, Out]{NewMethod[opening[In, Out], struct{}](name), NewMethod[sending[In], bool](name), NewMethod[uint64, []*Out](name)}
	m.open.sig.streams, m.open.sig.poolless, m.pull.sig.poolless = true, true, true
	m.send.sig.lends, m.pull.sig.lends = isBare[In](), isBare[Out]()
	m.send.sig.assist(1)
	m.pull.sig.assist(2)
	return m
}

// ServerStream is a handler's end of a stream. One goroutine may send while another
// receives. Both fail once the call's context has ended.
type ServerStream[In, Out any] struct {
	ctx   context.Context
	pipes *pipes[In, Out]
}

type pipes[In, Out any] struct {
	in       inbox[In]
	out      inbox[Out]
	received bare.Loan // of the last message from Recv
	calls    int       // that have it; guarded by streamTable.mu
}

func (s *ServerStream[In, Out]) context() context.Context { return s.ctx }

// WithContext returns the same stream, whose Recv and Send fail once ctx has ended. That
// lets one goroutine of a handler stop another. ctx should derive from the call's.
func (s *ServerStream[In, Out]) WithContext(ctx context.Context) *ServerStream[In, Out] {
	return &ServerStream[In, Out]{ctx, s.pipes}
}

// Recv returns the client's next message, which is the handler's own, or io.EOF after its CloseSend.
func (s *ServerStream[In, Out]) Recv() (*In, error) {
	if err := s.ctx.Err(); err != nil {
		return nil, err
	}
	s.pipes.received.Release()
	m, err := s.pipes.in.takeOne(s.context)
	s.pipes.received = m.loan
	return m.message, err
}

// Send queues a copy of m, which may be nil. It waits while 256 KiB are queued.
func (s *ServerStream[In, Out]) Send(m *Out) error {
	if err := s.ctx.Err(); err != nil {
		return err
	}
	own, err := measure(m, true)
	if err != nil {
		return err
	}
	return s.pipes.out.put(s.context, own)
}

// measure returns m, or a copy of all that it reaches, with its size.
func measure[T any](m *T, copies bool) (own sized[T], err error) {
	if b, ok := any(m).(*bare.Message); ok && m != nil {
		if own.message, own.bytes = m, uintptr(len(b.Bytes)); copies {
			own.message = (*T)(unsafe.Pointer(own.loan.Copy(b.Bytes)))
		}
		return own, nil
	}
	t, err := layout.For[T]()
	if own.message = m; m == nil || err != nil {
		return own, err
	}
	if copies {
		if own.message, err = heap.Detach(m); err != nil {
			return own, err
		}
	}
	if own.bytes = t.Size; len(t.Unit.Refs) > 0 {
		plan, err := graph.Walk(mem.Addr(own.message), t, graph.Policy{})
		if err != nil {
			return own, err
		}
		own.bytes = plan.Size()
		plan.Release()
	}
	return own, nil
}

// streamTable has the streams of one handler. The calls of a stream arrive in any
// order, so whichever comes first makes its entry.
type streamTable[In, Out any] struct {
	mu      sync.Mutex
	streams map[streamKey]*pipes[In, Out]
}

type streamKey struct {
	link *link
	id   uint64
}

func (t *streamTable[In, Out]) join(c *Call, id uint64) (_ *pipes[In, Out], leave func()) {
	key := streamKey{c.link, id}
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.streams[key]
	if p == nil {
		p = new(pipes[In, Out])
		t.streams[key] = p
	}
	p.calls++
	return p, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if p.calls--; p.calls == 0 {
			delete(t.streams, key)
		}
	}
}

// Handle has srv answer each stream with fn, on a goroutine of its own. The client
// gets what fn sent, and then its error, or io.EOF for nil.
func (m *StreamMethod[In, Out]) Handle(srv *Server, fn func(c *Call, s *ServerStream[In, Out]) error) {
	t := &streamTable[In, Out]{streams: map[streamKey]*pipes[In, Out]{}}
	m.send.Handle(srv, func(c *Call, s *sending[In]) (*bool, error) {
		if s == nil {
			return nil, errNoStream
		}
		p, leave := t.join(c, s.Stream)
		defer leave()
		if s.Last {
			defer p.in.close()
			return nil, p.in.awaitOpen(c.block)
		}
		// What it reaches in a pool could be freed while it is queued.
		own, err := measure(s.Message, c.link.pooled.Size > 0)
		own.loan.Take(&c.loan)
		if c.woke = p.in.awaited(); err == nil {
			err = p.in.put(c.block, own)
		}
		if errors.Is(err, io.EOF) {
			return new(true), nil
		}
		return nil, err
	})
	m.pull.Handle(srv, func(c *Call, id *uint64) (*[]*Out, error) {
		if id == nil {
			return nil, errNoStream
		}
		p, leave := t.join(c, *id)
		defer leave()
		batch, err := p.out.takeAll(c.block, &c.loan)
		return &batch, err
	})
	inner := intercepted(srv.interceptors, func(c *Call, p unsafe.Pointer) (unsafe.Pointer, error) {
		return nil, fn(c, &ServerStream[In, Out]{c.Context(), (*pipes[In, Out])(p)})
	})
	m.open.Handle(srv, func(c *Call, o *opening[In, Out]) (_ *struct{}, err error) {
		if o == nil {
			return nil, errNoStream
		}
		p, leave := t.join(c, o.Stream)
		defer leave()
		if !p.in.open() {
			return nil, errs.Protocol.Errorf("stream %d is open already", o.Stream)
		}
		p.out.open()
		ctx := c.block()
		defer func() { // the answer must not overtake a message, even after a panic
			p.in.close()
			p.out.close()
			err = cmp.Or(err, p.out.awaitArrival(func() context.Context { return ctx }), ctx.Err())
		}()
		_, err = inner(c, unsafe.Pointer(p))
		return nil, err
	})
}

var errNoStream = errs.Protocol.Errorf("the call names no stream")

// block precedes a handler's long wait, and returns the context for it.
func (c *Call) block() context.Context {
	c.poller.takeOver(c.turn)
	return c.Context()
}
