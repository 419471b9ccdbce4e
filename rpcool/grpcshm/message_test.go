package grpcshm_test

import (
	"context"
	"errors"
	"io"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/stretchr/testify/assert"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	pb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"example.com/rpcool/internal/short"
)

// tooLarge keeps of a size error what gRPC's two kinds of call agree on.
func tooLarge(err error) string { return strings.Replace(text(err), "grpc: ", "", 1) }

var messageScenarios = []scenario{
	{name: "default-limits", client: bothKinds(func(r *trial, call exchange) {
		short.Skip(r.T, "sizes")
		r.see("ResourceExhausted", code(call(r.ctx, 4<<20, 0)))
		r.see("ResourceExhausted desc = grpc: received message larger than max (4194314 vs. 4194304)", call(r.ctx, 0, 4<<20))
		r.see("<nil>", call(r.ctx, 0, 4<<20-10))
		r.see("<nil>", call(r.ctx, 0, 9<<20, grpc.MaxCallRecvMsgSize(10<<20)))
	})},
	{name: "limits", server: func(h *host) { h.recvBytes, h.sendBytes = 1000, 2000 }, client: bothKinds(func(r *trial, call exchange) {
		r.dial(clientOptions{})
		r.note(call(r.ctx, 1000, 0))
		for size := int32(990); size <= 995; size++ {
			r.note(code(call(r.ctx, size, 0)))
		}
		r.see("<nil> ResourceExhausted", call(r.ctx, 900, 1994), code(call(r.ctx, 1000, 0)))
		r.see("ResourceExhausted desc = trying to send message larger than max (2001 vs. 2000)", tooLarge(call(r.ctx, 0, 1995)))

		r.dial(clientOptions{defaults: []grpc.CallOption{grpc.MaxCallSendMsgSize(100), grpc.MaxCallRecvMsgSize(50)}})
		r.note(call(r.ctx, 100, 0))
		r.see("<nil> ResourceExhausted", call(r.ctx, 90, 46), code(call(r.ctx, 100, 0)))
		r.see("ResourceExhausted desc = grpc: received message larger than max (51 vs. 50)", call(r.ctx, 0, 47))
		r.see("<nil>", call(r.ctx, 100, 47, grpc.MaxCallSendMsgSize(200), grpc.MaxCallRecvMsgSize(51)))
	})},
	{name: "stream-fails", server: func(h *host) {
		h.recvBytes, h.sendBytes = 1000, 1000
		h.duplex = func(s pb.TestService_FullDuplexCallServer, which string) error {
			if which == "receive" {
				say(code(failure(s.Recv())), s.Send(&duplexResponse{}) != nil)
				return nil
			}
			received := background(func() error { return failure(s.Recv()) })
			must(0, s.Send(&duplexResponse{Payload: payload(1)}))
			<-h.proceed
			say(code(s.Send(&duplexResponse{Payload: payload(2000)})), code(received()))
			return status.Error(codes.NotFound, "too late")
		}
	}, client: func(r *trial) {
		r.see("ResourceExhausted", code(r.streamed(r.with("receive"), 2000, 0)))
		r.hear("ResourceExhausted true")
		s := must(r.FullDuplexCall(r.ctx))
		must(s.Recv())
		r.order("proceed")
		r.see("ResourceExhausted", code(failure(s.Recv())))
		r.hear("ResourceExhausted Canceled")
	}},
	{name: "bad-messages", client: func(r *trial) {
		const unary, duplex = pb.TestService_UnaryCall_FullMethodName, pb.TestService_FullDuplexCall_FullMethodName
		garbled := &pb.Empty{}
		garbled.ProtoReflect().SetUnknown([]byte{0xff})
		notText := &pb.SimpleRequest{ResponseStatus: &pb.EchoStatus{Message: "\xff"}}
		for _, in := range []any{"no message", notText, garbled} {
			r.see("Internal", code(r.conn.Invoke(r.ctx, unary, in, new(pb.SimpleResponse))))
			s := must(r.conn.NewStream(r.ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, duplex))
			r.note(code(s.SendMsg(in)))
			r.see("Internal", code(s.RecvMsg(new(duplexResponse))))
		}
		for _, out := range []any{new(string), new(wrapperspb.StringValue)} { // the payload's length is no UTF-8
			r.see("Internal", code(r.conn.Invoke(r.ctx, unary, &pb.SimpleRequest{ResponseSize: 200}, out)))
		}
		r.see("<nil>", r.conn.Invoke(r.ctx, unary, nil, new(pb.SimpleResponse)))
		reused := &pb.SimpleResponse{Username: "stale"}
		r.see("<nil>", r.conn.Invoke(r.ctx, unary, &pb.SimpleRequest{}, reused))
		r.see("", reused.GetUsername())
	}},
	{name: "cardinality", server: func(h *host) {
		h.duplex = func(s pb.TestService_FullDuplexCallServer, which string) (err error) {
			for range must(strconv.Atoi(which)) {
				err = s.Send(&duplexResponse{})
			}
			return err
		}
	}, client: func(r *trial) {
		for n, want := range []codes.Code{codes.Internal, codes.OK, codes.Internal} {
			s := must(r.conn.NewStream(r.with(text(n)), &grpc.StreamDesc{ClientStreams: true}, pb.TestService_FullDuplexCall_FullMethodName))
			err := s.RecvMsg(new(duplexResponse))
			r.see(text(want), code(err))
			r.note(err)

			s = must(r.conn.NewStream(r.ctx, &grpc.StreamDesc{ClientStreams: true}, pb.TestService_StreamingOutputCall_FullMethodName))
			for range n {
				must(0, s.SendMsg(request(0, 1)))
			}
			must(0, s.CloseSend())
			err = s.RecvMsg(new(duplexResponse))
			r.see(text(want), code(err))
			r.note(err)
		}
		s := must(r.StreamingOutputCall(r.ctx, request(0, 1)))
		r.see("Internal desc = SendMsg called after CloseSend", s.SendMsg(request(0)))
	}},
	{name: "flow-control", server: func(h *host) {
		h.duplex = func(s pb.TestService_FullDuplexCallServer, _ string) error {
			var sent atomic.Int32
			sending := background(func() (err error) {
				for ; sent.Load() < floodMessages && err == nil; sent.Add(1) {
					err = s.Send(&duplexResponse{Payload: payload(floodBytes + sent.Load())})
				}
				return err
			})
			<-h.proceed
			say("held back:", sent.Load() < floodMessages)
			n := int32(0)
			for in, err := s.Recv(); err == nil && sizeOf(in.GetPayload()) == floodBytes+n; in, err = s.Recv() {
				n++
			}
			say("in order:", n)
			return sending()
		}
	}, client: func(r *trial) {
		s := must(r.FullDuplexCall(r.ctx))
		var sent atomic.Int32
		sending := background(func() (err error) {
			for ; sent.Load() < floodMessages && err == nil; sent.Add(1) {
				err = s.Send(request(floodBytes + sent.Load()))
			}
			return errors.Join(err, s.CloseSend())
		})
		time.Sleep(100 * time.Millisecond)
		r.see("true <nil>", sent.Load() < floodMessages, r.unary(r.ctx, 1, 1))
		r.order("proceed")
		r.hear("held back: true", "in order: 100")
		sizes, err := drain(s)
		r.see("100 true EOF <nil>", len(sizes), assert.IsIncreasing(r, sizes), err, sending())
	}},
	{name: "early-end", server: func(h *host) {
		h.first = func(context.Context, string) error { return status.Error(codes.Aborted, "enough") }
	}, client: func(r *trial) {
		s := must(r.StreamingInputCall(r.ctx))
		var err error
		for err == nil {
			err = s.Send(&pb.StreamingInputCallRequest{Payload: payload(floodBytes)})
		}
		r.see("true Aborted desc = enough", errors.Is(err, io.EOF), failure(s.CloseAndRecv()))
	}},
	{name: "many-callers", client: bothKinds(func(r *trial, call exchange) {
		var wg sync.WaitGroup
		errs := make([]error, 400) // more than a connection's streams
		for i := range errs {
			wg.Go(func() { errs[i] = call(r.ctx, int32(i%100), int32(i%97)) })
		}
		wg.Wait()
		r.see("<nil>", errors.Join(errs...))
	})},
}

const floodMessages, floodBytes = 100, 64 << 10
