package pod_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	clientv3 "go.etcd.io/etcd/client/v3"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
)

func requireLocked(t *testing.T, pool *pm.Pool, root *bank) {
	t.Helper()
	require.ErrorIs(t, failure(balances(within(t, 300*time.Millisecond), pool, root)), context.DeadlineExceeded)
}

func TestWritersOnTwoHostsUnderKills(t *testing.T) {
	_, a, b := twoHosts(t)
	pool, root := a.createBank()
	rng, hosts := rand.New(rand.NewPCG(5, 5)), []*host{a, b}
	movers := []*process{a.spawn("mover", "").ready(), b.spawn("mover", "").ready()}
	var last bank
	for round := range short.Pick(24, 8) {
		time.Sleep(time.Duration(rng.IntN(20)) * time.Millisecond)
		i := rng.IntN(2)
		if round%4 == 3 {
			hosts[i].daemon.kill()
		}
		if movers[i].kill(); round%4 == 3 {
			hosts[i].start()
		}
		movers[i] = hosts[i].spawn("mover", "").ready()
		now := must(balances(bounded(t), pool, root))
		require.Zero(t, now.From+now.To)
		require.GreaterOrEqual(t, now.To, last.To)
		last = now
	}
	require.NotZero(t, last.To)
	movers[0].stop()
	movers[1].stop()
	require.NoError(t, pool.Check(bounded(t)))
}

func TestAPoolsLife(t *testing.T) {
	_, a, b := twoHosts(t)
	for range short.Pick(8, 2) { // in full, more than fit at once
		pool := must(a.open("big", pm.Create(), pm.InPod()))
		root := must(pm.Root[[]byte](pool, "bytes"))
		require.Empty(t, *root)
		require.NoError(t, pool.Update(bounded(t), func(tx *pm.Tx) error {
			bytes, err := heap.Slice[byte](tx, 8<<20)
			pm.Set(tx, root, bytes)
			return err
		}))
		err := pool.Update(bounded(t), func(tx *pm.Tx) error {
			pm.EditSlice(tx, *root)[0] = 1
			return nil
		})
		require.ErrorIs(t, err, heap.ErrFull, "its log cannot hold that")
		require.Zero(t, (*root)[0])

		require.Same(t, root, must(pm.Root[[]byte](must(a.open("big", pm.ReadOnly())), "bytes")))
		require.Equal(t, "rack", b.status().Pools[0].Pod)
		require.ErrorIs(t, pm.Remove(bounded(t), "big", pm.WithSocket(b.cfg.Socket)), pm.ErrBusy)
		a.closePools()
		require.NoError(t, pm.Remove(bounded(t), "big", pm.WithSocket(b.cfg.Socket)))
	}
	require.ErrorIs(t, failure(a.open("big", pm.InPod())), pm.ErrNotFound)
	require.ErrorIs(t, failure(a.open("big", pm.Create(), pm.InPod(), pm.WithMaxSize(1<<30))), heap.ErrFull)
	require.ErrorIs(t, failure(a.open("big", pm.Create(), pm.InPod(), pm.WithDurability(pm.DiskSync))), pm.ErrUnsupported)
}

func TestATransactionCannotSpanAPodsPool(t *testing.T) {
	a := newRack(t).host("a").start()
	shared, root := a.createBank()
	local := must(a.open("local", pm.Create()))
	other := must(pm.Root[bank](local, "main"))
	err := pm.UpdateAll(bounded(t), []*pm.Pool{shared, local}, func(txs []*pm.Tx) error {
		pm.Set(txs[0], &root.To, 1)
		pm.Set(txs[1], &other.To, 1)
		return nil
	})
	require.ErrorIs(t, err, pm.ErrUnsupported)
	require.Zero(t, root.To+other.To)
}

func TestRepliesPointIntoAPodsPool(t *testing.T) {
	_, a, b := twoHosts(t)
	require.NoError(t, must(a.open(bankName, pm.Create())).Close()) // another pool of that name
	b.spawn("server", "pool").ready()
	b.spawn("staller", "").ready().stop()
	conn := must(a.dial(channel))
	root := must(theBank.Call(bounded(t), must(conn.NewBuffer(64)), nil))
	require.Same(t, must(pm.Root[bank](conn.Pool(), "main")), root)
	require.Equal(t, bank{-2, 2}, must(balances(bounded(t), conn.Pool(), root)))
}

