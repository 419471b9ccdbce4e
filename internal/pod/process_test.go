package pod_test

import (
	"context"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	clientv3 "go.etcd.io/etcd/client/v3"

	"example.com/rpcool/daemon"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/proctest/daemonproc"
	"example.com/rpcool/orchestrator"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
)

const patience, deviceBytes = proctest.Patience, 256 << 20

var roles = proctest.Roles{
	"daemon": daemonproc.Role, "server": role(runServer), "client": role(runClient),
	"staller": role(runStaller), "mover": role(runMover), "stranger": role(runStranger),
}

// role adapts one that takes one argument.
func role(run func(context.Context, string) error) func(context.Context, []string) error {
	return func(ctx context.Context, args []string) error { return run(ctx, args[0]) }
}

func TestMain(m *testing.M) {
	proctest.Main(roles)
	m.Run()
}

func must[T any](v T, err error) T { return proctest.Must(v, err) }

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

type process struct{ *proctest.Process }

func (p *process) line() string { return p.Line() }
func (p *process) stop()        { p.Stop() }

func (p *process) ready() *process {
	p.Expect("ready")
	return p
}

// kill takes no notice of a process that has ended, as one does when its host is cut off.
func (p *process) kill() {
	p.Signal(syscall.SIGKILL)
	_ = p.Wait()
}

// lastWords waits for the process to end by itself, and returns its standard error.
func (p *process) lastWords() string {
	_ = p.Wait() // they have the error
	return p.Stderr()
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
	cmd := proctest.Self(role, arg)
	cmd.Env = append(cmd.Env, "RPCOOL_SOCKET="+h.cfg.Socket)
	p := &process{must(proctest.Launch(h.t, cmd))}
	h.t.Cleanup(func() {
		if p.kill(); h.t.Failed() {
			h.t.Logf("%v on %s wrote:\n%s", p, h.cfg.HostName, p.Stderr())
		}
	})
	h.processes = append(h.processes, p)
	return p
}

func (h *host) spawnDaemon() *process {
	h.daemon = h.spawn("daemon", daemonproc.Arg(h.cfg))
	return h.daemon
}

func (h *host) start() *host {
	h.t.Helper()
	h.spawnDaemon().ready()
	return h
}

// signal reaches the daemon first, so that it sees none of the others die.
func (h *host) signal(sig syscall.Signal) {
	h.daemon.Signal(sig)
	for _, p := range h.processes {
		p.Signal(sig)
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
	dir := proctest.SocketDir(t)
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
