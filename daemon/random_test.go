package daemon

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"runtime/debug"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/quota"
)

var seeds = flag.Uint64("seeds", 2, "how many sequences of random messages to send")

// monkey is a program that sends well-formed messages in any order.
type monkey struct {
	*rand.Rand
	rigs    []*rig
	sockets []*socket
	readers sync.WaitGroup
	seq     uint64

	mu     sync.Mutex
	gifts  []*gift
	passed map[string]int // requests that succeeded, by kind
}

type socket struct {
	*control.Wire
	rig      *rig
	answered chan uint64
	asked    map[uint64]*control.Message // guarded by monkey.mu
	first    *control.Message            // that makes it a server, a client or a member
}

// gift is what a daemon sent in answer to a request, or to a server that had made one.
type gift struct {
	*control.Message
	request *control.Message
	rig     *rig
	files   []*os.File
}

func pick[T any](m *monkey, from ...T) (none T) {
	if len(from) == 0 {
		return none
	}
	return from[m.IntN(len(from))]
}

func (m *monkey) oneIn(n int) bool { return m.IntN(n) == 0 }

func (m *monkey) connect(r *rig) *socket {
	conn := must(net.DialUnix("unix", nil, &net.UnixAddr{Name: r.cfg.Socket, Net: "unix"}))
	s := &socket{Wire: control.NewWire(conn), rig: r, answered: make(chan uint64, 64), asked: map[uint64]*control.Message{}}
	m.sockets = append(m.sockets, s)
	m.readers.Go(func() { m.read(s) })
	if !m.oneIn(50) {
		m.send(s, &control.Message{Op: control.OpHello})
	}
	return s
}

func (m *monkey) read(s *socket) {
	defer close(s.answered)
	for {
		got, files, err := s.Receive(1<<24, nil)
		if err != nil {
			return
		}
		m.mu.Lock()
		g := &gift{got, s.asked[got.Seq], s.rig, files}
		if got.Op == control.OpAccept {
			g.request = s.first
		} else if g.request != nil && got.Err() == nil {
			m.passed[fmt.Sprint(g.request.Op, g.request.Resumed)]++
		}
		if len(files) > 0 || got.Grant.Ticket != nil {
			m.gifts = append(m.gifts, g)
		}
		m.mu.Unlock()
		if got.Op == control.OpAccept && got.Grant.ID%8 != 0 {
			_ = s.Send(&control.Message{Op: control.OpReady, Grant: control.Grant{ID: got.Grant.ID}}) // it may be closed
		}
		select {
		case s.answered <- got.Seq:
		default:
		}
	}
}

// send waits a little for an answer, so that most requests follow each other and slow ones overlap.
func (m *monkey) send(s *socket, request *control.Message, files ...*os.File) {
	m.seq++
	m.mu.Lock()
	if request.Seq, s.asked[m.seq] = m.seq, request; s.first == nil && request.Op != control.OpHello {
		s.first = request
	}
	m.mu.Unlock()
	_ = s.Send(request, files...) // the daemon may have ended the session
	wait := 30 * time.Millisecond
	if m.oneIn(8) || slices.Contains([]control.Op{control.OpReady, control.OpRelease, control.OpDescribe, control.OpFold}, request.Op) {
		wait = 0
	}
	for timeout := time.After(wait); ; {
		select {
		case seq, open := <-s.answered:
			if seq == m.seq || !open {
				return
			}
		case <-timeout:
			return
		}
	}
}

func (m *monkey) gift(suits func(*gift) bool) *gift {
	m.mu.Lock()
	defer m.mu.Unlock()
	return pick(m, slices.DeleteFunc(slices.Clone(m.gifts), func(g *gift) bool { return !suits(g) })...)
}

func hasTicket(g *gift) bool { return g.Grant.Ticket != nil && g.request != nil }

