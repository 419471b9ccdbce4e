package grpcshm_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	pb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"example.com/rpcool/internal/bare"
	"example.com/rpcool/internal/frozen"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/rpcooltest"
)

// A native client sees how a server frames its calls.
func TestFramingIsFrozen(t *testing.T) {
	rpcooltest.Start(t)
	listen(t, "frozen", &service{first: func(ctx context.Context, which string) error {
		err := errors.Join(grpc.SetHeader(ctx, metadata.Pairs("h", "1")), grpc.SetTrailer(ctx, metadata.Pairs("t", "2")))
		switch which {
		case "details":
			return detailed("no", 1)
		case "long":
			return status.Error(codes.NotFound, strings.Repeat("x", 1<<17))
		}
		return err
	}})
	r, conn := dial(t, "frozen")
	var lines []string
	var reply rpcool.Metadata
	ctx := rpcool.ReceiveMetadata(r.ctx, &reply)

	unary := rpcool.NewMethod[bare.Message, bare.Message]("/grpc.testing.TestService/UnaryCall")
	for _, which := range []string{"plain", "details", "long"} {
		out, err := unary.Invoke(rpcool.SendMetadata(ctx, rpcool.Metadata{"case": {which}}), conn.Native(), &bare.Message{Bytes: []byte("\x10\x02")})
		if out == nil {
			out = new(bare.Message)
		}
		lines = append(lines, frozen.Values(which, uint32(rpcool.CodeOf(err)), fmt.Sprintf("%q %.200q", out.Bytes, reply)))
	}

	stream, err := rpcool.NewStreamMethod[bare.Message, bare.Message](pb.TestService_StreamingOutputCall_FullMethodName).Open(ctx, conn.Native())
	require.NoError(t, err)
	require.NoError(t, stream.Send(&bare.Message{Bytes: []byte("\x12\x02\x08\x02")}))
	require.NoError(t, stream.CloseSend())
	frame, err := stream.Recv()
	for ; err == nil; frame, err = stream.Recv() {
		lines = append(lines, frozen.Values("a stream's frame", fmt.Sprintf("%q", frame.Bytes)))
	}
	frozen.Check(t, "framing-1", append(lines, frozen.Values("its end", err, fmt.Sprintf("%q", reply)))...)
}
