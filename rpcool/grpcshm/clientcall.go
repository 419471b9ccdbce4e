package grpcshm

import (
	"context"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/stats"
	"google.golang.org/grpc/status"

	"example.com/rpcool/rpcool"
)

// clientCall is what unary calls and streams have in common.
type clientCall struct {
	conn                 *ClientConn
	method               string
	opts                 []grpc.CallOption
	recvBytes, sendBytes int
	waits                bool
	stats                *observed
	reply                rpcool.Metadata // set when the native call ends
}

// begin returns the context for the native call. finish must follow, even if it fails.
func (c *clientCall) begin(ctx context.Context, desc *grpc.StreamDesc) (context.Context, error) {
	c.recvBytes, c.sendBytes = defaultRecvBytes, defaultSendBytes
	var creds credentials.PerRPCCredentials
	var subtype string
	for _, o := range c.opts {
		switch o := o.(type) {
		case grpc.MaxRecvMsgSizeCallOption:
			c.recvBytes = o.MaxRecvMsgSize
		case grpc.MaxSendMsgSizeCallOption:
			c.sendBytes = o.MaxSendMsgSize
		case grpc.FailFastCallOption:
			c.waits = !o.FailFast
		case grpc.PerRPCCredsCallOption:
			creds = o.Creds
		case grpc.ForceCodecCallOption, grpc.ForceCodecV2CallOption, grpc.CustomCodecCallOption:
			return nil, errCodec
		case grpc.ContentSubtypeCallOption:
			subtype = o.ContentSubtype
		}
	}
	if subtype != "" && subtype != "proto" {
		return nil, errCodec
	}
	md, _ := metadata.FromOutgoingContext(ctx)
	if err := validate(md); err != nil {
		return nil, err
	}
	if ctx, c.stats = c.conn.cfg.stats.tag(ctx, true, c.method, !c.waits); c.stats != nil {
		c.stats.begin(desc, !c.waits)
		md, _ = metadata.FromOutgoingContext(ctx) // with what the handlers added
	}
	if md = merge(nil, md); creds != nil {
		more, err := c.credentials(ctx, creds)
		if err != nil {
			return nil, err
		}
		md = merge(md, metadata.New(more))
	}
	if c.stats != nil {
		at := address(c.conn.name)
		c.stats.report(&stats.OutHeader{Client: true, FullMethod: c.method, Header: md.Copy(), RemoteAddr: at, LocalAddr: at})
	}
	if md != nil {
		ctx = rpcool.SendMetadata(ctx, rpcool.Metadata(md))
	}
	return rpcool.ReceiveMetadata(ctx, &c.reply), nil
}

var errCodec = status.Error(codes.Unimplemented, "grpcshm has only the protobuf codec")

func (c *clientCall) credentials(ctx context.Context, creds credentials.PerRPCCredentials) (map[string]string, error) {
	info := c.conn.peer().AuthInfo
	if creds.RequireTransportSecurity() && credentials.CheckSecurityLevel(info, credentials.PrivacyAndIntegrity) != nil {
		return nil, status.Error(codes.Unauthenticated, "grpcshm sends credentials that need transport security only through shared memory")
	}
	service := c.method[:max(strings.LastIndex(c.method, "/"), 0)]
	md, err := creds.GetRequestMetadata(credentials.NewContextWithRequestInfo(ctx, credentials.RequestInfo{Method: c.method, AuthInfo: info}), "https://"+c.conn.name+service)
	st, isStatus := status.FromError(err)
	if !isStatus {
		return nil, status.Errorf(codes.Internal, "transport: per-RPC creds failed due to error: %v", err)
	}
	switch st.Code() { // these must come only from a handler
	case codes.InvalidArgument, codes.NotFound, codes.AlreadyExists, codes.FailedPrecondition, codes.Aborted, codes.OutOfRange, codes.DataLoss:
		return nil, status.Errorf(codes.Internal, "transport: received per-RPC creds error with illegal status: %v", err)
	}
	return md, err
}

// finish gives stats handlers and the call's options their results. There is no
// trailer unless the server answered. notify follows it.
func (c *clientCall) finish(header, trailer metadata.MD, err error) {
	if c.stats != nil {
		if trailer != nil {
			c.stats.report(&stats.InTrailer{Client: true, Trailer: trailer.Copy()})
		}
		c.stats.end(err, trailer.Copy())
	}
	for _, o := range c.opts {
		switch o := o.(type) {
		case grpc.HeaderCallOption:
			*o.HeaderAddr = copyOrNil(header)
		case grpc.TrailerCallOption:
			*o.TrailerAddr = trailer.Copy()
		case grpc.PeerCallOption:
			*o.PeerAddr = *c.conn.peer()
		}
	}
}

func (c *clientCall) notify(err error) {
	for _, o := range c.opts {
		if o, ok := o.(grpc.OnFinishCallOption); ok {
			o.OnFinish(err)
		}
	}
}

// trailer returns the reply's. As in gRPC, it stands in for a header that was never sent.
func (c *clientCall) trailer(header metadata.MD) metadata.MD {
	_, trailer := splitReply(c.reply)
	if header == nil {
		return withContentType(trailer)
	}
	return trailer
}
