// Package daemon is the one process on a host that makes heaps and queues,
// stores pools, decides who may dial and open, and repairs and frees what dead
// processes left. It is not on the path of a call or a transaction, but for
// the release of a confined process's seals.
//
//   - A session is one program's socket, for one Listen, one Dial or one pool.
//   - A member is a session's opening of a pool.
//   - A link is a connection as the daemon knows it.
//   - A heap is held by sessions, and its address is free when none is left.
//   - A run is one life of the daemon, and its pin a file that its sessions lock.
//   - A ticket is a grant in signed form, which its holder shows to a later run.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"os"
	"os/exec"
	"slices"
	"sync"
	"time"

	"example.com/rpcool/internal/cluster"
	"example.com/rpcool/internal/confine"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/quota"
	"example.com/rpcool/internal/store"
)

// Config says where a daemon lives.
type Config struct {
	Data   string       // the directory for its state
	Socket string       // empty for RPCOOL_SOCKET or the user's default
	Log    *slog.Logger // nil to discard

	Etcd     Etcd
	HostName string        // for people; empty for the kernel's
	Lease    time.Duration // whole seconds, from 2; 0 for the default

	// Fence is a program that is run with the name and the id of a host that has been
	// lost for FenceAfter, and exits with 0 once that host is off. It may be empty.
	Fence      string
	FenceAfter time.Duration // 0 for the default

	Pod     Pod
	Tiers   Tiers
	Network Network

	// Metrics is the address on which to serve /metrics, /healthz and /readyz, to
	// anyone; empty for none. "9464" and ":9464" are on loopback.
	Metrics string
	Version string // for the metrics; empty for the main module's

	// ProcessQuota and UserQuota bound the bytes that the heaps and pools of one
	// process, and of one user, may grow to; 0 for the defaults.
	ProcessQuota, UserQuota uint64
}

// Daemon is a running daemon.
type Daemon struct {
	cfg     Config
	log     *slog.Logger
	id      string // the host's
	key     []byte // signs tickets
	store   store.Store
	host    *cluster.Host
	pod     *seat // or nil
	monitor monitor
	tiers   tiering
	ctx     context.Context // ends at Close
	abort   context.CancelCauseFunc
	workers sync.WaitGroup
	opened  []io.Closer // closed in reverse
	close   func() error

	book                      quota.Book
	processLimits, userLimits quota.Limits
	serversBack               chan struct{} // closed once earlier runs' servers have had their chance to listen again
	reporting                 sync.Map      // a *sync.Mutex for each user, held to make and send a status or metrics

	mu       sync.Mutex
	parts    map[uint64]bool // that this run's pin lists
	runs     map[string]*keptRun
	channels map[string]*channel
	links    map[uint64]*link
	heaps    map[heapID]*heap
	borrowed map[uint64]int            // how many of those are copies, by address
	pagers   map[pagerKey]chan meeting // that wait for a client's
	lastLink uint64
	guards   map[string]*confine.Guard // by token

	pools        map[string]*pool // by key
	decisions    map[[16]byte]int // how many members may have a log that names each
	oldDecisions [][16]byte       // of earlier runs
	unrecovered  int              // pools whose logs may name those
}

// Start returns once the daemon answers on its socket. ctx bounds the start only.
func Start(ctx context.Context, cfg Config) (*Daemon, error) {
	if cfg.Socket == "" {
		cfg.Socket = control.SocketPath()
	}
	d := &Daemon{
		cfg: cfg, log: cfg.Log, borrowed: map[uint64]int{}, pagers: map[pagerKey]chan meeting{},
		parts: map[uint64]bool{}, runs: map[string]*keptRun{}, serversBack: make(chan struct{}),
		channels: map[string]*channel{}, links: map[uint64]*link{}, heaps: map[heapID]*heap{},
		guards: map[string]*confine.Guard{},
		store:  store.Store(cfg.Data), pools: map[string]*pool{}, decisions: map[[16]byte]int{},
	}
	if d.cfg.HostName == "" {
		d.cfg.HostName, _ = os.Hostname() // then it has none
	}
	if d.log == nil {
		d.log = slog.New(slog.DiscardHandler)
	}
	d.cfg.FenceAfter, d.cfg.Lease = cmp.Or(cfg.FenceAfter, DefaultFenceAfter), cmp.Or(cfg.Lease, DefaultLease)
	d.ctx, d.abort = context.WithCancelCause(context.WithoutCancel(ctx))
	d.close, d.monitor.Daemon = sync.OnceValue(d.shut), d
	if err := d.start(ctx); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	d.monitor.started.Store(true)
	d.log.Info("ready", "socket", cfg.Socket, "data", cfg.Data)
	return d, nil
}

