package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/goleak"
	"go.uber.org/zap"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/window"
	"example.com/rpcool/orchestrator"
)

const (
	keyPrefix    = "/rpcool/v1/"
	namePrefix   = keyPrefix + "names/"
	extentPrefix = keyPrefix + "extents/"
)

func TestMain(m *testing.M) {
	// A member that a peer asks for its version as it stops never answers.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("go.etcd.io/etcd/server/v3/etcdserver.(*EtcdServer).StorageVersion"))
}

func embedIn(t *testing.T, dir string) *orchestrator.Embedded {
	t.Helper()
	e, err := orchestrator.Embed(t.Context(), dir)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, e.Close()) })
	return e
}

func newEtcd(t *testing.T) *clientv3.Client { return embedIn(t, t.TempDir()).Client() }

func join(t *testing.T, cli *clientv3.Client, id string, pools ...mem.Range) *Host {
	t.Helper()
	return joinAs(t, cli, Config{Host: id, Label: id + ".example", Pools: pools})
}

func joinAs(t *testing.T, cli *clientv3.Client, cfg Config) *Host {
	t.Helper()
	joins.Store(0) // as if each host were a process, so that they compete for the same extents
	h, err := Join(t.Context(), cli, cfg)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, h.Close()) })
	return h
}

func grant(t *testing.T, h *Host, size uint64) uint64 {
	t.Helper()
	base, err := h.Grant(t.Context(), size)
	require.NoError(t, err)
	return base
}

func awaitKeys(t *testing.T, cli *clientv3.Client, prefix string, want int) {
	t.Helper()
	require.EventuallyWithT(t, func(c *assert.CollectT) {
		resp, err := cli.Get(t.Context(), prefix, clientv3.WithPrefix())
		require.NoError(c, err)
		require.Len(c, resp.Kvs, want)
	}, 20*time.Second, 5*time.Millisecond)
}

// lossyKV applies transactions but, while lose is set, loses their answers.
type lossyKV struct {
	clientv3.KV
	lose atomic.Bool
}

type lostTxn struct{ clientv3.Txn }

func (kv *lossyKV) Txn(ctx context.Context) clientv3.Txn {
	if kv.lose.Load() {
		return lostTxn{kv.KV.Txn(ctx)}
	}
	return kv.KV.Txn(ctx)
}

func (t lostTxn) If(c ...clientv3.Cmp) clientv3.Txn  { return lostTxn{t.Txn.If(c...)} }
func (t lostTxn) Then(o ...clientv3.Op) clientv3.Txn { return lostTxn{t.Txn.Then(o...)} }
func (t lostTxn) Else(o ...clientv3.Op) clientv3.Txn { return lostTxn{t.Txn.Else(o...)} }
func (t lostTxn) Commit() (*clientv3.TxnResponse, error) {
	if _, err := t.Txn.Commit(); err != nil {
		return nil, err
	}
	return nil, context.DeadlineExceeded
}

func TestRacingHostsNeverShareAddresses(t *testing.T) {
	cli := newEtcd(t)
	var mu sync.Mutex
	var all []mem.Range
	var wg sync.WaitGroup
	for i := range 8 {
		h := join(t, cli, fmt.Sprint(i))
		for range 2 {
			wg.Go(func() {
				for _, size := range []uint64{256 << 30, 1, 64 << 30, 1<<20 + 1, 40 << 30, 100 << 30} {
					base, err := h.Grant(t.Context(), size)
					assert.NoError(t, err)
					mu.Lock()
					all = append(all, mem.Range{Base: uintptr(base), Size: uintptr(size)})
					mu.Unlock()
				}
			})
		}
	}
	wg.Wait()
	usable := mem.Range{Base: window.Base + grantAlign, Size: window.End - window.Base - grantAlign}
	for i, r := range all {
		require.True(t, usable.Holds(r.Base, r.Size), r)
		require.Zero(t, r.Base%grantAlign)
		require.False(t, slices.ContainsFunc(all[:i], r.Overlaps), r)
	}
}

func TestKeysReturnToWhereTheyWere(t *testing.T) {
	cli := newEtcd(t)
	h := join(t, cli, "a")
	awaitKeys(t, cli, keyPrefix, 4)
	var bases []uint64
	for range 1000 {
		bases = append(bases, grant(t, h, 1<<30))
	}
	awaitKeys(t, cli, extentPrefix, 16)
	for _, base := range bases {
		h.Release(base)
	}
	awaitKeys(t, cli, keyPrefix, 4)
	require.NoError(t, h.Claim(t.Context(), "x"))
	require.NoError(t, h.Close())
	awaitKeys(t, cli, keyPrefix, 1)

	_, err := h.Grant(t.Context(), 1)
	require.ErrorIs(t, err, errs.Closed)
	require.ErrorIs(t, h.Claim(t.Context(), "y"), errs.Closed)
}

