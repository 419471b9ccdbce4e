//go:build verbs

package verbs

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"regexp"
	"runtime"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/lab"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/window"
)

// runPeer writes, reads to the end, and says how much it read.
func runPeer(ctx context.Context, args []string) error {
	c := must(Upgrade(ctx, must(net.Dial("tcp", args[0])), false))
	must(c.Write([]byte("last words")))
	fmt.Println(must(io.Copy(io.Discard, c)))
	return nil
}

func TestMain(m *testing.M) {
	proctest.Main(proctest.Roles{"peer": runPeer})
	// Root has no limit on pinned memory. A device refuses threads whose credentials
	// are not those of its opener, so the process starts afresh.
	if lab.InGuest() && os.Getuid() == 0 {
		panic(cmp.Or(unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: 64 << 20, Max: 64 << 20}),
			syscall.Setuid(1), syscall.Exec(os.Args[0], os.Args, os.Environ())))
	}
	goleak.VerifyTestMain(m)
}

func must[T any](v T, err error) T { return proctest.Must(v, err) }

func pinnedKiB() int {
	return must(strconv.Atoi(string(regexp.MustCompile(`VmPin:\s*(\d+)`).FindSubmatch(must(os.ReadFile("/proc/self/status")))[1])))
}

var audited *testing.T

// listen also requires that the test frees all that it takes.
func listen(t *testing.T, ip string) net.Listener {
	lab.GuestOnly(t)
	require.NoError(t, Available())
	l := must(net.Listen("tcp", ip+":0"))
	t.Cleanup(func() { assert.NoError(t, l.Close()) })
	if audited != t { // the first listener's cleanup runs after those of all connections
		audited = t
		files := len(proctest.Descriptors(os.Getpid()))
		t.Cleanup(func() {
			assert.Zero(t, pinnedKiB())
			assert.LessOrEqual(t, len(proctest.Descriptors(os.Getpid())), files)
		})
	}
	return l
}

func tcpPair(t *testing.T) (client, server net.Conn) {
	l := listen(t, lab.SoftRoCEAddr)
	client, server = must(net.Dial("tcp", l.Addr().String())), must(l.Accept())
	t.Cleanup(func() { _, _ = client.Close(), server.Close() }) // a Conn may have
	return client, server
}

func start(f func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	return done
}

func upgradeBoth(t *testing.T, client, server net.Conn) (a, b *Conn, errA, errB error) {
	done := start(func() (err error) { b, err = Upgrade(t.Context(), server, true); return err })
	a, errA = Upgrade(t.Context(), client, false)
	errB = <-done
	for _, c := range []*Conn{a, b} {
		if c != nil {
			t.Cleanup(func() { assert.NoError(t, c.Close()) })
		}
	}
	return a, b, errA, errB
}

func connect(t *testing.T) (a, b *Conn) {
	client, server := tcpPair(t)
	a, b, errA, errB := upgradeBoth(t, client, server)
	require.NoError(t, errA)
	require.NoError(t, errB)
	return a, b
}

var nextHeap = window.Base + 1<<30

func heapBytes(t *testing.T, n uintptr) []byte {
	lab.GuestOnly(t)
	require.NoError(t, window.Reserve())
	f := must(window.NewFile("test", n))
	m := must(window.Map(f, mem.Range{Base: nextHeap, Size: n}))
	nextHeap += 1 << 30
	t.Cleanup(func() {
		assert.NoError(t, m.Close())
		_ = f.Close() // it is in memory
	})
	return mem.Bytes(m.Base, n)
}

func fill(b []byte) []byte {
	r := rand.New(rand.NewPCG(rand.Uint64(), 0))
	for i := range b {
		b[i] = byte(r.Uint32())
	}
	return b
}

func reading(c *Conn, p []byte) <-chan error {
	return start(func() error { _, err := io.ReadFull(c, p); return err })
}

func writing(c *Conn, p []byte) <-chan error {
	return start(func() error { _, err := c.Write(p); return err })
}

