package cluster

import (
	"context"
	"maps"
	"net"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
)

// backedUp is an etcd that can go back to an earlier state: keys, leases and revision.
type backedUp struct {
	*members
	cli *clientv3.Client
	dir string

	down  sync.Mutex // held while it is stopped
	conns []net.Conn // which a member that stops would wait for
}

func newBackedUp(t *testing.T) *backedUp {
	e := &backedUp{members: newMembers(t, "m"), dir: t.TempDir()}
	dial := func(context.Context, string) (net.Conn, error) {
		e.down.Lock()
		defer e.down.Unlock()
		conn, err := net.Dial("unix", e.configs[0].ListenClientUrls[0].Path)
		if err == nil {
			e.conns = append(e.conns, conn)
		}
		return conn, err
	}
	e.cli = connect(t, clientv3.Config{Endpoints: e.endpoints, DialOptions: []grpc.DialOption{grpc.WithContextDialer(dial)}})
	return e
}

func (e *backedUp) copyWhileStopped(t *testing.T, to, from string) {
	e.down.Lock()
	defer e.down.Unlock()
	for _, conn := range e.conns {
		_ = conn.Close() // the client may have
	}
	e.stop(0)
	require.NoError(t, os.RemoveAll(to))
	require.NoError(t, os.CopyFS(to, os.DirFS(from)))
	e.start(t, 0)
	<-e.servers[0].Server.ReadyNotify()
}

func (e *backedUp) save(t *testing.T)    { e.copyWhileStopped(t, e.dir, e.configs[0].Dir) }
func (e *backedUp) restore(t *testing.T) { e.copyWhileStopped(t, e.configs[0].Dir, e.dir) }

// held returns all keys but the epoch.
func (e *backedUp) held(t *testing.T) map[string]string {
	all := dump(t, e.cli, keyPrefix)
	maps.DeleteFunc(all, func(key, _ string) bool { return strings.HasSuffix(key, "epoch") })
	return all
}

func TestRunsThatABackupDoesNotKnowAreNotEvicted(t *testing.T) {
	e := newBackedUp(t)
	require.NoError(t, join(t, e.cli, "restarted", poolIn(9)).Close())
	e.save(t)
	hosts := []*Host{join(t, e.cli, "restarted", poolIn(9)), join(t, e.cli, "new")}
	var thaws []func()
	for _, h := range hosts {
		require.NoError(t, h.Claim(t.Context(), h.self.host))
		thaws = append(thaws, freeze(t, h))
	}
	want := e.held(t)

	e.restore(t)
	for range 50 { // as if it was restored with a higher revision
		_, err := e.cli.Put(t.Context(), "other", "")
		require.NoError(t, err)
	}
	for i, h := range hosts {
		thaws[i]()
		require.NoError(t, h.exchange(t.Context(), h.reconcile))
	}
	require.Equal(t, want, e.held(t))
}

func TestWhatWasTakenSinceABackupIsTakenAgain(t *testing.T) {
	e := newBackedUp(t)
	a, b := joinAs(t, e.cli, Config{Host: "a", Lease: longestLease}), joinAs(t, e.cli, Config{Host: "b", Lease: longestLease})
	pod := joinPod(t, a, testPod())
	e.save(t)
	podPool(t, pod, 10*mib)
	grant(t, b, 2*extentBytes)
	require.NoError(t, b.Claim(t.Context(), "x"))
	awaitServer(t, a, "x", "b")
	awaitServer(t, b, "x", "b")
	want := e.held(t)

	for range 2 { // the second time, it has an epoch that was replaced
		thawA, thawB := freeze(t, a), freeze(t, b)
		e.restore(t)
		awaitServer(t, a, "x", "")
		awaitServer(t, b, "x", "")
		thawA()
		thawB()
		await(t, func() bool { return maps.Equal(want, e.held(t)) })
		awaitServer(t, a, "x", "b")
		awaitServer(t, b, "x", "b")
	}
}
