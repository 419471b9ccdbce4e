package rpcool_test

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/proctest/daemonproc"
	"example.com/rpcool/rpcool"
)

const (
	channel = "test/service"
	// patience bounds every wait, so it only matters when a test fails.
	patience = 20 * time.Second
)

var roles = proctest.Roles{
	"server":      runServer,
	"daemon":      runDaemon,
	"blocker":     runBlocker,
	"waiter":      runWaiter,
	"churner":     runChurner,
	"caller":      runCaller,
	"squatter":    runSquatter,
	"stranger":    runStranger,
	"hog":         runHog,
	"mapper":      runMapper,
	"poolserver":  runPoolServer,
	"sealserver":  runSealServer,
	"confined":    runConfined,
	"streamer":    runStreamer,
	"pagedcaller": runPagedCaller,
	"holder":      runHolder,
	"host":        daemonproc.Role,
	"pageserver":  runPageServer,
}

func TestMain(m *testing.M) {
	proctest.Main(roles)
	m.Run()
}

type process struct {
	t *testing.T
	*proctest.Process
}

func (p *process) expect(line string) { p.t.Helper(); p.Expect(line) }
func (p *process) pid() int           { return p.Pid() }
func (p *process) stop()              { p.t.Helper(); p.Stop() }
func (p *process) kill()              { p.t.Helper(); p.Kill() }

func spawn(t *testing.T, role string, args ...string) *process {
	t.Helper()
	cmd := proctest.Self(role, args...)
	if socket := os.Getenv(serverSocketVariable); socket != "" && strings.HasSuffix(role, "server") {
		cmd.Env = append(cmd.Env, "RPCOOL_SOCKET="+socket)
	}
	return &process{t, proctest.Start(t, cmd)}
}

// startServer runs the test service with the flags of runServer.
func startServer(t *testing.T, flags ...string) *process {
	t.Helper()
	p := spawn(t, "server", flags...)
	p.expect("ready")
	return p
}

// connect starts a daemon and a server, and dials it.
func connect(t *testing.T, flags ...string) (*process, *rpcool.Conn) {
	t.Helper()
	startHosts(t)
	return startServer(t, flags...), dial(t)
}

// atEachLevel runs test against an Isolated server and a Trusted one.
func atEachLevel(t *testing.T, test func(*testing.T, *process, *rpcool.Conn), flags ...string) {
	startHosts(t)
	for _, level := range []rpcool.Isolation{rpcool.Isolated, rpcool.Trusted} {
		t.Run(level.String(), func(t *testing.T) {
			server := startServer(t, append(flags, fmt.Sprint("-trusted=", level == rpcool.Trusted))...)
			test(t, server, dial(t))
		})
	}
}

func dial(t *testing.T) *rpcool.Conn {
	t.Helper()
	conn, err := rpcool.Dial(bounded(t), channel)
	require.NoError(t, err)
	closeAtEnd(t, conn)
	return conn
}

var closeAtEnd, within = proctest.CloseAtEnd, proctest.Within

func newBuffer(t *testing.T, conn *rpcool.Conn) *rpcool.Buffer {
	t.Helper()
	buf, err := conn.NewBuffer(64 << 10)
	require.NoError(t, err)
	return buf
}

func bounded(t *testing.T) context.Context { return within(t, patience) }

func must[T any](v T, err error) T { return proctest.Must(v, err) }

// failure keeps only the error of a call.
func failure[T any](_ T, err error) error { return err }

// background runs f, and returns a function that waits for its error.
func background(f func() error) (wait func() error) {
	done := make(chan error, 1)
	go func() { done <- f() }()
	return func() error { return <-done }
}

// requireServing checks that the connection still gives right answers.
func requireServing(t *testing.T, conn *rpcool.Conn) {
	t.Helper()
	out, err := sum.Invoke(bounded(t), conn, list(3))
	require.NoError(t, err)
	require.EqualValues(t, 6, *out)
}