// until waits for a state of c.
func until(t *testing.T, c *Conn, state func() bool) {
	require.Eventually(t, func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		return state()
	}, 20*time.Second, time.Millisecond)
}

// limitPins lets this process pin no more memory, until the test ends or undo is called.
func limitPins(t *testing.T) (undo func()) {
	var old unix.Rlimit
	require.NoError(t, unix.Getrlimit(unix.RLIMIT_MEMLOCK, &old))
	require.NoError(t, unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Max: old.Max}))
	undo = func() { require.NoError(t, unix.Setrlimit(unix.RLIMIT_MEMLOCK, &old)) }
	t.Cleanup(undo)
	return undo
}

func TestGuestRandomSizes(t *testing.T) {
	const total, most = 12 << 20, 1 << 19
	seed := rand.Uint64()
	t.Log("seed", seed)
	var buffers [4][2][]byte
	for i := range buffers {
		buffers[i] = [2][]byte{fill(heapBytes(t, 2*most)), fill(make([]byte, 2*most))}
	}
	a, b := connect(t)
	var sums [4]uint32
	var wg sync.WaitGroup
	for i, move := range []func([]byte) (int, error){a.Write, b.Read, b.Write, a.Read} {
		wg.Go(func() {
			r := rand.New(rand.NewPCG(seed, uint64(i)))
			for left := total; left > 0; {
				p := buffers[i][r.IntN(2)][r.IntN(most):][:min(left, r.IntN(most>>r.IntN(19)))]
				n, err := move(p)
				if !assert.NoError(t, err) {
					return
				}
				sums[i] = crc32.Update(sums[i], crc32.IEEETable, p[:n])
				left -= n
			}
		})
	}
	wg.Wait()
	assert.Equal(t, sums[0], sums[1])
	assert.Equal(t, sums[2], sums[3])
}

func TestGuestHeapToHeap(t *testing.T) {
	from, to := fill(heapBytes(t, 5<<20))[3:], heapBytes(t, 5<<20)[3:] // two offers
	a, b := connect(t)
	idle := pinnedKiB()
	assert.LessOrEqual(t, idle, 2*256)
	ring := bytes.Clone(b.pair.ring)
	wrote := writing(a, from)
	until(t, b, func() bool { return b.flow.offer.bytes > 0 })
	offered := b.flow.offer
	require.NoError(t, <-reading(b, to))
	require.NoError(t, <-wrote)
	assert.True(t, bytes.Equal(from, to))
	assert.True(t, bytes.Equal(ring, b.pair.ring), "the bytes went through the ring")
	assert.Equal(t, idle, pinnedKiB())

	b.mu.Lock()
	b.flow.offer = offered
	b.mu.Unlock()
	assert.ErrorIs(t, <-reading(b, to), errs.Protocol, "the key outlived its Write")
}

func TestGuestLargeWritePinsLittle(t *testing.T) {
	from := heapBytes(t, 16<<20)
	a, b := connect(t)
	wrote := writing(a, from)
	until(t, b, func() bool { return b.flow.offer.bytes > 0 })
	assert.Less(t, pinnedKiB(), 8<<10)
	require.NoError(t, b.Close())
	assert.ErrorIs(t, <-wrote, errs.PeerGone)
}

func TestGuestOfferOpensNothingElse(t *testing.T) {
	from := heapBytes(t, 1<<20)
	a, b := connect(t)
	wrote := writing(a, from[8:][:minOfferBytes])
	until(t, b, func() bool { return b.flow.offer.bytes > 0 })
	b.mu.Lock()
	b.flow.offer.addr--
	b.mu.Unlock()
	assert.ErrorIs(t, <-reading(b, make([]byte, 1)), errs.Protocol)
	assert.Error(t, <-wrote)
}

