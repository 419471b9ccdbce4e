// Package member opens a pool through the daemon, for the packages that give
// pools to programs, and checks, exports and imports pools.
package member

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/pod"
	"example.com/rpcool/internal/tier"
	"example.com/rpcool/internal/txn"
	"example.com/rpcool/internal/window"
)

// Member is one opening of a pool.
type Member struct {
	*txn.Pool
	Daemon *control.Tether

	grant    *control.Member
	image    media.File
	tiers    *tier.File // the same, if the pool is tiered
	desk     pod.Desk   // in a pod
	mapped   []io.Closer
	unpinned chan struct{} // closed when the tether has ended and the pool is drained
	close    func() error
	lent     bool
	debug    bool
	shelved  atomic.Int32 // slots in use

	mu        sync.Mutex
	decisions []media.OS
	unclaimed []chan logAnswer // of requests whose callers gave up

	// enlistMu is held from a request until its answer is noted, or the next daemon
	// might not hear of a decision that is in use, and remove it.
	enlistMu sync.Mutex
	enlisted [][16]byte
}

// Handle makes a type that embeds it hold a Member, without exporting any method.
type Handle struct{ m *Member }

func (h *Handle) member() *Member { return h.m }

// Holder is whatever embeds a Handle.
type Holder interface{ member() *Member }

// Of returns h's member.
func Of(h Holder) *Member { return h.member() }

// Handle returns a handle for m.
func (m *Member) Handle() Handle { return Handle{m} }

// Option is a choice of one opener, which the daemon is not told of.
type Option uint8

// Debug is txn.Config.Debug.
const Debug Option = 1

// Open opens a pool through the daemon at socket.
func Open(ctx context.Context, socket string, spec control.PoolSpec, opts ...Option) (_ *Member, err error) {
	m := &Member{debug: slices.Contains(opts, Debug), unpinned: make(chan struct{})}
	if err = window.Reserve(); err != nil {
		return nil, err
	}
	s, err := control.Open(ctx, socket)
	if err != nil {
		return nil, err
	}
	err = control.Retry(ctx, func() (err error) {
		m.grant, err = s.OpenPool(ctx, spec)
		return err
	}, errs.Busy)
	if err != nil {
		_ = s.Close() // the first error says more
		return nil, err
	}
	m.Daemon = control.NewTether(s, false, func(ctx context.Context, s *control.Session) error {
		m.enlistMu.Lock()
		defer m.enlistMu.Unlock()
		return s.ResumePool(ctx, spec.Name, m.grant, m.enlisted)
	})
	if err = m.start(ctx, spec); err != nil {
		_ = m.release() // the first error says more
		return nil, err
	}
	m.close = sync.OnceValue(m.shut)
	go m.watch()
	return m, nil
}

// InPod reports whether the pool is in a pod's memory.
func (m *Member) InPod() bool { return m.grant.Device != nil }

func (m *Member) mapFiles(spec control.PoolSpec) (*gate.Shared, error) {
	g := m.grant
	file := media.OS{File: g.Heap.File, Label: fmt.Sprintf("the data of the pool %q", spec.Name)}
	flags := g.Mode.MapFlags()
	if spec.ReadOnly {
		flags = unix.MAP_SHARED
	}
	shared, err := gate.Map(g.Board, g.Lobby, g.Heap.Range.Size, spec.ReadOnly)
	if err != nil {
		return nil, err
	}
	m.mapped = append(m.mapped, shared)
	if !g.Tiered {
		data, err := window.MapAs(file.File, g.Heap.Range, !spec.ReadOnly, flags)
		if err == nil {
			m.image, m.mapped = file, append(m.mapped, data)
		}
		return shared, err
	}
	slow := media.OS{File: g.Slow, Label: fmt.Sprintf("the slow tier of the pool %q", spec.Name)}
	follower, err := tier.Map(file, slow, g.Heap.Range, !spec.ReadOnly, flags, &shared.Tiers, gate.Token(g.Token))
	if err == nil {
		m.image, m.tiers, m.mapped = follower.File, follower.File, append(m.mapped, follower)
	}
	return shared, err
}