func TestGrantedAddressesOutliveTheirRun(t *testing.T) {
	cli := newEtcd(t)
	old := join(t, cli, "a")
	base := grant(t, old, 1)
	require.NoError(t, old.Close())

	h, other := join(t, cli, "a"), join(t, cli, "b")
	require.NotEqual(t, base, grant(t, h, 1))
	runs, err := other.Leftovers(t.Context())
	require.NoError(t, err)
	require.Empty(t, runs)
	require.NoError(t, other.Forget(t.Context(), old.Run()))
	require.ErrorIs(t, h.Forget(t.Context(), h.Run()), errs.Denied)
	runs, err = h.Leftovers(t.Context())
	require.NoError(t, err)
	require.Equal(t, []string{old.Run()}, runs)

	require.NoError(t, h.Forget(t.Context(), old.Run()))
	require.Equal(t, base, grant(t, join(t, cli, "c"), 1))
}

func TestAFullWindowIsAnErrorThatARestartCanClear(t *testing.T) {
	cli := newEtcd(t)
	old := join(t, cli, "a")
	for _, size := range []uint64{0, maxGrantBytes + 1, 1<<64 - 1} {
		_, err := old.Grant(t.Context(), size)
		require.ErrorIs(t, err, errs.Limit)
	}
	grant(t, old, 1)
	for range extentCount - 1 {
		grant(t, old, extentBytes)
	}
	_, err := old.Grant(t.Context(), extentBytes)
	require.ErrorIs(t, err, errs.Full)
	require.NoError(t, old.Close())

	h := join(t, cli, "a")
	require.NoError(t, h.Forget(t.Context(), old.Run()))
	grant(t, h, 1)
}

func TestLostAnswersLeakNothing(t *testing.T) {
	cli := newEtcd(t)
	kv := &lossyKV{KV: cli.KV}
	cli.KV = kv
	h := join(t, cli, "a")
	kv.lose.Store(true)
	_, err := h.Grant(t.Context(), 256<<30)
	require.ErrorContains(t, err, "no answer from etcd")
	_, err = h.GrantPool(t.Context(), poolBytes)
	require.ErrorContains(t, err, "no answer from etcd")
	require.Error(t, h.Claim(t.Context(), "x"))
	kv.lose.Store(false)
	awaitKeys(t, cli, keyPrefix, 4)
}

func TestJoinSaysWhenEtcdIsDown(t *testing.T) {
	e := embedIn(t, t.TempDir())
	cli, err := clientv3.New(clientv3.Config{Endpoints: e.Client().Endpoints(), Logger: zap.NewNop()})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, cli.Close()) })
	require.NoError(t, e.Close())
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	_, err = Join(ctx, cli, Config{Host: "a"})
	require.ErrorIs(t, err, errs.NoCluster)
}

func ExampleCheckName() {
	fmt.Println(CheckName("shop/cart"))
	fmt.Println(CheckName("/cart"))
	// Output:
	// <nil>
	// bad name: "/cart" has a part that is empty, "." or ".."; use a name like "shop/cart"
}

func TestEarlierRunsKeepTheirAddressesInAnotherEtcd(t *testing.T) {
	cli, ctx := newEtcd(t), t.Context()
	other := join(t, cli, "other")
	contested := mem.Range{Base: uintptr(grant(t, other, grantAlign)), Size: grantAlign}
	earlier := []mem.Range{windowGrid.addresses(100), windowGrid.addresses(101), contested}
	h := joinAs(t, cli, Config{Host: "a", Earlier: map[string][]mem.Range{"OLD": earlier}})
	requireLeftovers := func(want ...string) {
		await(t, func() bool {
			runs, err := h.Leftovers(ctx)
			return err == nil && slices.Equal(want, runs)
		})
	}
	requireLeftovers("OLD")
	other.Release(uint64(contested.Base))
	require.NoError(t, other.Close())
	for base, err := h.Grant(ctx, extentBytes/2); !errors.Is(err, errs.Full); base, err = h.Grant(ctx, extentBytes/2) {
		require.NoError(t, err)
		require.False(t, slices.ContainsFunc(earlier, mem.Range{Base: uintptr(base), Size: extentBytes / 2}.Overlaps), "%#x", base)
	}

	wipe(t, cli)
	requireLeftovers("OLD")
	require.NoError(t, h.Forget(ctx, "OLD"))
	require.NoError(t, h.exchange(ctx, h.reconcile))
	requireLeftovers()
}

// mutedLease is a client whose stream of renewals is with a member that says nothing.
type mutedLease struct{ clientv3.Lease }

func (mutedLease) KeepAlive(ctx context.Context, _ clientv3.LeaseID) (<-chan *clientv3.LeaseKeepAliveResponse, error) {
	beats := make(chan *clientv3.LeaseKeepAliveResponse)
	go func() {
		select {
		case <-ctx.Done():
		case <-time.After(3 * time.Second): // as the client gives up
		}
		close(beats)
	}()
	return beats, nil
}

func TestALeaseOutlastsASilentMember(t *testing.T) {
	t.Parallel()
	cli := newEtcd(t)
	cli.Lease = mutedLease{cli.Lease}
	h := joinAs(t, cli, Config{Host: "a", Lease: 4 * time.Second})
	before := h.Hosts()
	require.Never(t, func() bool { return !slices.Equal(before, h.Hosts()) }, 6*time.Second, 20*time.Millisecond)
}
