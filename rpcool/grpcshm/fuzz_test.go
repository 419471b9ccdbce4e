package grpcshm

import (
	"testing"

	"github.com/stretchr/testify/require"
	spb "google.golang.org/genproto/googleapis/rpc/status"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"example.com/rpcool/internal/pairs"
	"example.com/rpcool/rpcool"
)

// FuzzStatus takes a failed call's metadata from the server. Nothing in it may change the code.
func FuzzStatus(f *testing.F) {
	for _, code := range []codes.Code{codes.OK, codes.NotFound} {
		whole, err := proto.Marshal(&spb.Status{Code: int32(code), Message: "whole"})
		require.NoError(f, err)
		f.Add(uint32(codes.NotFound), "short", pairs.Append(nil, detailsKey, string(whole)))
	}
	f.Add(^uint32(0), "\xff", pairs.Append(pairs.Append(nil, messageKey, "long"), headerPrefix+"key", "a", "b"))
	f.Fuzz(func(t *testing.T, code uint32, message string, metadata []byte) {
		reply, err := pairs.Parse(string(metadata))
		if err != nil || code == 0 {
			return
		}
		st, ok := status.FromError(clientError(&rpcool.Error{Code: rpcool.Code(code), Message: message}, "/s/m", reply))
		require.True(t, ok)
		require.Equal(t, codes.Code(code), st.Code())

		header, trailer := splitReply(reply)
		delete(reply, messageKey)
		require.Len(t, reply, len(header)+len(trailer))
	})
}

// FuzzFrame requires that what a frame decodes to can be sent on, in the room that was measured for it.
func FuzzFrame(f *testing.F) {
	f.Add([]byte("\x08\x05\x12\x02no\x1a\x03\x0a\x01t"))
	f.Add([]byte("\x88\x00\x85\x00\x7b\x7c"))
	f.Fuzz(func(t *testing.T, b []byte) {
		const maxBytes = 256
		var first, second spb.Status
		if err := unmarshal(b, &first, maxBytes); len(b) > maxBytes {
			require.Equal(t, codes.ResourceExhausted, status.Code(err))
			return
		} else if err != nil {
			require.Equal(t, codes.Internal, status.Code(err))
			return
		}
		frame, err := frameOf(&first, 2*maxBytes)
		require.NoError(t, err)
		defer frame.Release()
		require.NoError(t, unmarshal(frame.Bytes, &second, 2*maxBytes))
		clear(frame.Bytes)
		require.True(t, proto.Equal(&first, &second))
	})
}