func TestGuestNoPinsLeft(t *testing.T) {
	from, to := fill(heapBytes(t, 1<<20)), heapBytes(t, 1<<20)
	a, b := connect(t)
	for _, atWriter := range []bool{true, false} {
		clear(to)
		undo := func() {}
		if atWriter {
			undo = limitPins(t)
		}
		wrote := writing(a, from)
		until(t, b, func() bool { return b.flow.offer.bytes > 0 || b.flow.arrived.bytes > b.flow.readBytes })
		if !atWriter {
			undo = limitPins(t)
		}
		require.Equal(t, atWriter, b.flow.offer.bytes == 0)
		require.NoError(t, <-reading(b, to))
		require.NoError(t, <-wrote)
		assert.True(t, bytes.Equal(from, to))
		undo()
	}
}

func TestGuestSlowReader(t *testing.T) {
	a, b := connect(t)
	// Messages come back without a reader, and bytes do not.
	want := fill(make([]byte, ringBytes))
	for i := range 3 * queueDepth {
		must(a.Write(want[i:][:1]))
	}
	must(a.Write(want[3*queueDepth:]))
	until(t, a, func() bool { return a.completed == a.posted })
	require.False(t, a.Writable(1))
	wrote := writing(a, []byte{1})
	time.Sleep(100 * time.Millisecond)
	require.Empty(t, wrote)

	got := make([]byte, len(want)+1)
	require.NoError(t, <-reading(b, got))
	require.NoError(t, <-wrote)
	assert.True(t, bytes.Equal(append(want, 1), got))
	assert.Eventually(t, func() bool { return a.Writable(4096) }, 10*time.Second, time.Millisecond)
}

func TestGuestIdleHoldsNoThread(t *testing.T) {
	a, b := connect(t)
	read := reading(b, make([]byte, 1))
	time.Sleep(200 * time.Millisecond)
	calls := runtime.NumCgoCall()
	time.Sleep(200 * time.Millisecond)
	assert.Equal(t, calls, runtime.NumCgoCall())
	stacks := make([]byte, 1<<20)
	assert.NotContains(t, string(stacks[:runtime.Stack(stacks, true)]), "_Cfunc_")
	must(a.Write([]byte{1}))
	assert.NoError(t, <-read)
}

// garbled changes a byte of the first thing that it reads.
type garbled struct {
	net.Conn
	offset int
	once   sync.Once
}

func (g *garbled) Read(p []byte) (int, error) {
	n, err := g.Conn.Read(p)
	g.once.Do(func() { p[g.offset] ^= 1 })
	return n, err
}

func requireFallback(t *testing.T, client, server net.Conn, why string) {
	_, _, errA, errB := upgradeBoth(t, client, server)
	require.ErrorContains(t, errB, why)
	require.Equal(t, errs.Unsupported, errs.KindOf(errA))
	require.Equal(t, errs.Unsupported, errs.KindOf(errB))
	for _, ends := range [][2]net.Conn{{client, server}, {server, client}} {
		must(ends[0].Write([]byte("hi")))
		got := make([]byte, 8)
		require.Equal(t, "hi", string(got[:must(ends[1].Read(got))]))
	}
}

func TestGuestFallback(t *testing.T) {
	// The offsets are those of the link layer, the queue pair's number and the nonce.
	for why, offset := range map[string]int{"InfiniBand": 11, "RDMA failed at the peer": 34, "late or wrong": 56} {
		t.Run(why, func(t *testing.T) {
			client, server := tcpPair(t)
			requireFallback(t, client, &garbled{Conn: server, offset: offset}, why)
		})
	}
	t.Run("no pins", func(t *testing.T) {
		client, server := tcpPair(t)
		limitPins(t)
		requireFallback(t, client, server, "ulimit")
	})
}

func TestGuestCancelledHandshake(t *testing.T) {
	client, _ := tcpPair(t)
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	_, err := Upgrade(ctx, client, false)
	assert.ErrorIs(t, err, context.DeadlineExceeded)
}

