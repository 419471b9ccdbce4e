//go:build system

package clustertest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"reflect"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/wiring"
	"example.com/rpcool/rpcool"
)

const (
	port, relayPort = ":7070", ":7071"
	delay           = 50 * time.Millisecond // each way
	treeDepth       = 13
)

func TestSystemNetwork(t *testing.T) {
	cl := startCluster(t)
	start := func(label, advertised string) (*host, *remote) {
		ip := cl.newIP()
		h := cl.startHostAt(label, ip, "--listen", ip+port, "--advertise", ip+advertised,
			"--tls-ca", mounted+"ca.crt", "--tls-cert", mounted+"host.crt", "--tls-key", mounted+"host.key")
		peer := attach(t, "exec", "--interactive", h.container, mounted+"peer")
		require.NoError(t, peer.order("Serve", label, nil))
		return h, peer
	}
	_, a := start("a", port)
	h, b := start("b", relayPort)
	require.NoError(t, b.order("Relay", h.ip, nil))
	dial := func(from *remote, name string) (place uint64) {
		await(t, func() error { return from.order("Dial", name, &place) })
		return place
	}
	events := func(of *remote) (events []string) {
		require.NoError(t, of.order("Events", true, &events))
		return events
	}

	cl.stage("call a directly, and b through a delay")
	var took time.Duration
	busy, idle := dial(b, "a"), dial(b, "a")
	require.NoError(t, b.order("Mirror", busy, &took))
	require.NoError(t, b.order("Mirror", idle, &took))
	delayed := dial(a, "b")
	require.NoError(t, errors.Join(a.order("Mirror", delayed, &took), a.order("Close", delayed, nil)))
	require.GreaterOrEqual(t, took, 2*delay)
	await(t, func() error {
		return unless(slices.Contains(events(b), "done"), "the relay has not passed the close on")
	})

	cl.stage("cut b off")
	require.NoError(t, errors.Join(b.order("Block", busy, nil), b.order("Watch", idle, nil)))
	await(t, func() error { return unless(slices.Contains(events(a), "block"), "the call has not arrived") })
	docker(t, "network", "disconnect", h.name, h.container)
	cut := time.Now()
	ran := []string{"mirror", "mirror", "block", "context canceled", "done", "done"}
	saw := []string{"mirror", "done", "peer gone", "idle done"}
	await(t, func() error {
		here, there := events(b), events(a)
		return unless(len(here) >= len(saw) && len(there) >= len(ran), "a has seen %q, and b %q", there, here)
	})
	require.Less(t, time.Since(cut), 2*wiring.Silence)
	require.ElementsMatch(t, saw, events(b))
	require.ErrorContains(t, b.order("Mirror", idle, &took), "is lost")
	require.NoError(t, errors.Join(b.order("Close", busy, nil), b.order("Close", idle, nil)))

	cl.stage("join b again")
	docker(t, "network", "connect", "--ip", h.ip, h.name, h.container)
	back := map[uint64]bool{}
	await(t, func() error {
		if place := dial(b, "a"); place == busy || place == idle {
			back[place] = true
		} else {
			require.NoError(t, b.order("Close", place, nil))
		}
		return unless(len(back) == 2, "of %#x and %#x, only %v came back", busy, idle, back)
	})
	require.NoError(t, b.order("Mirror", busy, &took))
	require.ElementsMatch(t, append(ran, "mirror"), events(a))
}

type tree struct {
	Path        string
	Left, Right *tree
}

func grow(depth int, path, left, right string) *tree {
	if depth == 0 {
		return nil
	}
	return &tree{path, grow(depth-1, path+left, left, right), grow(depth-1, path+right, left, right)}
}

func (t *tree) flip() *tree {
	if t != nil {
		t.Left, t.Right = t.Right.flip(), t.Left.flip()
	}
	return t
}

var (
	mirror = rpcool.NewMethod[tree, tree]("Mirror")
	block  = rpcool.NewMethod[int, int]("Block")
)

