package pod_test

import (
	"bytes"
	"os"
	"slices"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	clientv3 "go.etcd.io/etcd/client/v3"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/pod"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/rpcool"
)

// links returns those in the device.
func (r *rack) links() []pod.Link {
	d := must(pod.Open(r.device))
	defer func() { require.NoError(r.t, d.Close()) }()
	return slices.Collect(d.Links())
}

func (r *rack) awaitLinks(n int) {
	r.t.Helper()
	eventually(r.t, func(c *assert.CollectT) { assert.Len(c, r.links(), n) })
}

func (r *rack) revision() int64 {
	return must(r.etcd.Get(bounded(r.t), "none", clientv3.WithCountOnly())).Header.Revision
}

func twoHosts(t *testing.T) (r *rack, a, b *host) {
	r = newRack(t)
	return r, r.host("a").start(), r.host("b").start()
}

func TestCallsBetweenHosts(t *testing.T) {
	r, a, b := twoHosts(t)
	b.spawn("server", "").ready()
	conn := must(a.dial(channel))
	requireSameTree(t, conn, "a")
	require.Equal(t, "a", b.status().Connections[0].Client.Host)
	require.Equal(t, b.status().Heaps[0].Address, a.status().Heaps[0].Address)

	require.ErrorIs(t, failure(lookSealed.Invoke(bounded(t), conn, grow(2))), rpcool.ErrUnsupported)
	require.ErrorIs(t, must(conn.NewBuffer(8)).Seal(), rpcool.ErrUnsupported)
	require.ErrorIs(t, failure(conn.NewBuffer(16<<20)), heap.ErrFull)
	require.ErrorIs(t, failure(a.dial("pod/nothing")), rpcool.ErrUnknownChannel)
	requireSameTree(t, must(b.dial(channel)), "")
	require.NoError(t, conn.Close())
	r.awaitLinks(0)
}

func TestAreasAreWipedAndReusedWithoutEtcd(t *testing.T) {
	r := newRack(t)
	a, b := r.host("a").start(), r.host("b")
	b.cfg.Pod.HeapBytes = 4 << 20
	b.start().spawn("server", "").ready()
	secret := bytes.Repeat([]byte("secret"), 1000)
	var first pod.Area
	var revision int64
	for round := range short.Pick(5, 2) {
		conn := must(a.dial(channel))
		area := r.links()[0].Area
		if round == 0 {
			first, revision = area, r.revision()
		}
		require.Equal(t, first, area)
		holds := func() bool {
			return bytes.Contains(mem.Bytes(uintptr(a.status().Heaps[0].Address), uintptr(area.Bytes)), secret)
		}
		require.False(t, holds())
		must(heap.Clone(conn.Heap(), &secret))
		require.True(t, holds())
		require.NoError(t, conn.Close())
		r.awaitLinks(0)
	}
	require.Equal(t, revision, r.revision())
}

func TestAFullDeviceIsAnError(t *testing.T) {
	_, a, b := twoHosts(t)
	b.spawn("server", "").ready()
	var conns []*rpcool.Conn
	conn, err := a.dial(channel)
	for ; err == nil; conn, err = a.dial(channel) {
		conns = append(conns, conn)
	}
	require.ErrorIs(t, err, heap.ErrFull)
	require.Len(t, conns, 15)
	requireSameTree(t, conns[14], "a")
}

func TestWhatCannotCrossHostsIsRefused(t *testing.T) {
	r, a, b := twoHosts(t)
	for _, kind := range []string{"shared", "local pool"} {
		server := b.spawn("server", kind).ready()
		err := failure(a.dial(channel, rpcool.WaitForServer()))
		require.ErrorIs(t, err, rpcool.ErrUnsupported)
		require.ErrorContains(t, err, `only on host "b"`)
		server.stop()
	}
	b.spawn("server", "").ready()
	outsider := r.host("c")
	outsider.cfg.Pod.Name, outsider.cfg.Pod.Device = "", ""
	require.ErrorContains(t, failure(outsider.start().dial(channel)), `host "b", which shares no memory`)
}

func TestOnlyNamedGroupsMayMapTheDevice(t *testing.T) {
	short.Skip(t, "permissions")
	if os.Geteuid() != 0 {
		t.Skip("only root can run a client as another user")
	}
	r, a, b := twoHosts(t)
	require.NoError(t, os.Chmod(r.dir, 0o711))
	b.spawn("server", "").ready()
	require.Equal(t, "true true", a.spawn("stranger", "").line())
	a.daemon.stop()
	a.cfg.Pod.Groups = []uint32{65533}
	require.Equal(t, "false false", a.start().spawn("stranger", "").line())
}

func TestEitherEndsDeathReachesTheOtherHost(t *testing.T) {
	r, a, b := twoHosts(t)
	server := b.spawn("server", "").ready()
	client := a.spawn("client", "")
	require.Equal(t, "blocked", server.line())
	client.kill()
	require.Equal(t, "released", server.line())
	r.awaitLinks(0)

	conn := must(a.dial(channel))
	buf := must(conn.NewBuffer(4096))
	kept := must(echo.Call(bounded(t), buf, must(heap.Clone(buf, grow(3)))))
	server.kill()
	require.ErrorIs(t, failure(block.Invoke(bounded(t), conn, nil)), rpcool.ErrPeerGone)
	b.spawn("server", "").ready()
	requireSameTree(t, must(a.dial(channel)), "a")
	require.Equal(t, grow(3), kept)
}

func TestLinksOutlastBothDaemons(t *testing.T) {
	r := newRack(t)
	r.lease *= 30 // so that no restart can be too slow
	a, b := r.host("a").start(), r.host("b").start()
	server := b.spawn("server", "").ready()
	conn := must(a.dial(channel))
	kept := must(heap.Clone(conn.Heap(), grow(5)))
	client := a.spawn("client", "")
	require.Equal(t, "blocked", server.line())

	a.daemon.kill()
	b.daemon.stop()
	client.kill()
	requireSameTree(t, conn, "a")
	a.start()
	b.start()
	require.Equal(t, "released", server.line())
	eventually(t, func(c *assert.CollectT) {
		assert.Len(c, a.status().Connections, 1)
		assert.Len(c, b.status().Connections, 1)
	})
	for range 2 {
		requireSameTree(t, must(a.dial(channel)), "a")
	}
	require.Equal(t, grow(5), kept)
	require.NoError(t, conn.Close())
	r.awaitLinks(2)
}

// Row 10 of the failures: a host that is slow keeps its memory.
func TestAStoppedHostsPeersAreToldButItsMemoryStays(t *testing.T) {
	if !proctest.Apart(t) {
		return
	}
	r, a, b := twoHosts(t)
	server := a.spawn("server", "").ready()
	client := b.spawn("client", "")
	require.Equal(t, "blocked", server.line())
	theirs := r.links()[0]

	b.signal(syscall.SIGSTOP)
	require.Equal(t, "released", server.line())
	a.awaitState("b", "lost")
	requireSameTree(t, must(r.host("c").start().dial(channel)), "c")
	links := r.links()
	require.Len(t, links, 2)
	require.NotEqual(t, links[0].Offset, links[1].Offset)
	require.Equal(t, theirs.Serial, links[0].Serial)

	b.signal(syscall.SIGCONT)
	client.lastWords() // its call has ended, and so has it
	r.awaitLinks(1)
	a.awaitState("b", "live")
}
