//go:build verbs

package verbs

import (
	"io"
	"net"
	"os/exec"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/errs"
)

// slack is for an emulated machine on a busy host.
const slack = 3 * time.Second

// tcpOverLink has its ends on the devices of twoAdapters.
func tcpOverLink(t *testing.T) (client, server net.Conn) {
	l := listen(t, "10.2.0.1")
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(10, 2, 0, 2)}}
	client, server = must(dialer.Dial("tcp", l.Addr().String())), must(l.Accept())
	t.Cleanup(func() { _, _ = client.Close(), server.Close() }) // a Conn may have
	return client, server
}

func connectOverLink(t *testing.T) (a, b *Conn) {
	client, server := tcpOverLink(t)
	a, b, errA, errB := upgradeBoth(t, client, server)
	require.NoError(t, errA)
	require.NoError(t, errB)
	require.NotEqual(t, a.pair.own.GID, b.pair.own.GID)
	return a, b
}

// impairLink gives all packets to a queueing discipline until the test ends. The tethers' pass through lo.
func impairLink(t *testing.T, discipline ...string) {
	tc := func(args ...string) {
		out, err := exec.Command("/tmp/tc", args...).CombinedOutput()
		require.NoError(t, err, "%s", out)
	}
	for _, device := range []string{"lo", "end1", "end2"} {
		tc(append([]string{"qdisc", "add", "dev", device, "root"}, discipline...)...)
		t.Cleanup(func() { tc("qdisc", "del", "dev", device, "root") })
	}
}

// requireGone requires that each of the blocked calls fails by the deadline, and says why.
func requireGone(t *testing.T, deadline time.Time, why string, blocked map[string]<-chan error) {
	for name, done := range blocked {
		select {
		case err := <-done:
			assert.ErrorIs(t, err, errs.PeerGone, name)
			assert.ErrorContains(t, err, why, name)
		case <-time.After(time.Until(deadline)):
			assert.Fail(t, "it still waits", name)
		}
	}
}

func TestGuestFallbackIfOnlySmallPacketsPass(t *testing.T) {
	client, server := tcpOverLink(t)
	impairLink(t, "tbf", "rate", "100mbit", "burst", "600", "limit", "100000")
	requireFallback(t, client, server, "a trial transfer")
}

func TestGuestCutLink(t *testing.T) {
	from := heapBytes(t, 1<<20)
	idleA, idleB := connectOverLink(t)
	filling, full := connectOverLink(t)
	offering, offered := connectOverLink(t)
	blocked := map[string]<-chan error{
		"the client's Read":  reading(idleA, make([]byte, 1)),
		"the server's Read":  reading(idleB, make([]byte, 1)),
		"the client's Write": writing(filling, make([]byte, 2*ringBytes)),
		"the server's Write": writing(full, make([]byte, 2*ringBytes)),
		"a Write's offer":    writing(offering, from),
	}
	for _, c := range []*Conn{filling, full} {
		until(t, c, func() bool { return c.flow.arrived.bytes == ringBytes && c.completed == c.posted })
	}
	until(t, offered, func() bool { return offered.flow.offer.bytes > 0 })
	for name, done := range blocked {
		require.Empty(t, done, name)
	}

	impairLink(t, "netem", "loss", "100%")
	cut := time.Now()
	blocked["a Read's fetch"] = reading(offered, make([]byte, 1))
	requireGone(t, cut.Add(10*time.Second+slack), "retry counter exceeded", blocked)
	t.Log("all failed within", time.Since(cut))
}

// TestGuestSilence has its cases wait side by side, since each takes 10 s.
func TestGuestSilence(t *testing.T) {
	from := heapBytes(t, 1<<20)
	idleA, idleB := connect(t)
	idle := reading(idleB, make([]byte, 1))

	// The writer is blocked at every check, but its reader moves.
	hasty, slow := connect(t)
	hurried := writing(hasty, make([]byte, 16*ringBytes))
	slowly := start(func() (err error) {
		for p, left := make([]byte, ringBytes), 16; left > 0 && err == nil; left-- {
			time.Sleep(900 * time.Millisecond)
			_, err = io.ReadFull(slow, p)
		}
		return err
	})

	filling, _ := connect(t)
	offering, _ := connect(t)
	unread := map[string]<-chan error{"a Write for credit": writing(filling, make([]byte, 2*ringBytes)), "a Write's offer": writing(offering, from)}
	began := time.Now()

	// A request that was never posted stands for one that a failed adapter never completes.
	broken, _ := connect(t)
	broken.mu.Lock()
	broken.posted++
	broken.mu.Unlock()
	requireGone(t, time.Now().Add(10*time.Second+slack), "nothing was acknowledged", map[string]<-chan error{"Read": reading(broken, make([]byte, 1))})
	requireGone(t, began.Add(maxUnread+checkInterval+slack), "unread", unread)

	assert.NoError(t, <-hurried)
	assert.NoError(t, <-slowly)
	must(idleA.Write([]byte{1}))
	assert.NoError(t, <-idle, "an idle connection ended")
}