func (m *Member) mapDevice(spec control.PoolSpec) (*gate.Shared, error) {
	g := m.grant
	data := g.Heap.Range
	for i, r := range []mem.Range{data, {Base: data.End(), Size: uintptr(g.Device.Bytes) - data.Size}} {
		mapping, err := window.MapDevice(g.Heap.File, r, !spec.ReadOnly || i > 0, uintptr(g.Device.Base))
		if err != nil {
			return nil, err
		}
		m.mapped = append(m.mapped, mapping)
	}
	m.image, m.desk = pod.File(data, fmt.Sprintf("the data of the pool %q", spec.Name)), pod.DeskAt(data.End(), data.Size)
	return m.desk.Shared, nil
}

func (m *Member) start(ctx context.Context, spec control.PoolSpec) error {
	g, mapAll := m.grant, m.mapFiles
	if m.InPod() {
		mapAll = m.mapDevice
	}
	shared, err := mapAll(spec)
	if err != nil {
		return err
	}
	cfg := txn.Config{Name: spec.Name, Place: g.Heap.Range, Mode: g.Mode, SelfContained: g.SelfContained, Debug: m.debug, Tiers: m.tiers, Gate: gate.New(shared, gate.Token(g.Token))}
	if !spec.ReadOnly {
		stored := func(i int, what string) media.File {
			return media.OS{File: g.Stored[i], Label: fmt.Sprintf("the %s of the pool %q", what, spec.Name)}
		}
		cfg.Host, cfg.Data, cfg.Redo = host{m, spec.Name}, stored(0, "data"), [2]media.File{stored(1, "log"), stored(2, "log")}
		if m.InPod() || g.Tiered && g.Mode != media.DiskSync {
			cfg.Data = m.image
		}
		if cfg.SpareTime = time.Second; g.Mode.Flushes() {
			cfg.Cache = media.CPU{}
		}
	}
	m.Pool, err = txn.Open(ctx, cfg)
	return err
}

// watch stops the pool if a daemon will not have this member, such as one of
// another version. That recovers the pool once every member has stopped.
func (m *Member) watch() {
	defer close(m.unpinned)
	m.Drain(errs.NoDaemon.Errorf("the daemon no longer serves this opening (%v); close the pool %q and open it again", m.Daemon.Ended(), m.Name))
	_ = m.grant.Unpin() // closing the pin does it too
}

// Close waits for transactions, views and holds, and unmaps the pool.
func (m *Member) Close() error {
	if m.lent {
		return nil
	}
	return m.closeOwn()
}

// Lend makes Close do nothing, and returns the function that does what it did.
func (m *Member) Lend() func() error {
	m.lent = true
	return m.closeOwn
}

func (m *Member) closeOwn() error {
	if m.Inside() {
		return errs.Busy.Errorf("the pool %q cannot be closed from within its own transaction or view", m.Name)
	}
	if m.Held() {
		return errs.Busy.Errorf("the pool %q cannot be closed by a handler of the server that has it; close it after Serve returns", m.Name)
	}
	return m.close()
}

func (m *Member) shut() error {
	found := m.Audit()
	m.Trim() // or the next writer to need room does
	m.Drain(errs.Closed.Errorf("the pool %q was closed", m.Name))
	return errors.Join(found, m.Pool.Close(), m.release())
}

// closePatience bounds the wait for a daemon that has stopped answering.
const closePatience = 10 * time.Second

func (m *Member) release() (err error) {
	for _, mapping := range slices.Backward(m.mapped) {
		err = errors.Join(err, mapping.Close())
	}
	ctx, cancel := context.WithTimeout(context.Background(), closePatience)
	defer cancel()
	_ = m.Daemon.Session().ClosePool(ctx) // closing the session says the same
	if err = errors.Join(err, m.Daemon.Close()); m.close != nil {
		<-m.unpinned
	}
	for _, answer := range m.unclaimed {
		err = errors.Join(err, control.CloseFiles((<-answer).file))
	}
	for _, f := range m.decisions {
		err = errors.Join(err, f.Close())
	}
	return errors.Join(err, control.CloseFiles(m.grant.Files()...))
}
