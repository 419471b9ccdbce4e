package grpcshm_test

import (
	"context"
	"sync"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
)

// holding has the case "hold" wait for an order, or for its context.
func holding(h *host) {
	h.first = func(ctx context.Context, which string) error {
		if which != "hold" {
			return nil
		}
		say("holding")
		select {
		case <-h.proceed:
			return nil
		case <-ctx.Done():
			say("ended")
			return ctx.Err()
		}
	}
}

// hold starts a call of each kind, and returns a function that waits for their codes.
func (r *trial) hold() (wait func() string) {
	unary := background(func() error { return r.unary(r.with("hold"), 1, 1) })
	streamed := background(func() error { return r.streamed(r.with("hold"), 1, 1) })
	r.hear("holding", "holding")
	return func() string { return text(code(unary()), code(streamed())) }
}

// awaitRefusal returns once the client knows that its server has gone, or is going.
func (r *trial) awaitRefusal() {
	require.Eventually(r, func() bool { return code(r.unary(r.ctx, 0, 0)) == codes.Unavailable }, patience, time.Millisecond)
	r.see("Unavailable Unavailable", code(r.unary(r.ctx, 0, 0)), code(r.streamed(r.ctx, 0, 0)))
}

func (r *trial) within(d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(r.with("hold"), d)
	r.Cleanup(cancel)
	return ctx
}

