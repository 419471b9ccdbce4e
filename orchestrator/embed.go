package orchestrator

import (
	"context"
	"errors"
	"expvar"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/storage/wal"
	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"google.golang.org/grpc"
)

const (
	embedSocket  = "etcd.sock"
	embedTimeout = 30 * time.Second
	segmentBytes = 2 << 20
	damageAdvice = "if the data is damaged, stop every program that uses this daemon and remove etcd's directory"
)

// etcd preallocates two log segments, by default 128 MB in all, for what here is
// a few short keys. It offers only this variable to change that.
func init() { wal.SegmentSizeBytes = segmentBytes }

// Embedded is a one-member etcd inside this process.
type Embedded struct {
	dir    *os.File // locked; the socket is named through it
	server *embed.Etcd
	client *clientv3.Client
	close  func() error

	roomMu    sync.Mutex
	ballasted bool
}

// Embed starts etcd with its data in dir, which it creates and makes private to
// the user. It listens only on the Unix socket etcd.sock there. The context
// bounds only the start.
func Embed(ctx context.Context, dir string) (*Embedded, error) {
	e := new(Embedded)
	e.close = sync.OnceValue(e.stop)
	if err := e.start(ctx, dir); err != nil {
		return nil, fmt.Errorf("starting etcd in %s: %w", dir, errors.Join(err, e.Close()))
	}
	return e, nil
}

// Client returns a client of the embedded etcd, which Close closes. It refuses
// to add data while the disk is nearly full, which would end the process.
func (e *Embedded) Client() *clientv3.Client { return e.client }

// Close stops etcd. Its data stays.
func (e *Embedded) Close() error { return e.close() }

func (e *Embedded) start(ctx context.Context, dir string) (err error) {
	if dir, err = filepath.Abs(dir); err != nil {
		return err
	}
	if err := e.lock(dir); err != nil {
		return err
	}
	if err := e.makeRoom(startRoom); err != nil {
		return err
	}
	if err := e.beginCreation(); err != nil {
		return err
	}
	if err := checkDatabase(dir); err != nil {
		return err
	}
	if err := trimDatabase(dir); err != nil {
		return err
	}
	// A socket's path is limited to 107 bytes, and dir's is not.
	socket := url.URL{Scheme: "unix", Path: fmt.Sprintf("/proc/self/fd/%d/%s", e.dir.Fd(), embedSocket)}
	starting.Lock()
	defer starting.Unlock()
	if e.server, err = startServer(embedConfig(dir, socket)); err != nil {
		return err
	}
	if err := e.awaitReady(ctx); err != nil {
		return err
	}
	if err := e.endCreation(); err != nil {
		return err
	}
	e.client, err = clientv3.New(clientv3.Config{
		Endpoints: []string{socket.String()}, Logger: zap.NewNop(),
		DialOptions: []grpc.DialOption{grpc.WithChainUnaryInterceptor(e.admit)},
	})
	return err
}

func embedConfig(dir string, socket url.URL) *embed.Config {
	cfg := embed.NewConfig()
	cfg.Name = "rpcool"
	cfg.Dir = dir
	cfg.ListenClientUrls = []url.URL{socket}
	cfg.AdvertiseClientUrls = []url.URL{socket}
	cfg.EnableGRPCGateway = false

	// A member must have a peer address, but nothing listens on it or dials it.
	cfg.ListenPeerUrls = nil
	cfg.AdvertisePeerUrls = []url.URL{{Scheme: "unix", Host: "rpcool:0"}}
	cfg.InitialCluster = cfg.InitialClusterFromName(cfg.Name)

	// With no peers, ticks only wake an idle daemon.
	cfg.TickMs, cfg.ElectionMs = 500, 2500

	cfg.AutoCompactionMode = embed.CompactorModeRevision
	cfg.AutoCompactionRetention = "1000"

	// Only what etcd says as it dies is worth showing.
	encoder := zapcore.NewConsoleEncoder(zap.NewDevelopmentEncoderConfig())
	core := zapcore.NewCore(encoder, zapcore.Lock(os.Stderr), zapcore.FatalLevel)
	cfg.ZapLoggerBuilder = embed.NewZapLoggerBuilder(zap.New(core).With(zap.String("dir", dir), zap.String("advice", damageAdvice)))
	return cfg
}

// startServer returns as errors the panics with which etcd reports bad files.
func startServer(cfg *embed.Config) (server *embed.Etcd, err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("%v; %s", r, damageAdvice)
		}
	}()
	return embed.StartEtcd(cfg)
}

// starting is held for a start, because etcd shows only its newest member's raft status.
var starting sync.Mutex

// caughtUp reports whether raft knows that its log is applied. etcd compacts the
// log before it tells raft, and an election in between panics. It needs starting.
func caughtUp() bool {
	status := expvar.Get("raft.status").(expvar.Func).Value().(raft.Status)
	return status.Applied >= status.GetCommit()
}

// awaitReady tells the only member to elect itself, rather than wait seconds for
// its election timeout.
func (e *Embedded) awaitReady(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, embedTimeout)
	defer cancel()
	s := e.server.Server
	id := uint64(s.MemberID())
	tick := time.NewTicker(2 * time.Millisecond)
	defer tick.Stop()
	for {
		select {
		case <-s.ReadyNotify():
			return nil
		case <-s.StopNotify():
			return errors.New("etcd stopped before it was ready")
		case <-ctx.Done():
			return ctx.Err()
		case <-tick.C:
			if !caughtUp() {
				continue
			}
			if err := s.Process(ctx, &raftpb.Message{Type: raftpb.MsgTimeoutNow.Enum(), From: &id, To: &id}); err != nil {
				return err
			}
		}
	}
}

func (e *Embedded) stop() (err error) {
	if e.client != nil {
		// A client that its user has closed reports its cancelled context.
		if err = e.client.Close(); errors.Is(err, context.Canceled) {
			err = nil
		}
	}
	if e.server != nil {
		// Close alone would wait for a server that is not ready to become so.
		e.server.Server.Stop()
		e.server.Close()
	}
	if e.dir != nil {
		err = errors.Join(err, e.dir.Close())
	}
	return err
}
