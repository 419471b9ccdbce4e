package grpcshm

import (
	"context"
	"maps"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/stats"
	"google.golang.org/grpc/status"

	"example.com/rpcool/internal/bare"
	"example.com/rpcool/internal/pairs"
	"example.com/rpcool/rpcool"
)

// serverCall is a grpc.ServerTransportStream. It may outlive its native call, as a context may.
type serverCall struct {
	server    *Server
	method    string
	incoming  rpcool.Metadata
	caller    *rpcool.Peer
	transport rpcool.Transport
	stats     *observed
	frames    *rpcool.ServerStream[bare.Message, bare.Message] // nil if it is unary
	// fail makes an error of a stream the call's, whatever the handler returns.
	fail    context.CancelCauseFunc
	request []byte
	reply   bare.Message

	mu              sync.Mutex
	native          *rpcool.Call    // nil once it is over
	values          context.Context // with deadlineNanos, what is left of native
	deadlineNanos   int64
	ctx             context.Context
	header, trailer metadata.MD
	headerSent      bool
}

func (s *Server) newCall(c *rpcool.Call) *serverCall {
	return &serverCall{server: s, native: c, method: c.Method(), incoming: c.Metadata(), caller: c.Peer(), transport: c.Transport()}
}

// lazyContext builds a call's context when it is first used, which costs more than the rest of a call.
type lazyContext serverCall

func (l *lazyContext) Deadline() (time.Time, bool) { return l.get().Deadline() }
func (l *lazyContext) Done() <-chan struct{}       { return l.get().Done() }
func (l *lazyContext) Err() error                  { return l.get().Err() }
func (l *lazyContext) Value(key any) any           { return l.get().Value(key) }
func (l *lazyContext) String() string              { return "grpcshm(" + l.method + ")" }

func (l *lazyContext) get() context.Context {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ctx == nil {
		var ctx context.Context
		if l.native != nil {
			ctx = l.native.Context()
		} else {
			ctx = cancelled(l.values, l.deadlineNanos)
		}
		c := (*serverCall)(l)
		ctx = peer.NewContext(metadata.NewIncomingContext(ctx, c.requestHeader()), peerOf(l.server.name, l.transport, l.caller))
		l.ctx = grpc.NewContextWithServerTransportStream(ctx, c)
	}
	return l.ctx
}

// cancelled is the context of a call that is over.
func cancelled(values context.Context, deadlineNanos int64) context.Context {
	ctx, cancel := context.WithCancel(context.WithoutCancel(values))
	if cancel(); deadlineNanos != 0 {
		ctx, cancel = context.WithDeadline(ctx, time.Unix(0, deadlineNanos))
		cancel()
	}
	return ctx
}

func (c *serverCall) requestHeader() metadata.MD {
	md := metadata.MD{":authority": {c.server.name}, "user-agent": {"grpcshm"}}
	maps.Copy(md, c.incoming)
	return withContentType(md)
}

func (c *serverCall) begin(desc *grpc.StreamDesc) (ctx context.Context) {
	if ctx, c.stats = c.server.cfg.stats.tag((*lazyContext)(c), false, c.method, false); c.stats != nil {
		at := address(c.server.name)
		c.stats.report(&stats.InHeader{FullMethod: c.method, Header: c.requestHeader(), RemoteAddr: at, LocalAddr: at})
		c.stats.begin(desc, false)
	}
	return ctx
}

// Method returns the full name.
func (c *serverCall) Method() string { return c.method }

var errHeaderSent = status.Error(codes.Internal, "transport: SendHeader called multiple times")

