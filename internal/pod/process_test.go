package pod_test

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	clientv3 "go.etcd.io/etcd/client/v3"

	"example.com/rpcool/daemon"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/orchestrator"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
)

const (
	roleVariable = "RPCOOL_TEST_ROLE"
	// patience bounds every wait, so it only matters when a test fails.
	patience    = 2 * time.Minute
	deviceBytes = 256 << 20
)

// roles are the programs that the test binary can be. Their context ends with their input.
var roles = map[string]func(ctx context.Context, arg string) error{
	"daemon": runDaemon, "server": runServer, "client": runClient, "staller": runStaller, "mover": runMover, "stranger": runStranger,
}

func TestMain(m *testing.M) {
	role := os.Getenv(roleVariable)
	if role == "" {
		os.Exit(m.Run())
	}
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		cancel()
	}()
	if err := roles[role](ctx, os.Args[1]); err != nil {
		fmt.Println("failed:", err)
		os.Exit(1)
	}
}

func runDaemon(ctx context.Context, arg string) error {
	var cfg daemon.Config
	if err := json.Unmarshal([]byte(arg), &cfg); err != nil {
		return err
	}
	cfg.Log = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn})).With("on", cfg.HostName)
	d, err := daemon.Start(ctx, cfg)
	if err != nil {
		return err
	}
	fmt.Println("ready")
	select {
	case <-ctx.Done():
	case <-d.Done():
	}
	return d.Close()
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func failure[T any](_ T, err error) error { return err }

func bounded(t *testing.T) context.Context { return within(t, patience) }

func within(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), d)
	t.Cleanup(cancel)
	return ctx
}

func eventually(t *testing.T, check func(*assert.CollectT)) {
	t.Helper()
	require.EventuallyWithT(t, check, patience, 20*time.Millisecond)
}

type process struct {
	t      *testing.T
	cmd    *exec.Cmd
	stdin  io.Closer
	stdout *bufio.Scanner
}

// line returns the next line of output.
func (p *process) line() string {
	defer time.AfterFunc(patience, func() { p.signal(syscall.SIGQUIT) }).Stop()
	p.stdout.Scan()
	return p.stdout.Text()
}

func (p *process) ready() *process {
	p.t.Helper()
	require.Equal(p.t, "ready", p.line())
	return p
}

func (p *process) signal(sig syscall.Signal) { _ = p.cmd.Process.Signal(sig) } // it may have ended

func (p *process) kill() {
	p.signal(syscall.SIGKILL)
	_ = p.cmd.Wait() // likewise
}

func (p *process) stop() {
	p.t.Helper()
	require.NoError(p.t, p.stdin.Close())
	require.NoError(p.t, p.cmd.Wait())
}

// host is a daemon, and the processes that use it.
type host struct {
	t         *testing.T
	cfg       daemon.Config
	daemon    *process
	processes []*process
	pools     []*pm.Pool
}

func (h *host) spawn(role, arg string) *process {
	p := &process{t: h.t, cmd: exec.Command(must(os.Executable()), arg)}
	p.cmd.Env = append(os.Environ(), roleVariable+"="+role, "RPCOOL_SOCKET="+h.cfg.Socket, "GORACE=atexit_sleep_ms=0 halt_on_error=1")
	p.cmd.Stderr, p.stdin, p.stdout = h.t.Output(), must(p.cmd.StdinPipe()), bufio.NewScanner(must(p.cmd.StdoutPipe()))
	require.NoError(h.t, p.cmd.Start())
	h.t.Cleanup(p.kill)
	h.processes = append(h.processes, p)
	return p
}

func (h *host) spawnDaemon() *process {
	h.daemon = h.spawn("daemon", string(must(json.Marshal(h.cfg)))) //nolint:staticcheck // it has no TLS
	return h.daemon
}

func (h *host) start() *host {
	h.t.Helper()
	h.spawnDaemon().ready()
	return h
}

// signal reaches the daemon first, so that it sees none of the others die.
func (h *host) signal(sig syscall.Signal) {
	h.daemon.signal(sig)
	for _, p := range h.processes {
		p.signal(sig)
	}
}

