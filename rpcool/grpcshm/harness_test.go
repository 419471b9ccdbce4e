package grpcshm_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"
	pb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/stats"

	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/twohosts"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/grpcshm"
)

// patience bounds every wait, so it only matters when a test fails.
const patience = 20 * time.Second

// scenario is a server, in a process of its own, and a client. Neither knows what carries its calls.
type scenario struct {
	name   string
	server func(*host) // or nil
	client func(*trial)
}

var scenarios = slices.Concat(interopScenarios, messageScenarios, metadataScenarios, statusScenarios, observerScenarios, lifeScenarios)

// TestSameOutcomesAsGRPC requires each scenario to see on grpcshm what it sees on gRPC.
func TestSameOutcomesAsGRPC(t *testing.T) {
	dir := proctest.SocketDir(t)
	hosts := must(twohosts.Start(t.Context(), dir, net.IPv4(127, 0, 0, 1), nil))
	t.Cleanup(func() { require.NoError(t, hosts.Close()) })
	for _, s := range scenarios {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			var want []string
			for _, way := range []way{
				{"gRPC", 0, filepath.Join(dir, s.name), filepath.Join(dir, s.name)},
				{"memory", rpcool.SharedMemory, hosts.Server.Socket, hosts.Server.Socket},
				{"TCP", rpcool.TCP, hosts.Server.Socket, hosts.Client.Socket},
			} {
				if way.transport == 0 && testing.Short() { // the race detector's pass is for our code
					continue
				}
				t.Run(way.name, func(t *testing.T) {
					ctx, cancel := context.WithTimeout(t.Context(), patience)
					defer cancel()
					r := &trial{T: t, way: way, ctx: ctx, scenario: s.name}
					r.start()
					r.dial(clientOptions{})
					if s.client(r); way.transport == 0 {
						want = r.seen
					} else if want != nil {
						assert.Equal(t, want, r.seen)
					}
					require.NotEmpty(t, r.seen)
				})
			}
		})
	}
}

func TestMain(m *testing.M) {
	proctest.Main(proctest.Roles{"server": func(_ context.Context, args []string) error {
		serve(scenarios[slices.IndexFunc(scenarios, func(s scenario) bool { return s.name == args[0] })], args[1], args[2])
		return goleak.Find()
	}})
	goleak.VerifyTestMain(m)
}

// way is what carries a trial's calls: gRPC itself if there is no transport.
type way struct {
	name                       string
	transport                  rpcool.Transport
	serverSocket, clientSocket string
}

func (r *trial) channel() string {
	if r.transport == 0 {
		return ""
	}
	return r.scenario + "/" + r.name
}

// server is what the two kinds have in common.
type server interface {
	reflection.GRPCServer
	Stop()
	GracefulStop()
}

// host is a scenario's server. It says what it sees, in lines of output.
type host struct {
	service
	unaryInterceptors    []grpc.UnaryServerInterceptor
	streamInterceptors   []grpc.StreamServerInterceptor
	stats                stats.Handler
	recvBytes, sendBytes int
	register             func(server)
	proceed              chan struct{} // has a token for each such order
}

func say(values ...any) { fmt.Print(text(values...) + "\n") }

func (h *host) listen(socket, channel string) (_ server, run func() error) {
	if channel == "" {
		opts := []grpc.ServerOption{grpc.ChainUnaryInterceptor(h.unaryInterceptors...), grpc.ChainStreamInterceptor(h.streamInterceptors...)}
		if h.stats != nil {
			opts = append(opts, grpc.StatsHandler(h.stats))
		}
		if h.recvBytes > 0 {
			opts = append(opts, grpc.MaxRecvMsgSize(h.recvBytes), grpc.MaxSendMsgSize(h.sendBytes))
		}
		_ = os.Remove(socket) // a killed server's
		s, l := grpc.NewServer(opts...), must(net.Listen("unix", socket))
		return s, func() error { return s.Serve(l) }
	}
	opts := []grpcshm.ServerOption{
		grpcshm.ChainUnaryInterceptor(h.unaryInterceptors...), grpcshm.ChainStreamInterceptor(h.streamInterceptors...),
		grpcshm.ListenOptions(rpcool.WithSocket(socket)),
	}
	if h.stats != nil {
		opts = append(opts, grpcshm.StatsHandler(h.stats))
	}
	if h.recvBytes > 0 {
		opts = append(opts, grpcshm.MaxRecvMsgSize(h.recvBytes), grpcshm.MaxSendMsgSize(h.sendBytes))
	}
	s := must(grpcshm.Listen(context.Background(), channel, opts...))
	return s, func() error { return s.Serve(context.Background()) }
}