func TestAStoppedHostsTransactionIsNotRolledBack(t *testing.T) {
	if !proctest.Apart(t) {
		return
	}
	_, a, b := twoHosts(t)
	pool, root := a.createBank()
	staller := b.spawn("staller", "").ready()
	require.ErrorIs(t, a.evict("b"), rpcool.ErrBusy)
	b.signal(syscall.SIGSTOP)
	a.awaitState("b", "lost")
	requireLocked(t, pool, root)
	b.signal(syscall.SIGCONT)
	staller.stop()
	require.Equal(t, bank{-2, 2}, must(balances(bounded(t), pool, root)))
}

func TestASurvivorRollsBackAFencedHost(t *testing.T) {
	if !proctest.Apart(t) {
		return
	}
	r := newRack(t)
	a, b := r.host("a"), r.host("b; x")
	// The fence program fails until the file "off" says that it can do its work.
	a.cfg.Fence, a.cfg.FenceAfter = filepath.Join(r.dir, "fence"), time.Millisecond
	require.NoError(t, os.WriteFile(a.cfg.Fence, fmt.Appendf(nil, "#!/bin/sh\ncd '%s'\necho \"$1\" >asked\ntest -e off\n", r.dir), 0o700))
	pool, root := a.start().createBank()
	b.start().spawn("staller", "").ready()
	b.spawn("server", "").ready()
	conn := must(a.dial(channel))
	kept := must(heap.Clone(conn.Heap(), grow(4)))

	b.powerOff()
	<-conn.Done()
	eventually(t, func(c *assert.CollectT) {
		asked, _ := os.ReadFile(filepath.Join(r.dir, "asked")) // it may not be there yet
		assert.Equal(c, "b; x\n", string(asked))
	})
	requireLocked(t, pool, root)
	require.NoError(t, os.WriteFile(filepath.Join(r.dir, "off"), nil, 0o600))
	require.Equal(t, bank{-1, 1}, must(balances(bounded(t), pool, root)))
	require.NoError(t, pool.Check(bounded(t)))

	// Its part of the device stays taken while a survivor maps any of it.
	require.Equal(t, "evicted", a.states()["b; x"])
	require.Equal(t, grow(4), kept)
	require.NoError(t, conn.Close())
	a.awaitState("b; x", "")
	for _, kv := range must(r.etcd.Get(bounded(t), "/", clientv3.WithPrefix())).Kvs {
		require.NotContains(t, string(kv.Value), must(os.Readlink(filepath.Join(b.cfg.Data, "host"))), "%s", kv.Key)
	}

	b.start().spawn("server", "").ready()
	requireSameTree(t, must(a.dial(channel)), "a")
	b.spawn("staller", "").ready().stop()
	require.Equal(t, bank{-3, 3}, must(balances(bounded(t), pool, root)))
}

func TestAHostThatWakesEvictedStops(t *testing.T) {
	if !proctest.Apart(t) {
		return
	}
	_, a, b := twoHosts(t)
	b.signal(syscall.SIGSTOP)
	a.awaitState("b", "lost")
	require.NoError(t, a.evict("b"))
	b.signal(syscall.SIGCONT)
	require.Contains(t, b.daemon.lastWords(), "this host was evicted")
}

func TestLosingEtcdLosesNoPodPool(t *testing.T) {
	r := newRack(t)
	a := r.host("a").start()
	pool, root := a.createBank()
	require.NoError(t, move(bounded(t), pool, func() {}))
	require.NoError(t, pool.Close())
	a.daemon.stop()
	must(r.etcd.Delete(bounded(t), "/", clientv3.WithPrefix()))

	b := r.host("b").start()
	must(b.open("new", pm.Create(), pm.InPod()))
	pool = must(a.start().open(bankName))
	require.Same(t, root, must(pm.Root[bank](pool, "main")))
	require.Equal(t, bank{-1, 1}, must(balances(bounded(t), pool, root)))
}
