package daemon

import (
	"context"
	"crypto/sha256"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/quota"
	"example.com/rpcool/orchestrator"
)

const patience = 20 * time.Second

// rig is a host whose daemon can be restarted quickly, because its etcd stays.
type rig struct {
	*Daemon
	t   *testing.T
	cfg Config
}

func newRig(t *testing.T) *rig { return newRigs(t, 0)[0] }

// newRigs returns that many hosts of a pod, or for 0 one host that is in none.
func newRigs(t *testing.T, inPod int) (rigs []*rig) {
	dir, device := newConfig(t).Data, ""
	require.NoError(t, os.Mkdir(dir, 0o700))
	etcd := must(orchestrator.Embed(t.Context(), dir))
	t.Cleanup(func() { require.NoError(t, etcd.Close()) })
	if inPod > 0 {
		device = filepath.Join(dir, "device")
		require.NoError(t, os.WriteFile(device, nil, 0o600))
		require.NoError(t, os.Truncate(device, 192<<20))
	}
	for range max(inPod, 1) {
		r := &rig{t: t, cfg: newConfig(t)}
		if r.cfg.Etcd.Endpoints = []string{"unix://" + filepath.Join(dir, "etcd.sock")}; inPod > 0 {
			r.cfg.Pod = Pod{Name: "rack", Device: device}
		}
		r.Daemon, rigs = must(Start(t.Context(), r.cfg)), append(rigs, r)
		t.Cleanup(func() { require.NoError(t, r.Close()) })
	}
	return rigs
}

func (r *rig) restart() {
	require.NoError(r.t, r.Close())
	r.Daemon = must(Start(r.t.Context(), r.cfg))
}

func (r *rig) bounded() context.Context { return proctest.Within(r.t, patience) }

func (r *rig) session() *control.Session { return open(r.t, r.cfg) }

func (r *rig) use(of quota.Resource) uint64 { return r.book.Use(r.user(uint32(os.Geteuid())), of) }

func (r *rig) await(what string, done func() bool) {
	r.t.Helper()
	require.Eventually(r.t, func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return done()
	}, patience, time.Millisecond, what)
}

type server struct {
	*control.Session
	spec  control.ChannelSpec
	grant *control.Shared
}

func (r *rig) server(name string, shared bool) *server {
	s := &server{Session: r.session(), spec: control.ChannelSpec{Name: name, Shared: shared, HeapBytes: 1 << 20, Depth: 1}}
	if s.grant = must(s.Listen(r.bounded(), s.spec)); shared {
		r.t.Cleanup(func() { require.NoError(r.t, s.grant.File.Close()) })
	}
	return s
}

// again returns s as a server of the latest daemon.
func (r *rig) again(s *server) (*server, error) {
	next := &server{r.session(), s.spec, s.grant}
	return next, next.ResumeListen(r.bounded(), s.spec, s.grant, nil)
}

type connection struct {
	*control.Session
	client, server *control.Link
}

func (r *rig) connect(s *server) connection {
	c, accepted := connection{}, make(chan *control.Link, 1)
	go func() {
		if l, err := s.Accept(); err == nil {
			accepted <- l
			_ = s.Ready(l.ID, nil) // a failure fails the Dial
		}
	}()
	require.EventuallyWithT(r.t, func(t *assert.CollectT) { // another host may not know this one's pod yet
		var err error
		c.Session = r.session()
		if c.client, err = c.Dial(r.bounded(), s.spec.Name, "", nil); !assert.NoError(t, err) {
			assert.NoError(t, c.Close())
		}
	}, patience, time.Millisecond)
	c.server = <-accepted
	r.t.Cleanup(func() { _, _ = c.client.Close(), c.server.Close() }) // the test may have closed them
	return c
}

func (r *rig) resumeClient(l *control.Link) error {
	return r.session().ResumeDial(r.bounded(), l.Ticket, l.Heap.File, l.Ledger)
}

type opening struct {
	*control.Session
	*control.Member
}

func (r *rig) opening(name string, readOnly bool) opening {
	s, spec := r.session(), control.PoolSpec{Name: name, Create: true, ReadOnly: readOnly, Size: puddle.MinBytes, Perm: 0o600, Pod: r.pod != nil}
	if !spec.Pod {
		spec.Mode = media.DiskSync
	}
	m := must(s.OpenPool(r.bounded(), spec))
	r.t.Cleanup(func() { _ = control.CloseFiles(m.Files()...) }) // the test may have closed them
	return opening{s, m}
}

// reissue returns a ticket as the daemon would have signed it after a change.
func (r *rig) reissue(signed []byte, change func(*ticket)) []byte {
	var t ticket
	require.NoError(r.t, msgpack.Unmarshal(signed[sha256.Size:], &t))
	change(&t)
	body := must(msgpack.Marshal(t))
	return append(r.signature(body), body...)
}
