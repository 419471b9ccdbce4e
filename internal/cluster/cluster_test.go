package cluster

import (
	"context"
	"net/url"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.uber.org/zap"

	"example.com/rpcool/internal/proctest"
)

func await(t *testing.T, condition func() bool) {
	t.Helper()
	require.Eventually(t, condition, 20*time.Second, 2*time.Millisecond)
}

// awaitHost waits, on Changed alone, until what h knows of id meets condition.
// An unknown host is the zero HostInfo.
func awaitHost(t *testing.T, h *Host, id string, condition func(HostInfo) bool) HostInfo {
	t.Helper()
	for timeout := time.After(20 * time.Second); ; {
		changed := h.Changed()
		info, _ := findHost(h.Hosts(), id)
		if condition(info) {
			return info
		}
		select {
		case <-changed:
		case <-timeout:
			require.FailNow(t, "the host stays as it is", "%+v", info)
		}
	}
}

func isLive(info HostInfo) bool    { return info.Live }
func isDown(info HostInfo) bool    { return info.ID != "" && !info.Live }
func hasLeft(info HostInfo) bool   { return info.Left }
func isUnknown(info HostInfo) bool { return info.ID == "" }

// freeze keeps h from talking to etcd, but for its watch and its lease's renewal,
// until thaw or the test's end.
func freeze(t *testing.T, h *Host) (thaw func()) {
	h.turn <- struct{}{}
	thaw = sync.OnceFunc(func() { <-h.turn })
	t.Cleanup(thaw)
	return thaw
}

// lapse freezes h and ends its lease, and returns h as witness then sees it.
func lapse(t *testing.T, h, witness *Host) (info HostInfo, thaw func()) {
	t.Helper()
	thaw = freeze(t, h)
	v, err := h.snapshot(t.Context())
	require.NoError(t, err)
	require.NoError(t, h.revoke(t.Context(), h.lease))
	revision := v.kvs[h.keys.host(h.self.host)].ModRevision
	return awaitHost(t, witness, h.self.host, func(info HostInfo) bool { return isDown(info) && info.Revision == revision }), thaw
}

func dump(t *testing.T, cli *clientv3.Client, prefix string) map[string]string {
	t.Helper()
	resp, err := cli.Get(t.Context(), prefix, clientv3.WithPrefix())
	require.NoError(t, err)
	all := make(map[string]string)
	for _, kv := range resp.Kvs {
		all[string(kv.Key)] = string(kv.Value)
	}
	return all
}

func wipe(t *testing.T, cli *clientv3.Client) {
	t.Helper()
	_, err := cli.Delete(t.Context(), keyPrefix, clientv3.WithPrefix())
	require.NoError(t, err)
}

func connect(t *testing.T, cfg clientv3.Config) *clientv3.Client {
	t.Helper()
	cfg.Logger = zap.NewNop()
	cli, err := clientv3.New(cfg)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, cli.Close()) })
	return cli
}

// hookKV runs a hook before each transaction that is made under a context from withHook.
type hookKV struct{ clientv3.KV }

type hookKey struct{}

func (kv hookKV) Txn(ctx context.Context) clientv3.Txn {
	if hook, ok := ctx.Value(hookKey{}).(func()); ok {
		hook()
	}
	return kv.KV.Txn(ctx)
}

func newHookedEtcd(t *testing.T) *clientv3.Client {
	cli := newEtcd(t)
	cli.KV = hookKV{cli.KV}
	return cli
}

// beforeTxn returns a context that runs f before its nth transaction, counting from 1.
func beforeTxn(ctx context.Context, n int32, f func()) context.Context {
	var count atomic.Int32
	return context.WithValue(ctx, hookKey{}, func() {
		if count.Add(1) == n {
			f()
		}
	})
}

// members is an etcd cluster in this process, on Unix sockets.
type members struct {
	configs   []*embed.Config
	servers   []*embed.Etcd // nil while stopped
	endpoints []string
}

func newMembers(t *testing.T, names ...string) *members {
	dir := proctest.SocketDir(t)
	t.Chdir(dir) // a peer's socket is named like a host, and so is relative
	m := &members{servers: make([]*embed.Etcd, len(names))}
	t.Cleanup(func() {
		for i := range m.servers {
			m.stop(i)
		}
	})
	var peers []string
	for _, name := range names {
		socket, peer := url.URL{Scheme: "unix", Path: filepath.Join(dir, name+".sock")}, url.URL{Scheme: "unix", Host: name + ":0"}
		cfg := embed.NewConfig()
		cfg.Name, cfg.Dir, cfg.TickMs, cfg.ElectionMs = name, filepath.Join(dir, name), 50, 500
		cfg.ListenClientUrls, cfg.AdvertiseClientUrls, cfg.EnableGRPCGateway = []url.URL{socket}, []url.URL{socket}, false
		cfg.ZapLoggerBuilder = embed.NewZapLoggerBuilder(zap.NewNop())
		cfg.ListenPeerUrls, cfg.AdvertisePeerUrls = []url.URL{peer}, []url.URL{peer}
		cfg.BcryptCost, cfg.AuthTokenTTL = 4, 1
		m.configs, m.endpoints, peers = append(m.configs, cfg), append(m.endpoints, socket.String()), append(peers, name+"="+peer.String())
	}
	for i, cfg := range m.configs {
		cfg.InitialCluster = strings.Join(peers, ",")
		m.start(t, i)
	}
	for _, s := range m.servers {
		<-s.Server.ReadyNotify()
	}
	return m
}

func (m *members) start(t *testing.T, i int) {
	var err error
	m.servers[i], err = embed.StartEtcd(m.configs[i])
	require.NoError(t, err)
}

// stop stops member i as a crash would, with no handing over of leadership.
func (m *members) stop(i int) {
	if s := m.servers[i]; s != nil {
		s.Server.HardStop()
		s.Close()
		m.servers[i] = nil
	}
}
