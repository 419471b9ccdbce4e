package cluster

import (
	"context"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/proctest"
)

func awaitServer(t *testing.T, h *Host, name, id string) {
	t.Helper()
	await(t, func() bool {
		h.cache.mu.Lock()
		defer h.cache.mu.Unlock()
		return parseOwner([]byte(h.cache.view.value(h.keys.name(name)))).host == id
	})
}

func TestConfigIsChecked(t *testing.T) {
	long := strings.Repeat("é", 200)
	for _, lease := range []time.Duration{-time.Second, time.Second, 2500 * time.Millisecond, longestLease + time.Second} {
		_, err := Join(t.Context(), nil, Config{Host: "a", Lease: lease})
		require.ErrorIs(t, err, errs.Limit)
	}
	for _, cfg := range []Config{{}, {Host: long}, {Host: "a", Prefix: long}} {
		_, err := Join(t.Context(), nil, cfg)
		require.ErrorIs(t, err, errs.BadName)
	}
	h := joinAs(t, newEtcd(t), Config{Host: "a b/c", Label: "x y\n" + long})
	require.Equal(t, []HostInfo{{ID: "a b/c", Label: "x y\n" + long[:250], Live: true, Revision: 2, Extents: 1}}, h.Hosts())
}

func TestHostsFollowsAHostsLife(t *testing.T) {
	cli := newEtcd(t)
	h, b := join(t, cli, "a"), join(t, cli, "b", poolIn(9))
	first := awaitHost(t, h, "b", func(info HostInfo) bool { return info.Extents == 1 })
	require.Equal(t, HostInfo{ID: "b", Label: "b.example", Live: true, Revision: first.Revision, Extents: 1, PoolExtents: 1}, first)

	_, thaw := lapse(t, b, h)
	thaw()
	require.Greater(t, awaitHost(t, h, "b", isLive).Revision, first.Revision)

	grant(t, b, 1)
	require.NoError(t, b.Close())
	require.False(t, awaitHost(t, h, "b", isDown).Left, "a process may still map its heap")
	run := b.Run()
	b = join(t, cli, "b", poolIn(9))
	require.NoError(t, b.Forget(t.Context(), run))
	require.NoError(t, b.Close())
	require.Equal(t, 1, awaitHost(t, h, "b", hasLeft).PoolExtents)

	require.NoError(t, join(t, cli, "b").Close())
	awaitHost(t, h, "b", isUnknown)
}

func TestALapseFreesNamesButNotAddresses(t *testing.T) {
	if !proctest.Apart(t) {
		return
	}
	cli, ctx := connect(t, clientv3.Config{Endpoints: newMembers(t, "m").endpoints}), t.Context()
	slow, h := joinAs(t, cli, Config{Host: "slow", Lease: shortestLease}), join(t, cli, "b")
	require.NoError(t, slow.Claim(ctx, "x"))
	base := grant(t, slow, 1)

	thaw := freeze(t, slow)
	slow.renewal.end()
	lease, err := cli.TimeToLive(ctx, slow.lease)
	require.NoError(t, err)
	if lease.TTL >= 0 { // or it has lapsed already
		require.EqualValues(t, shortestLease.Seconds(), lease.GrantedTTL)
	}
	began := time.Now()
	require.Equal(t, 1, awaitHost(t, h, "slow", isDown).Extents)
	require.Less(t, time.Since(began), defaultLease/2)
	require.True(t, slow.Serves("x"))
	require.NoError(t, h.Claim(ctx, "x"))
	await(t, func() bool { return !slow.Serves("x") })
	require.NotEqual(t, base, grant(t, join(t, cli, "c"), 1))

	thaw()
	awaitHost(t, h, "slow", isLive)
	info, err := slow.Locate(ctx, "x")
	require.NoError(t, err)
	require.Equal(t, "b", info.ID)
	require.NoError(t, h.Unclaim(ctx, "x"))
	await(t, func() bool { return slow.Serves("x") })
	require.ErrorContains(t, h.Claim(ctx, "x"), `host "slow"`)
}