// SetHeader adds to the header, until that is sent.
func (c *serverCall) SetHeader(md metadata.MD) error {
	if len(md) == 0 {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.headerSent || c.native == nil {
		return errHeaderSent
	}
	c.header = merge(c.header, md)
	return nil
}

// SendHeader sends a stream's at once, and a unary call's with its reply.
func (c *serverCall) SendHeader(md metadata.MD) error {
	c.mu.Lock()
	sent, err := c.sendHeader(md)
	c.mu.Unlock()
	switch {
	case !sent:
		return errHeaderSent
	case err != nil: // or the client would take the next message for the header
		c.fail(failure{err})
	case c.stats != nil:
		c.stats.report(&stats.OutHeader{Header: c.header.Copy()})
	}
	return err
}

// sendHeader needs mu. It does not wait: the header is the first frame.
func (c *serverCall) sendHeader(md metadata.MD) (first bool, err error) {
	if c.headerSent || c.native == nil {
		return false, nil
	}
	if c.header, c.headerSent = merge(c.header, md), true; c.frames == nil {
		return true, nil
	}
	var frame []byte
	for key, values := range c.header {
		frame = pairs.Append(frame, key, values...)
	}
	if err = pairs.Check(uintptr(len(frame))); err == nil {
		err = c.frames.Send(&bare.Message{Bytes: frame})
	}
	return true, streamError(err)
}

// SetTrailer adds to the trailer.
func (c *serverCall) SetTrailer(md metadata.MD) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.native == nil {
		return errHeaderSent
	}
	c.trailer = merge(c.trailer, md)
	return nil
}

// leave returns the native call, which nothing else may use afterwards.
func (c *serverCall) leave() *rpcool.Call {
	c.mu.Lock()
	defer c.mu.Unlock()
	native := c.native
	if native != nil {
		c.values, c.deadlineNanos = bare.CalleeOf(native).Origin()
	}
	c.native, c.request = nil, nil
	return native
}

// end gives the native call its metadata, and returns its error.
func (c *serverCall) end(err error) error {
	native := c.leave()
	if c.frames == nil {
		for key, values := range c.header {
			native.AddReplyMetadata(headerPrefix+key, values...)
		}
		if err != nil && c.headerSent { // the client assumes it of a reply
			native.AddReplyMetadata(headerPrefix+"content-type", contentType)
		}
	}
	for key, values := range c.trailer {
		native.AddReplyMetadata(key, values...)
	}
	if err == nil && c.stats == nil {
		return nil
	}
	st := statusOf(err)
	if c.stats != nil {
		if native.Context().Err() == nil { // or else nobody is there to get it
			c.stats.report(&stats.OutTrailer{Trailer: c.trailer.Copy()})
		}
		c.stats.end(st.Err(), nil)
	}
	if st.Code() == codes.OK {
		return nil
	}
	return nativeError(native, st)
}

func (c *serverCall) serveUnary(handler grpc.MethodHandler, impl any, request []byte) (_ *bare.Message, err error) {
	returned := false
	defer func() {
		if !returned { // rpcool answers for a panic
			c.leave()
			c.stats.end(errPanicked, nil)
		}
	}()
	ctx := c.begin(unaryDesc)
	var reply any
	if err = checkReceived(request, c.server.cfg.recvBytes); err == nil {
		c.request = request
		if reply, err = handler(impl, ctx, c.decode, c.server.unary); err == nil {
			err = c.encode(reply)
		}
	}
	if c.stats != nil && (err == nil || c.hasHeader()) {
		_ = c.SendHeader(nil) // the handler may have
	}
	if err == nil {
		c.stats.sent(reply, len(c.reply.Bytes))
	}
	returned = true
	return &c.reply, c.end(err)
}

var errPanicked = status.Error(codes.Internal, "the handler panicked")

func (c *serverCall) hasHeader() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.header) > 0
}

func (c *serverCall) decode(m any) error {
	err := unmarshal(c.request, m, c.server.cfg.recvBytes)
	if err == nil {
		c.stats.received(m, len(c.request))
	}
	return err
}

func (c *serverCall) encode(reply any) error {
	out, err := measure(reply, c.server.cfg.sendBytes)
	if err != nil {
		return err
	}
	if c.reply.Bytes, err = bare.CalleeOf(c.native).ReplyRoom(uintptr(out.size)); err != nil {
		return status.Error(codes.ResourceExhausted, err.Error())
	}
	return out.marshal(c.reply.Bytes)
}