func (m *monkey) message(op control.Op) *control.Message {
	r := &control.Message{
		Op:   op,
		Spec: control.ChannelSpec{Name: pick(m, "a", "b", "c", "d"), Shared: m.oneIn(3), Confined: m.oneIn(20), HeapBytes: 1 << 20, Depth: 1},
		Pool: &control.PoolSpec{
			Name: pick(m, "p", "q"), Create: !m.oneIn(4), ReadOnly: m.oneIn(3), Size: puddle.MinBytes, Perm: 0o600,
			Mode: pick(m, media.Auto, media.Auto, media.DiskSync, media.ProcessCrash), Pod: m.oneIn(3),
		},
		Host: "nobody", Methods: make([]control.Method, pick(m, 0, 1, 500)), Lanes: []uint32{m.Uint32N(6)},
	}
	r.Imports = []control.PoolSpec{*r.Pool}
	r.Imports[0].Address = pick[uint64](m, 0, 0x4200_0000_0000, 0x4200_0000_0000)
	if g := m.gift(hasTicket); g != nil {
		r.Grant.ID = g.Grant.ID
	}
	if g := m.gift(func(g *gift) bool { return g.Pool != nil }); g != nil {
		r.Pool.Decision = g.Pool.Decision
	}
	switch m.IntN(40) {
	case 0:
		r.Pool = nil
	case 1:
		r.Spec = control.ChannelSpec{}
	case 2:
		r.Error = "refused"
	case 3:
		r.Resumed = true
	}
	return r
}

// resume shows g to a daemon as its holder would, but for a slip now and then.
func (m *monkey) resume(g *gift) {
	request, files, s := m.message(control.OpResumeLink), slices.Clone(g.files), (*socket)(nil)
	request.Grant = g.Grant
	switch {
	case g.Op == control.OpAccept:
		files, s = nil, pick(m, slices.DeleteFunc(slices.Clone(m.sockets), func(s *socket) bool {
			return s.rig != g.rig || s.first == nil || s.first.Op != control.OpListen || s.first.Spec.Name != g.request.Spec.Name
		})...)
	case g.request.Op == control.OpListen:
		request.Op, request.Spec, request.Resumed = control.OpListen, g.request.Spec, true
	case g.request.Op == control.OpOpenPool:
		request.Op, request.Pool = control.OpResumePool, g.request.Pool
		if g.Grant.Device == nil && len(files) > 4 && g.Pool.Mode == media.DiskSync {
			files = []*os.File{files[2], files[3], files[0], files[4]}
		} else if len(files) > 3 {
			files = files[2:4]
		}
	}
	switch other := m.gift(hasTicket); m.IntN(24) {
	case 0:
		request.Grant.Ticket = slices.Clone(g.Grant.Ticket)
		request.Grant.Ticket[m.IntN(len(g.Grant.Ticket))] ^= 1
	case 1:
		request.Grant.Ticket = g.Grant.Ticket[:m.IntN(len(g.Grant.Ticket))]
	case 2:
		request.Grant.Ticket = other.Grant.Ticket
	case 3:
		files = other.files
	case 4:
		files = files[:m.IntN(len(files)+1)]
	case 5:
		m.Shuffle(len(files), func(i, j int) { files[i], files[j] = files[j], files[i] })
	case 6:
		request.Op = pick(m, control.OpListen, control.OpResumeLink, control.OpResumePool)
	case 7:
		request.Grant.Device, request.Spec.Shared = other.Grant.Device, !request.Spec.Shared
	case 8:
		s = pick(m, m.sockets...)
	}
	if s == nil {
		s = m.connect(g.rig)
	}
	m.send(s, request, files...)
}

func (m *monkey) hangUp(s *socket) {
	_ = s.Close() // it is closed once
	m.sockets = slices.DeleteFunc(m.sockets, func(o *socket) bool { return o == s })
}

func (m *monkey) discard(g *gift) {
	m.mu.Lock()
	defer m.mu.Unlock()
	_, g.files = control.CloseFiles(g.files...), nil // its ticket stays
}