// Peer serves a channel, and calls another host's.
type Peer struct {
	conns  sync.Map // by the address of their first object
	mu     sync.Mutex
	events []string
}

func (p *Peer) note(event string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.events = append(p.events, event)
}

func (p *Peer) Events(_ bool, events *[]string) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	*events = slices.Clone(p.events)
	return nil
}

func (p *Peer) Serve(name string, _ *struct{}) error {
	ctx, cancel := bounded()
	defer cancel()
	srv, err := rpcool.Listen(ctx, name)
	if err != nil {
		return err
	}
	mirror.Handle(srv, func(c *rpcool.Call, in *tree) (*tree, error) {
		p.note("mirror")
		done := c.Peer().Done()
		go func() { <-done; p.note("done") }()
		return in.flip(), nil
	})
	block.Handle(srv, func(c *rpcool.Call, _ *int) (*int, error) {
		p.note("block")
		<-c.Context().Done()
		p.note(c.Context().Err().Error())
		return nil, c.Context().Err()
	})
	go srv.Serve(context.Background()) //nolint:errcheck // it ends with the container
	return nil
}

func (p *Peer) Dial(name string, place *uint64) error {
	ctx, cancel := bounded()
	defer cancel()
	conn, err := rpcool.Dial(ctx, name)
	if err != nil {
		return err
	}
	first, err := heap.New[tree](conn.Heap())
	*place = uint64(reflect.ValueOf(first).Pointer())
	p.conns.Store(*place, conn)
	return errors.Join(err, unless(conn.Transport() == rpcool.TCP, "the transport is %v", conn.Transport()))
}

func (p *Peer) conn(place uint64) *rpcool.Conn {
	conn, _ := p.conns.Load(place)
	return conn.(*rpcool.Conn)
}

func (p *Peer) Close(place uint64, _ *struct{}) error { return p.conn(place).Close() }

func (p *Peer) Mirror(place uint64, took *time.Duration) error {
	ctx, cancel := bounded()
	defer cancel()
	in, began := grow(treeDepth, "/", "l", "r"), time.Now()
	out, err := mirror.Invoke(ctx, p.conn(place), in)
	if *took = time.Since(began); err != nil {
		return err
	}
	return unless(reflect.DeepEqual(out, grow(treeDepth, "/", "r", "l")), "the tree came back wrong")
}

// Block starts a call without a deadline, and notes how it ends.
func (p *Peer) Block(place uint64, _ *struct{}) error {
	go func() {
		if _, err := block.Invoke(context.Background(), p.conn(place), nil); errors.Is(err, rpcool.ErrPeerGone) {
			p.note("peer gone")
		} else {
			p.note(fmt.Sprint(err))
		}
	}()
	return nil
}

// Watch notes the end of a connection.
func (p *Peer) Watch(place uint64, _ *struct{}) error {
	go func() { <-p.conn(place).Done(); p.note("idle done") }()
	return nil
}

// Relay passes connections on to the daemon, late. Not every kernel has netem.
func (*Peer) Relay(ip string, _ *struct{}) error {
	l, err := net.Listen("tcp", ip+relayPort)
	if err != nil {
		return err
	}
	go func() {
		for in, err := l.Accept(); err == nil; in, err = l.Accept() {
			if out, err := net.Dial("tcp", ip+port); err == nil {
				go copyLate(in, out)
				go copyLate(out, in)
			}
		}
	}()
	return nil
}

func copyLate(to io.WriteCloser, from io.Reader) {
	type packet struct {
		due  time.Time
		data []byte
	}
	packets := make(chan packet, 1024)
	go func() {
		for p := range packets {
			time.Sleep(time.Until(p.due))
			_, _ = to.Write(p.data) // the other direction meets the failure
		}
		_ = to.Close()
	}()
	defer close(packets)
	for b := make([]byte, 64<<10); ; {
		n, err := from.Read(b)
		if packets <- (packet{time.Now().Add(delay), slices.Clone(b[:n])}); err != nil {
			return
		}
	}
}