func TestGuestCloseDeliversOverTLS(t *testing.T) {
	client, server := tcpPair(t)
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	template := &x509.Certificate{DNSNames: []string{"peer"}, NotAfter: time.Now().Add(time.Hour)}
	der := must(x509.CreateCertificate(rand.NewChaCha8([32]byte{}), template, template, key.Public(), key))
	config := &tls.Config{ServerName: "peer", RootCAs: x509.NewCertPool(), Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}}}
	config.RootCAs.AddCert(must(x509.ParseCertificate(der)))
	a, b, errA, errB := upgradeBoth(t, tls.Client(client, config), tls.Server(server, config))
	require.NoError(t, errA)
	require.NoError(t, errB)

	want := fill(make([]byte, 100<<10))
	must(a.Write(want))
	require.NoError(t, a.Close())
	assert.True(t, bytes.Equal(want, must(io.ReadAll(b))))
	assert.ErrorIs(t, <-writing(b, want), errs.PeerGone)
}

func TestGuestCloseUnblocks(t *testing.T) {
	from, to := heapBytes(t, 4<<20), heapBytes(t, 4<<20)
	for i := range 12 {
		t.Run(strconv.Itoa(i), func(t *testing.T) {
			p := from
			if i%2 == 1 {
				p = make([]byte, len(from))
			}
			a, b := connect(t)
			read, wrote := reading(a, make([]byte, 1)), writing(a, p)
			if i < 2 {
				until(t, b, func() bool { return b.flow.offer.bytes > 0 || b.flow.arrived.bytes == ringBytes })
				require.NoError(t, a.Close())
				assert.ErrorIs(t, <-wrote, errs.Closed)
				assert.ErrorIs(t, <-read, errs.Closed)
				must(io.ReadAll(b))
				return
			}
			fetched := reading(b, to)
			time.Sleep(rand.N(40 * time.Millisecond))
			closed := start([]*Conn{a, b}[i/2%2].Close)
			for _, done := range []<-chan error{read, wrote, fetched} {
				assert.NotErrorIs(t, <-done, errs.Protocol)
			}
			assert.NoError(t, <-closed)
		})
	}
}

func TestGuestBadPeer(t *testing.T) {
	for name, misbehave := range map[string]func(*Conn){
		"credit": func(c *Conn) { c.tell(control{kind: kindCredit, a: 1 << 20}) },
		"key":    func(c *Conn) { c.tell(control{kind: kindOffer, key: 1, a: 4096, b: minOfferBytes}) },
		"offset": func(c *Conn) { c.flow.sent.bytes++; c.writeRing([]byte{1}) },
		"tether": func(c *Conn) { must(c.tether.Write([]byte{1})) },
	} {
		t.Run(name, func(t *testing.T) {
			a, b := connect(t)
			a.mu.Lock()
			misbehave(a)
			a.mu.Unlock()
			assert.ErrorIs(t, <-reading(b, make([]byte, 1)), errs.Protocol)
			assert.Error(t, <-reading(a, make([]byte, 1)))
		})
	}
}

// stoppedPeer returns a peer that has written, and has read nothing.
func stoppedPeer(t *testing.T) (*Conn, *proctest.Process) {
	l := listen(t, lab.SoftRoCEAddr)
	peer := proctest.Spawn(t, "peer", l.Addr().String())
	c := must(Upgrade(t.Context(), must(l.Accept()), true))
	until(t, c, func() bool { return c.flow.arrived.bytes > c.flow.readBytes })
	peer.Pause()
	return c, peer
}

func TestGuestCloseDeliversToStoppedPeer(t *testing.T) {
	c, peer := stoppedPeer(t)
	n := 0
	for end := time.Now().Add(time.Second); time.Now().Before(end); {
		if c.Writable(1) {
			n += must(c.Write([]byte{1}))
		}
	}
	require.NoError(t, c.Close())
	peer.Resume()
	peer.Expect(fmt.Sprint(n))
}

func TestGuestKilledPeer(t *testing.T) {
	from := heapBytes(t, 1<<20)
	c, peer := stoppedPeer(t)
	wrote := writing(c, from)
	until(t, c, func() bool { return c.flow.offering })
	peer.Kill()

	assert.ErrorIs(t, <-wrote, errs.PeerGone)
	got, err := io.ReadAll(c)
	assert.Equal(t, "last words", string(got))
	assert.ErrorIs(t, err, errs.PeerGone)
	assert.NoError(t, c.Close())
}