func (d *Daemon) start(ctx context.Context) (err error) {
	if _, err := exec.LookPath(d.cfg.Fence); err != nil && d.cfg.Fence != "" {
		return fmt.Errorf("the fence program: %w", err)
	}
	if err := errors.Join(d.setLimits(), d.lockPaths(), d.checkTiers()); err != nil {
		return err
	}
	if err := checkVersion(d.cfg.Data); err != nil {
		return err
	}
	if err := d.monitor.listen(); err != nil {
		return err
	}
	if d.id, err = hostID(d.cfg.Data); err == nil {
		d.key, err = loadKey(d.cfg.Data)
	}
	if err != nil {
		return err
	}
	ranges, err := d.loadPools()
	if err != nil {
		return err
	}
	earlier, err := d.pinnedRuns()
	if err != nil {
		return err
	}
	network, address, err := d.listenOnNetwork()
	if err != nil {
		return err
	}
	cli, err := d.openEtcd(ctx)
	if err != nil {
		return err
	}
	joining, cancel := context.WithTimeout(ctx, etcdPatience)
	defer cancel()
	if d.host, err = cluster.Join(joining, cli, cluster.Config{
		Host: d.id, Label: d.cfg.HostName, Prefix: d.cfg.Etcd.Prefix, Lease: d.cfg.Lease, Pools: ranges, Earlier: earlier, Address: address, Log: d.log,
	}); err != nil {
		return err
	}
	d.opened = append(d.opened, d.host)
	pools := slices.Collect(maps.Values(d.pools))
	if err := d.resolveConflicts(joining, pools); err != nil {
		return err
	}
	for _, p := range pools {
		if p.unusable != nil {
			d.log.Error("pool out of service", "pool", p.name(), "error", p.unusable)
		}
	}
	d.startTiers(pools)
	d.workers.Go(func() { d.recoverPools(pools) })
	if err := d.joinPod(ctx); err != nil {
		return err
	}
	listener, err := listen(d.cfg.Socket)
	if err != nil {
		return err
	}
	if !d.forgetRuns() {
		d.lastLink = uint64(time.Now().UnixMicro()) // above those of the links that will be back
		d.workers.Go(d.awaitRuns)
	}
	d.workers.Go(d.expectServers)
	d.workers.Go(d.watchHosts)
	if network != nil {
		d.workers.Go(func() { d.acceptExchanges(network) })
	}
	d.workers.Go(func() { d.accept(listener) })
	return nil
}

func (d *Daemon) accept(listener *net.UnixListener) {
	d.workers.Go(func() {
		<-d.ctx.Done()
		_ = listener.Close() // which removes the socket
	})
	for {
		conn, err := listener.AcceptUnix()
		switch {
		case err == nil:
			d.workers.Go(func() { d.serve(conn) })
		case d.ctx.Err() != nil:
			return
		default:
			d.log.Warn("cannot accept", "error", err)
			time.Sleep(100 * time.Millisecond)
		}
	}
}

// Done is closed when the daemon stops. If it does so by itself, Close returns why.
func (d *Daemon) Done() <-chan struct{} { return d.ctx.Done() }

// Close stops the daemon. Open connections and pools go on without it, and their
// addresses stay taken until their processes let go.
func (d *Daemon) Close() error { return d.close() }

func (d *Daemon) shut() (err error) {
	if d.abort(nil); !errors.Is(context.Cause(d.ctx), context.Canceled) {
		err = context.Cause(d.ctx)
	}
	d.workers.Wait()
	for _, c := range slices.Backward(d.opened) {
		err = errors.Join(err, c.Close())
	}
	return err
}
