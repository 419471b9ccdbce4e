package grpcshm_test

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	pb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"example.com/rpcool/rpcool"
)

func quoted(md metadata.MD) string {
	if md == nil {
		return "nil"
	}
	return strings.TrimPrefix(fmt.Sprintf("%q", map[string][]string(md)), "map")
}

const grpcType = `"content-type":["application/grpc"]`

// sayIncoming leaves out what names the implementation.
func sayIncoming(ctx context.Context, _ string) error {
	md, _ := metadata.FromIncomingContext(ctx)
	named := len(md[":authority"]) == 1 && len(md["user-agent"]) == 1 && md["user-agent"][0] != "forged"
	delete(md, ":authority")
	delete(md, "user-agent")
	delete(md, "grpc-accept-encoding")
	say(named, quoted(md))
	return nil
}

// token is credentials.
type token struct {
	err    error
	secure bool
}

func (t token) RequireTransportSecurity() bool { return t.secure }

func (t token) GetRequestMetadata(ctx context.Context, uri ...string) (map[string]string, error) {
	info, _ := credentials.RequestInfoFromContext(ctx)
	return map[string]string{"Token": text(strings.HasPrefix(info.Method, "/grpc.testing."), strings.HasSuffix(uri[0], "/grpc.testing.TestService"))}, t.err
}