// gatedWatcher starts no watch until open is closed.
type gatedWatcher struct {
	clientv3.Watcher
	open chan struct{}
}

func (w gatedWatcher) Watch(ctx context.Context, key string, opts ...clientv3.OpOption) clientv3.WatchChan {
	select {
	case <-w.open:
	case <-ctx.Done():
	}
	return w.Watcher.Watch(ctx, key, opts...)
}

// joinDeaf joins a host whose cache stands still until hear.
func joinDeaf(t *testing.T, cli *clientv3.Client, id string) (h *Host, hear func()) {
	own, open := connect(t, clientv3.Config{Endpoints: cli.Endpoints()}), make(chan struct{})
	own.Watcher = gatedWatcher{own.Watcher, open}
	return join(t, own, id), sync.OnceFunc(func() { close(open) })
}

func TestLocateAsksEtcdAfterAMiss(t *testing.T) {
	cli, ctx := newEtcd(t), t.Context()
	h, _ := joinDeaf(t, cli, "a")
	b := join(t, cli, "b")
	require.NoError(t, b.Claim(ctx, "x"))
	require.NoError(t, h.Claim(ctx, "y"))
	for name, label := range map[string]string{"x": "b.example", "y": "a.example"} {
		info, err := h.Locate(ctx, name)
		require.NoError(t, err)
		require.Equal(t, label, info.Label)
		require.True(t, info.Live)
	}
	require.ErrorContains(t, h.Claim(ctx, "x"), `host "b" ("b.example")`)

	awaitServer(t, b, "x", "b")
	require.NoError(t, b.Unclaim(ctx, "x"))
	_, err := b.Locate(ctx, "x")
	require.ErrorIs(t, err, errs.UnknownChannel)
	_, err = h.Locate(ctx, "/")
	require.ErrorIs(t, err, errs.BadName)
}

func TestTheWatchSurvivesCompaction(t *testing.T) {
	cli, ctx := newEtcd(t), t.Context()
	b := join(t, cli, "b")
	h, hear := joinDeaf(t, cli, "a")
	require.NoError(t, b.Close())
	join(t, cli, "c")
	resp, err := cli.Put(ctx, "other", "")
	require.NoError(t, err)
	_, err = cli.Compact(ctx, resp.Header.Revision, clientv3.WithCompactPhysical())
	require.NoError(t, err)

	hear()
	awaitHost(t, h, "c", isLive)
	awaitHost(t, h, "b", isUnknown)
	join(t, cli, "d")
	awaitHost(t, h, "d", isLive)
}

func TestPrefixesAreIndependent(t *testing.T) {
	cli, ctx := newEtcd(t), t.Context()
	a, b := joinAs(t, cli, Config{Host: "a", Prefix: "/one"}), joinAs(t, cli, Config{Host: "a", Prefix: "/one2"})
	require.Equal(t, grant(t, a, 1), grant(t, b, 1))
	require.NoError(t, a.Claim(ctx, "x"))
	_, err := b.Locate(ctx, "x")
	require.ErrorIs(t, err, errs.UnknownChannel)
	require.NoError(t, b.Claim(ctx, "x"))
	require.Len(t, dump(t, cli, "/"), len(dump(t, cli, "/one/v1/"))+len(dump(t, cli, "/one2/v1/")))
}