// serve takes orders until its input ends.
func serve(s scenario, socket, channel string) {
	h := &host{register: func(server) {}, proceed: make(chan struct{}, 16)}
	if s.server != nil {
		s.server(h)
	}
	srv, run := h.listen(socket, channel)
	pb.RegisterTestServiceServer(srv, &h.service)
	h.register(srv)
	go func() { say("served", run()) }()
	say("ready")
	for order := range proctest.Orders() {
		switch order {
		case "proceed":
			h.proceed <- struct{}{}
		case "Stop":
			srv.Stop()
		case "GracefulStop":
			go srv.GracefulStop()
		}
	}
	srv.Stop()
}

// trial is one run of a scenario's client.
type trial struct {
	*testing.T
	way
	pb.TestServiceClient
	scenario string
	ctx      context.Context
	conn     interface {
		grpc.ClientConnInterface
		io.Closer
	}
	server *proctest.Process
	seen   []string
}

// start runs a server, which must end cleanly, and with no goroutine left, unless it is killed.
func (r *trial) start() {
	r.server = proctest.Spawn(r, "server", r.scenario, r.serverSocket, r.channel()).Expect("ready")
}

func (r *trial) kill()             { r.server.Kill() }
func (r *trial) order(what string) { r.server.Send(what) }
func (r *trial) line() string      { return r.server.Line() }

type clientOptions struct {
	unary    []grpc.UnaryClientInterceptor
	stream   []grpc.StreamClientInterceptor
	stats    stats.Handler
	defaults []grpc.CallOption
}

// dial gives the trial another connection.
func (r *trial) dial(o clientOptions) {
	if r.transport == 0 {
		opts := []grpc.DialOption{
			grpc.WithChainUnaryInterceptor(o.unary...), grpc.WithChainStreamInterceptor(o.stream...), grpc.WithDefaultCallOptions(o.defaults...),
			grpc.WithTransportCredentials(insecure.NewCredentials()),
			grpc.WithConnectParams(grpc.ConnectParams{Backoff: backoff.Config{BaseDelay: 10 * time.Millisecond, MaxDelay: 10 * time.Millisecond}, MinConnectTimeout: patience}),
		}
		if o.stats != nil {
			opts = append(opts, grpc.WithStatsHandler(o.stats))
		}
		r.conn = must(grpc.NewClient("unix://"+r.clientSocket, opts...))
	} else {
		opts := []grpcshm.DialOption{
			grpcshm.WithChainUnaryInterceptor(o.unary...), grpcshm.WithChainStreamInterceptor(o.stream...), grpcshm.WithDefaultCallOptions(o.defaults...),
			grpcshm.WithDialOptions(rpcool.WithSocket(r.clientSocket), rpcool.WithTransport(r.transport), rpcool.WaitForServer()),
		}
		if o.stats != nil {
			opts = append(opts, grpcshm.WithStatsHandler(o.stats))
		}
		r.conn = must(grpcshm.Dial(r.ctx, r.channel(), opts...))
	}
	conn := r.conn
	r.Cleanup(func() { _ = conn.Close() }) // gRPC's fails the second time
	r.TestServiceClient = pb.NewTestServiceClient(conn)
}

// note records what must be the same on gRPC.
func (r *trial) note(values ...any) { r.seen = append(r.seen, text(values...)) }

// see is note for what is known beforehand.
func (r *trial) see(want string, values ...any) {
	r.Helper()
	r.note(values...)
	assert.Equal(r, want, text(values...))
}

// hear is see for the server's next lines.
func (r *trial) hear(lines ...string) {
	r.Helper()
	for _, want := range lines {
		r.see(want, r.line())
	}
}

// differs pins a difference that docs/grpc.md lists.
func (r *trial) differs(onGRPC, here string, values ...any) {
	r.Helper()
	if r.transport == 0 {
		here = onGRPC
	}
	assert.Equal(r, here, text(values...))
}

func text(values ...any) string {
	words := make([]string, len(values))
	for i, v := range values {
		words[i] = strings.TrimPrefix(fmt.Sprint(v), "rpc error: code = ")
	}
	return strings.Join(words, " ")
}

func must[T any](v T, err error) T { return proctest.Must(v, err) }

// failure keeps only the error of a call.
func failure[T any](_ T, err error) error { return err }

// background runs f, and returns a function that waits for its error.
func background(f func() error) (wait func() error) {
	done := make(chan error, 1)
	go func() { done <- f() }()
	return func() error { return <-done }
}