var lifeScenarios = []scenario{
	{name: "deadlines", server: func(h *host) {
		h.first = func(ctx context.Context, which string) error {
			deadline, has := ctx.Deadline()
			if say(has, has && time.Until(deadline) < time.Second); which == "hold" {
				<-ctx.Done() // gRPC's may be cancelled by the client first
				say(time.Until(deadline) < 50*time.Millisecond)
			}
			return ctx.Err()
		}
	}, client: bothKinds(func(r *trial, call exchange) {
		r.see("<nil> <nil>", call(context.Background(), 0, 0), call(r.ctx, 0, 0))
		r.hear("false false", "true false")
		r.see("DeadlineExceeded desc = context deadline exceeded", call(r.within(-1), 0, 0))
		r.see("DeadlineExceeded", code(call(r.within(200*time.Millisecond), 0, 0)))
		r.hear("true true", "true")
	})},
	{name: "cancellation", server: holding, client: bothKinds(func(r *trial, call exchange) {
		ctx, cancel := context.WithCancel(r.with("hold"))
		var header, trailer metadata.MD
		called := background(func() error { return call(ctx, 0, 0, grpc.Header(&header), grpc.Trailer(&trailer)) })
		r.hear("holding")
		cancel()
		r.see("Canceled desc = context canceled", called())
		r.see("nil []", quoted(header), quoted(trailer))
		r.hear("ended")
		r.see("Canceled desc = context canceled <nil>", call(ctx, 0, 0), call(r.ctx, 1, 1))
	})},
	{name: "lasting-contexts", server: func(h *host) {
		late := func(ctx context.Context) {
			<-h.proceed
			<-ctx.Done()
			_, hasDeadline := ctx.Deadline()
			_, hasPeer := peer.FromContext(ctx)
			md := metadata.Pairs("a", "b")
			say(ctx.Err(), which(ctx), hasDeadline, hasPeer, code(grpc.SetHeader(ctx, md)), grpc.SendHeader(ctx, md) != nil, code(grpc.SetTrailer(ctx, md)))
		}
		h.unaryInterceptors = append(h.unaryInterceptors, func(ctx context.Context, in any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
			go late(ctx) // which is the first to use it
			return next(ctx, in)
		})
		h.streamInterceptors = append(h.streamInterceptors, func(impl any, s grpc.ServerStream, _ *grpc.StreamServerInfo, next grpc.StreamHandler) error {
			go func() {
				late(s.Context())
				say(s.SendMsg(new(duplexResponse)) != nil, s.RecvMsg(new(duplexRequest)) != nil)
			}()
			return next(impl, s)
		})
	}, client: func(r *trial) {
		for _, call := range []exchange{r.unary, r.streamed} {
			r.see("<nil>", call(r.with("mine"), 0, 0))
			r.order("proceed")
			r.hear("context canceled mine true true Internal true Internal")
		}
		r.hear("true true")
	}},
	{name: "graceful-stop", server: holding, client: func(r *trial) {
		held := r.hold()
		r.order("GracefulStop")
		r.awaitRefusal()
		waiting := background(func() error { return r.unary(r.ctx, 1, 1, grpc.WaitForReady(true)) })
		r.see("0", len(r.server.Lines()))
		r.order("proceed\nproceed")
		r.see("OK OK", held())
		r.hear("served <nil>")
		r.start()
		r.see("<nil>", waiting())
	}},
	{name: "rolling-restart", server: holding, client: func(r *trial) {
		held := r.hold()
		r.order("GracefulStop")
		r.awaitRefusal()
		waiting := background(func() error { return r.streamed(r.ctx, 1, 1, grpc.WaitForReady(true)) })
		old := *r
		r.start()
		r.see("<nil>", waiting())
		r.see("<nil> <nil>", r.unary(r.ctx, 1, 1), r.streamed(r.ctx, 1, 1))
		old.order("proceed\nproceed")
		r.see("OK OK served <nil>", held(), old.line())
	}},
	{name: "stop", server: holding, client: func(r *trial) {
		held := r.hold()
		r.order("Stop")
		r.see("Unavailable Unavailable", held())
		require.ElementsMatch(r, []string{"ended", "ended", "served <nil>"}, []string{r.line(), r.line(), r.line()})
		r.awaitRefusal()
	}},
	{name: "death-and-restart", server: holding, client: func(r *trial) {
		for range 2 {
			held := r.hold()
			r.kill()
			r.see("Unavailable Unavailable", held())
			r.awaitRefusal()
			waits := grpc.WaitForReady(true)
			r.see("DeadlineExceeded DeadlineExceeded",
				code(r.unary(r.within(10*time.Millisecond), 0, 0, waits)), code(r.streamed(r.within(10*time.Millisecond), 0, 0, waits)))
			unary := background(func() error { return r.unary(r.ctx, 1, 1, waits) })
			streamed := background(func() error { return r.streamed(r.ctx, 1, 1, waits) })
			r.start()
			r.see("<nil> <nil>", unary(), streamed())
			r.see("<nil> <nil>", r.unary(r.ctx, 1, 1), r.streamed(r.ctx, 1, 1))
		}
		r.kill()
		r.awaitRefusal()
		waiting := background(func() error { return r.unary(r.ctx, 0, 0, grpc.WaitForReady(true)) })
		r.see("<nil> Canceled", r.conn.Close(), code(waiting()))
	}},
	{name: "close", server: holding, client: func(r *trial) {
		finished := make(chan error, 1)
		forgotten := must(r.FullDuplexCall(r.ctx, grpc.OnFinish(func(err error) { finished <- err })))
		held := r.hold()
		r.see("<nil> Canceled Canceled", r.conn.Close(), held())
		r.hear("ended", "ended")
		<-forgotten.Context().Done()
		r.see("Canceled", code(<-finished))
		r.see("Canceled desc = grpc: the client connection is closing", r.unary(r.ctx, 0, 0))
		r.see("Canceled desc = grpc: the client connection is closing", r.streamed(r.ctx, 0, 0))
	}},
	{name: "close-races-calls", client: func(r *trial) {
		for round := range 10 {
			r.dial(clientOptions{})
			r.see("<nil>", r.unary(r.ctx, 0, 0))
			var wg sync.WaitGroup
			ends := make([]error, 6)
			for i := range ends {
				wg.Go(func() {
					for ends[i] == nil {
						ends[i] = []exchange{r.unary, r.streamed}[i%2](r.ctx, int32(i*20_000), int32(i*30_000))
					}
				})
			}
			time.Sleep(time.Duration(round) * 300 * time.Microsecond)
			r.see("<nil>", r.conn.Close())
			wg.Wait()
			for _, err := range ends {
				if r.transport != 0 || code(err) != codes.Unavailable { // gRPC's own code depends on the moment
					require.Equal(r, codes.Canceled, code(err), err)
				}
			}
		}
	}},
}