var metadataScenarios = []scenario{
	{name: "request-metadata", server: func(h *host) { h.first = sayIncoming }, client: bothKinds(func(r *trial, call exchange) {
		ctx := metadata.NewOutgoingContext(r.ctx, metadata.MD{
			"a": {"1", "", "2, 3"}, "b-bin": {"\x00\xff\n", ""}, "none": {},
			"content-type": {"text/html"}, "user-agent": {"forged"}, ":path": {"/x"}, "grpc-status": {"5"}, "grpc-timeout": {"1n"}, "te": {"x"},
		})
		r.see("<nil>", call(metadata.AppendToOutgoingContext(ctx, "A", "4"), 0, 0))
		r.hear(`true ["a":["1" "" "2, 3" "4"] "b-bin":["\x00\xff\n" ""] ` + grpcType + `]`)
		for _, md := range []metadata.MD{{"": {"x"}}, {"a b": {"x"}}, {"é": {"x"}}, {"a": {"x\n"}}, {"a": {"é"}}} {
			err := call(metadata.NewOutgoingContext(r.ctx, md), 0, 0)
			r.see("Internal", code(err))
			r.note(err)
		}
		r.see("<nil>", call(r.ctx, 0, 0))
		r.hear(`true [` + grpcType + `]`)
	})},
	{name: "reply-metadata", server: func(h *host) {
		h.first = func(ctx context.Context, which string) error {
			if strings.Contains(which, "set") {
				must(0, grpc.SetHeader(ctx, metadata.MD{"h": {"1"}, "h-bin": {"\x00\xff"}, "grpc-status": {"5"}, "content-type": {"text/html"}}))
				must(0, grpc.SetHeader(ctx, metadata.Pairs("h", "2")))
			}
			if strings.Contains(which, "send") {
				must(0, grpc.SendHeader(ctx, nil))
				say(grpc.SendHeader(ctx, nil))
				say(grpc.SetHeader(ctx, metadata.Pairs("h", "late")))
			}
			if strings.Contains(which, "trail") {
				must(0, grpc.SetTrailer(ctx, metadata.MD{"h": {"3"}, "t-bin": {"\n"}, "grpc-message": {"forged"}, ":h": {"forged"}}))
				must(0, grpc.SetTrailer(ctx, metadata.Pairs("h", "4")))
			}
			if strings.Contains(which, "fail") {
				return status.Error(codes.NotFound, "gone")
			}
			return nil
		}
	}, client: bothKinds(func(r *trial, call exchange) {
		const bare, set, trailed = `[` + grpcType + `]`, `[` + grpcType + ` "h":["1" "2"] "h-bin":["\x00\xff"]]`, `"h":["3" "4"] "t-bin":["\n"]]`
		const gone = " NotFound desc = gone"
		for _, c := range [][2]string{
			{"plain", bare + " [] <nil>"},
			{"set trail", set + " [" + trailed + " <nil>"},
			{"set send", set + " [] <nil>"},
			{"set trail fail", set + " [" + trailed + gone},
			{"send fail", bare + " []" + gone},
			{"trail fail", "nil [" + grpcType + " " + trailed + gone}, // trailers only
			{"fail", "nil " + bare + gone},
		} {
			header, trailer := metadata.Pairs("stale", ""), metadata.Pairs("stale", "")
			err := call(r.with(c[0]), 0, 0, grpc.Header(&header), grpc.Trailer(&trailer))
			if r.see(c[1], quoted(header), quoted(trailer), err); strings.Contains(c[0], "send") {
				r.hear("Internal desc = transport: SendHeader called multiple times", "Internal desc = transport: SendHeader called multiple times")
			}
		}
	})},
	{name: "header-timing", server: func(h *host) {
		h.duplex = func(s pb.TestService_FullDuplexCallServer, which string) error {
			if which == "silent" {
				return nil
			}
			say(s.SetHeader(metadata.MD{"A": {"x"}}))
			say(s.SendHeader(metadata.MD{"a": {"\n"}}))
			s.SetTrailer(metadata.Pairs("t", "1"))
			if must(0, s.SetHeader(metadata.Pairs("h", "1"))); which == "explicit" {
				must(0, s.SendHeader(metadata.Pairs("h", "2")))
			} else {
				must(0, s.Send(&duplexResponse{}))
			}
			<-h.proceed
			say(code(s.SetHeader(metadata.Pairs("h", "late"))), s.SetHeader(nil))
			return nil
		}
	}, client: func(r *trial) {
		for _, c := range [][3]string{{"explicit", `["1" "2"]`, "[]"}, {"implicit", `["1"]`, "[0]"}} {
			s := must(r.FullDuplexCall(r.with(c[0])))
			r.see(`[`+grpcType+` "h":`+c[1]+`] []`, quoted(must(s.Header())), quoted(s.Trailer()))
			r.hear(`Internal desc = header key "A" contains illegal characters not in [0-9a-z-_.]`,
				`Internal desc = header key "a" contains value with non-printable ASCII characters`)
			r.order("proceed")
			r.hear("Internal <nil>")
			sizes, err := drain(s)
			r.see(c[2]+` EOF ["t":["1"]] true`, sizes, err, quoted(s.Trailer()), must(s.Header()) != nil)
		}
		s := must(r.FullDuplexCall(r.with("silent")))
		r.see("nil EOF ["+grpcType+"]", quoted(must(s.Header())), failure(s.Recv()), quoted(s.Trailer()))
	}},
	{name: "large-metadata", server: func(h *host) {
		h.first = func(ctx context.Context, which string) error {
			if which == "header" { // and carries on, whatever that returns
				_ = grpc.SendHeader(ctx, metadata.Pairs("h", strings.Repeat("x", 1<<20)))
				return nil
			}
			return grpc.SetTrailer(ctx, metadata.MD{"t": metadata.ValueFromIncomingContext(ctx, "t")})
		}
	}, client: bothKinds(func(r *trial, call exchange) {
		var trailer metadata.MD
		r.see("<nil>", call(metadata.AppendToOutgoingContext(r.ctx, "t", strings.Repeat("x", 200_000)), 0, 0, grpc.Trailer(&trailer)))
		r.see("200000", len(strings.Join(trailer["t"], "")))
		r.differs("OK", "ResourceExhausted", code(call(metadata.AppendToOutgoingContext(r.ctx, "u", strings.Repeat("x", 1<<20)), 0, 0)))
		r.differs("OK", "ResourceExhausted", code(call(r.with("header"), 0, 0)))
	})},
	{name: "credentials", server: func(h *host) { h.first = sayIncoming }, client: bothKinds(func(r *trial, call exchange) {
		r.see("<nil>", call(r.ctx, 0, 0, grpc.PerRPCCredentials(token{})))
		r.hear(`true [` + grpcType + ` "token":["true true"]]`)
		r.see("Internal desc = transport: per-RPC creds failed due to error: expired", call(r.ctx, 0, 0, grpc.PerRPCCredentials(token{err: errors.New("expired")})))
		r.see("PermissionDenied", code(call(r.ctx, 0, 0, grpc.PerRPCCredentials(token{err: status.Error(codes.PermissionDenied, "")}))))
		r.see("Internal", code(call(r.ctx, 0, 0, grpc.PerRPCCredentials(token{err: status.Error(codes.NotFound, "")}))))
		err := call(r.ctx, 0, 0, grpc.PerRPCCredentials(token{secure: true}))
		if r.transport == rpcool.SharedMemory {
			r.differs("", "<nil>", err)
			r.line()
		} else {
			r.differs("Unauthenticated", "Unauthenticated", code(err))
		}
	})},
	{name: "call-options", server: func(h *host) {
		h.first = func(ctx context.Context, which string) error {
			p, _ := peer.FromContext(ctx)
			method, _ := grpc.Method(ctx)
			if say(method, p.Addr != nil, p.LocalAddr != nil); which == "fail" {
				return status.Error(codes.NotFound, "gone")
			}
			return nil
		}
	}, client: bothKinds(func(r *trial, call exchange) {
		for _, c := range [][2]string{{"succeed", "OK"}, {"fail", "NotFound"}} {
			var p peer.Peer
			var finished []string
			onFinish := grpc.OnFinish(func(err error) { finished = append(finished, text(code(err), p.Addr != nil)) })
			err := call(r.with(c[0]), 0, 0, onFinish, grpc.Peer(&p), onFinish, grpc.CallContentSubtype("PROTO"), grpc.UseCompressor("identity"))
			r.see(fmt.Sprintf("%s [%[1]s true %[1]s true]", c[1]), code(err), finished)
			r.differs("unix", "rpcool", p.Addr.Network())
			r.note(r.line())
		}
		r.differs("Internal", "Unimplemented", code(call(r.ctx, 0, 0, grpc.CallContentSubtype("json"))))
		r.see("<nil>", call(r.ctx, 0, 0, grpc.CallContentSubtype("json"), grpc.CallContentSubtype("")))
		r.note(r.line())
	})},
}