func TestWorkWhileEtcdIsDownAndAfterItLosesItsData(t *testing.T) {
	if !proctest.Apart(t) {
		return
	}
	m, ctx := newMembers(t, "m"), t.Context()
	cli := connect(t, clientv3.Config{Endpoints: m.endpoints})
	h, b := joinAs(t, cli, Config{Host: "a", Lease: shortestLease}), joinAs(t, cli, Config{Host: "b", Lease: shortestLease})
	for range 50 { // so that the emptied etcd stays behind the watch
		_, err := cli.Put(ctx, "other", "")
		require.NoError(t, err)
	}
	require.NoError(t, b.Claim(ctx, "x"))
	awaitServer(t, h, "x", "b")

	m.stop(0)
	await(t, h.silent)
	began := time.Now()
	_, err := h.Grant(ctx, 2*extentBytes)
	require.ErrorIs(t, err, errs.NoCluster)
	require.ErrorIs(t, h.Claim(ctx, "y"), errs.NoCluster)
	_, err = h.Locate(ctx, "y")
	require.ErrorIs(t, err, errs.UnknownChannel)
	require.Less(t, time.Since(began), 5*briefTimeout)
	grant(t, h, 1)
	require.True(t, b.Serves("x"))
	info, err := h.Locate(ctx, "x")
	require.NoError(t, err)
	require.Equal(t, "b", info.ID)

	require.NoError(t, os.RemoveAll(m.configs[0].Dir))
	m.start(t, 0)
	awaitKeys(t, cli, extentPrefix, 2)
	awaitKeys(t, cli, namePrefix, 1)
	join(t, cli, "c")
	awaitHost(t, h, "c", isLive)
	grant(t, h, 2*extentBytes)
}

func TestAUserOfThePrefixOutlivesTokensAndALeader(t *testing.T) {
	if !proctest.Apart(t) {
		return
	}
	m, ctx := newMembers(t, "m0", "m1", "m2"), t.Context()
	admin := connect(t, clientv3.Config{Endpoints: m.endpoints})
	must := func(_ any, err error) { require.NoError(t, err) }
	for _, user := range []string{"root", "rpcool"} {
		must(admin.UserAdd(ctx, user, "test"))
		must(admin.RoleAdd(ctx, user))
		must(admin.UserGrantRole(ctx, user, user))
	}
	must(admin.RoleGrantPermission(ctx, "rpcool", keyPrefix, clientv3.GetPrefixRangeEnd(keyPrefix), clientv3.PermissionType(clientv3.PermReadWrite)))
	must(admin.AuthEnable(ctx))
	await(t, func() bool {
		return !slices.ContainsFunc(m.servers, func(s *embed.Etcd) bool { return !s.Server.AuthStore().IsAuthEnabled() })
	})
	login := func() *clientv3.Client {
		return connect(t, clientv3.Config{Endpoints: m.endpoints, Username: "rpcool", Password: "test"})
	}
	_, err := Join(ctx, login(), Config{Host: "a", Prefix: "/other"})
	require.ErrorIs(t, err, errs.Denied)
	_, err = Join(ctx, admin, Config{Host: "a"})
	require.ErrorIs(t, err, errs.Denied)

	h := joinAs(t, login(), Config{Host: "a", Lease: 3 * time.Second})
	require.NoError(t, h.Claim(ctx, "kept"))
	pod, revision := joinPod(t, h, testPod()), h.Hosts()[0].Revision
	work := func(id string) {
		b := join(t, login(), id)
		require.NoError(t, b.Claim(ctx, id))
		awaitServer(t, h, id, id)
		joinPod(t, b, testPod())
		info, _ := lapse(t, b, h)
		unlock, err := h.TryLock(ctx, info)
		require.NoError(t, err)
		require.NoError(t, h.Evict(ctx, info))
		require.NoError(t, pod.Vacate(ctx, info))
		unlock()
		awaitHost(t, h, id, isUnknown)
		grant(t, h, extentBytes)
		require.NoError(t, h.exchange(ctx, h.reconcile))
	}
	work("b")
	time.Sleep(4 * time.Second) // longer than a token and than the lease
	h.relist.post()
	work("c")

	leader := func() int {
		return slices.IndexFunc(m.servers, func(s *embed.Etcd) bool { return s != nil && s.Server.Leader() == s.Server.MemberID() })
	}
	m.stop(leader())
	await(t, func() bool { return leader() >= 0 && h.exchange(ctx, h.reconcile) == nil })
	work("d")
	require.True(t, h.Serves("kept"))
	require.Equal(t, revision, h.Hosts()[0].Revision, "the lease lapsed")
}