func (h *host) powerOff() {
	h.signal(syscall.SIGSTOP)
	for _, p := range h.processes {
		p.kill()
	}
}

func (h *host) ask(request func(context.Context, *control.Session) error) error {
	ctx := bounded(h.t)
	s := must(control.Open(ctx, h.cfg.Socket))
	defer func() { require.NoError(h.t, s.Close()) }()
	return request(ctx, s)
}

func (h *host) status() (st *control.Status) {
	require.NoError(h.t, h.ask(func(ctx context.Context, s *control.Session) (err error) {
		st, err = s.Status(ctx)
		return err
	}))
	return st
}

// states returns each host's, by label.
func (h *host) states() map[string]string {
	states := map[string]string{}
	require.NoError(h.t, h.ask(func(ctx context.Context, s *control.Session) error {
		hosts, err := s.Hosts(ctx)
		for _, other := range hosts {
			states[other.Label] = other.State
		}
		return err
	}))
	return states
}

func (h *host) awaitState(label, want string) {
	h.t.Helper()
	eventually(h.t, func(c *assert.CollectT) { assert.Equal(c, want, h.states()[label]) })
}

func (h *host) evict(label string) error {
	return h.ask(func(ctx context.Context, s *control.Session) error {
		return s.DropHost(ctx, control.OpEvictHost, label)
	})
}

func (h *host) dial(name string, opts ...rpcool.DialOption) (*rpcool.Conn, error) {
	conn, err := rpcool.Dial(bounded(h.t), name, append(opts, rpcool.WithSocket(h.cfg.Socket))...)
	if err == nil {
		h.t.Cleanup(func() { require.NoError(h.t, conn.Close()) })
	}
	return conn, err
}

func (h *host) open(name string, opts ...pm.Option) (*pm.Pool, error) {
	pool, err := pm.Open(bounded(h.t), name, append(opts, pm.WithSocket(h.cfg.Socket))...)
	if err == nil {
		h.pools = append(h.pools, pool)
		h.t.Cleanup(h.closePools)
	}
	return pool, err
}

func (h *host) closePools() {
	for _, pool := range h.pools {
		require.NoError(h.t, pool.Close())
	}
}

// rack is an etcd and a device.
type rack struct {
	t                     *testing.T
	dir, device, endpoint string
	etcd                  *clientv3.Client
	lease                 time.Duration
}

func newBareRack(t *testing.T) *rack {
	dir := must(os.MkdirTemp("", "rpcool")) // t.TempDir can be too long for a socket
	t.Cleanup(func() { require.NoError(t, os.RemoveAll(dir)) })
	return &rack{t: t, dir: dir, lease: 2 * time.Second}
}

func (r *rack) startEtcd() (socket string) {
	etcd := must(orchestrator.Embed(bounded(r.t), filepath.Join(r.dir, "etcd")))
	r.t.Cleanup(func() { require.NoError(r.t, etcd.Close()) })
	socket = filepath.Join(r.dir, "etcd", "etcd.sock")
	r.etcd, r.endpoint = etcd.Client(), "unix://"+socket
	return socket
}

// newRack has a file for a device.
func newRack(t *testing.T) *rack {
	r := newBareRack(t)
	r.startEtcd()
	r.device = r.newDevice("device")
	return r
}

func (r *rack) newDevice(name string) string {
	path := filepath.Join(r.dir, name)
	require.NoError(r.t, os.WriteFile(path, nil, 0o600))
	require.NoError(r.t, os.Truncate(path, deviceBytes))
	return path
}

func (r *rack) host(label string) *host {
	return &host{t: r.t, cfg: daemon.Config{
		Data: filepath.Join(r.dir, label), Socket: filepath.Join(r.dir, label+".sock"), HostName: label, Lease: r.lease,
		Etcd: daemon.Etcd{Endpoints: []string{r.endpoint}}, Pod: daemon.Pod{Name: "rack", Device: r.device},
	}}
}