func (m *monkey) step() {
	s, g, n := pick(m, m.sockets...), m.gift(func(g *gift) bool { return g.files != nil }), m.IntN(20)
	switch held := m.gift(hasTicket); {
	case n < 7 || s == nil:
		m.send(m.connect(pick(m, m.rigs...)), m.message(pick(m, control.OpListen, control.OpDial, control.OpDial, control.OpOpenPool)))
	case n < 9 && held != nil:
		m.resume(held)
	case n < 12:
		m.hangUp(s)
	case n < 13 && g != nil:
		m.discard(g)
	case n < 16 && s.first != nil && s.first.Op == control.OpListen:
		m.send(s, m.message(pick(m, control.OpReady, control.OpRelease, control.OpRelease, control.OpDescribe, control.OpTally, control.OpUnlisten)))
	case n < 16 && s.first != nil && (s.first.Op == control.OpOpenPool || s.first.Op == control.OpResumePool):
		m.send(s, m.message(control.OpClosePool+control.Op(m.IntN(5))))
	case g != nil && m.oneIn(2):
		m.send(s, m.message(control.Op(m.IntN(int(control.OpPinPool)+2))), g.files...)
	default:
		m.send(s, m.message(control.Op(m.IntN(int(control.OpPinPool)+2))))
	}
}

func (m *monkey) restart(r *rig) {
	r.restart()
	for _, s := range slices.Clone(m.sockets) {
		if s.rig == r {
			m.hangUp(s)
		}
	}
	m.mu.Lock()
	gifts := slices.Clone(m.gifts)
	m.mu.Unlock()
	for _, g := range gifts {
		if hasTicket(g) && g.rig == r && !m.oneIn(4) {
			m.resume(g)
		}
	}
}

func openDescriptors() []string {
	return slices.Collect(maps.Values(proctest.Descriptors(os.Getpid())))
}

func (r *rig) requireEmpty() {
	s, ctx := r.session(), r.bounded()
	require.EventuallyWithT(r.t, func(c *assert.CollectT) {
		for _, p := range must(s.Status(ctx)).Pools {
			assert.Empty(c, p.Problem)
			assert.NoError(c, s.RemovePool(ctx, p.Name, p.Pod != ""))
		}
	}, patience, 10*time.Millisecond)
	require.NoError(r.t, s.Close())
	require.EventuallyWithT(r.t, func(c *assert.CollectT) {
		r.mu.Lock()
		defer r.mu.Unlock()
		for i, held := range []any{r.heaps, r.links, r.channels, r.runs, r.guards, r.pools, r.decisions} {
			assert.Empty(c, held, i)
		}
		assert.Zero(c, quota.Limits{r.use(quota.Mapped), r.use(quota.Descriptors), r.use(quota.Memory)})
		if p := r.pod; p != nil {
			p.tableMu.Lock()
			defer p.tableMu.Unlock()
			assert.Empty(c, p.attended)
			assert.Empty(c, slices.Collect(p.device.Links()))
		}
	}, patience, 10*time.Millisecond)
	require.Eventually(r.t, r.forgetRuns, patience, 10*time.Millisecond)
}

// A seed fixes the choices, but not how the daemon's answers fall between them.
func TestRandomMessagesLeaveNothingBehind(t *testing.T) {
	for seed := range *seeds {
		inPod := int(seed % 2 * 2)
		t.Run(fmt.Sprintf("seed %d, %d in a pod", seed, inPod), func(t *testing.T) {
			m := &monkey{Rand: rand.New(rand.NewPCG(seed, 5)), rigs: newRigs(t, inPod), passed: map[string]int{}}
			defer debug.SetGCPercent(debug.SetGCPercent(-1)) // a collection would close leaked files
			before := len(openDescriptors())
			for round := range 4 {
				if round > 0 {
					m.restart(pick(m, m.rigs...))
				}
				for range 120 {
					m.step()
				}
			}
			for len(m.sockets) > 0 {
				m.hangUp(m.sockets[0])
			}
			m.readers.Wait()
			for _, g := range m.gifts {
				m.discard(g)
			}
			t.Log("granted, by operation and Resumed:", m.passed)
			for _, r := range m.rigs {
				r.requireEmpty()
			}
			require.EventuallyWithT(t, func(c *assert.CollectT) {
				now := openDescriptors()
				assert.LessOrEqual(c, len(now), before, now)
			}, patience, 10*time.Millisecond)
		})
	}
}
