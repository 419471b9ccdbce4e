package rpcool

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/alloc"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/member"
	"example.com/rpcool/internal/spin"
	"example.com/rpcool/internal/tally"
	"example.com/rpcool/internal/window"
)

// Server is the listening end of a channel. It is safe for many goroutines.
type Server struct {
	name          string
	spec          control.ChannelSpec
	grant         *control.Shared
	first         *attachment // which gave the shared heap, or nil
	stopFollowing context.CancelFunc
	following     sync.Mutex // held by follow; taken before mu
	maxArgBytes   uintptr
	pool          *member.Member  // or nil
	shared        *window.Mapping // nil if each connection has its own heap
	objects       *laneHeap       // in shared
	base          context.Context // the parent of handlers' contexts
	interceptors  []ServerInterceptor
	sheet         *tally.Sheet // or nil

	handlers atomic.Pointer[map[uint64]*handler] // replaced whole, under mu
	mistaken chan struct{}                       // signalled when mistake is set

	sealing  atomic.Bool // some method is Sealed; it does not change once started
	confined bool        // clients must be
	pages    bool

	spins      bool
	pollers    []poller
	nextPoller atomic.Uint32
	crew       crew
	watching   atomic.Bool
	watch      chan struct{}

	draining atomic.Bool
	detached atomic.Int64  // running handlers that have left their poller
	drained  chan struct{} // signalled when there is none, while draining

	serving, closed chan struct{}
	unlisten        func()
	close           func() error
	workers         sync.WaitGroup // the watcher, and one for each link

	mu      sync.Mutex
	latest  *attachment
	links   map[*link]struct{}
	mistake error
	started bool
	sealed  []uint64 // the Sealed methods

	overflowed bool // some method has no rows of its own
}

const (
	serverLane = 1
	// shutdownGrace is how long Serve lets running handlers finish.
	shutdownGrace = 5 * time.Second
	// daemonPatience bounds the wait for a daemon that has stopped answering.
	daemonPatience = 2 * time.Second
)

// Listen opens the channel called name, such as "shop/cart". Clients can dial
// at once; their calls wait for Serve. ctx bounds the opening only.
func Listen(ctx context.Context, name string, opts ...ListenOption) (*Server, error) {
	cfg := listenConfig{
		socket:      control.SocketPath(),
		spec:        control.ChannelSpec{Name: name, HeapBytes: 1 << 30, Depth: 256},
		maxArgBytes: 256 << 20,
	}
	for _, o := range opts {
		o.applyListen(&cfg)
	}
	s := &Server{
		name: name, spec: cfg.spec, maxArgBytes: uintptr(cfg.maxArgBytes), pool: cfg.pool, confined: cfg.spec.Confined, pages: cfg.pages, interceptors: cfg.interceptors,
		base:  context.WithoutCancel(ctx),
		spins: spin.Cores() > 0, pollers: make([]poller, min(max(spin.Cores(), 1), tally.MaxPollers)), links: map[*link]struct{}{},
		mistaken: make(chan struct{}, 1), watch: make(chan struct{}, 1), drained: make(chan struct{}, 1),
		serving: make(chan struct{}), closed: make(chan struct{}),
	}
	var awaited []errs.Kind
	if cfg.waits {
		awaited = []errs.Kind{errs.NoDaemon, errs.NoCluster}
	}
	var err error
	if !cfg.uncounted {
		s.sheet, err = tally.New(len(s.pollers))
	}
	if err == nil {
		err = control.Retry(ctx, func() error { return s.listen(ctx, cfg) }, awaited...)
	}
	if err != nil {
		_ = s.closeTally() // the first error says more
		return nil, fmt.Errorf("rpcool: listen on %q: %w", name, err)
	}
	s.showTally(ctx, s.latest.Session)
	for i := range s.pollers {
		s.pollers[i].server, s.pollers[i].index = s, i
	}
	s.crew.work = make(chan *poller)
	s.handlers.Store(&map[uint64]*handler{})
	s.unlisten, s.close = sync.OnceFunc(s.stopAccepting), sync.OnceValue(s.shut)
	s.workers.Go(s.watchPollers)
	var following context.Context
	following, s.stopFollowing = context.WithCancel(s.base)
	go s.accept(following)
	return s, nil
}

func (s *Server) listen(ctx context.Context, cfg listenConfig) (err error) {
	if cfg.maxArgBytes <= 0 {
		return errs.Limit.Errorf("WithMaxArgument(%d); the size must be positive", cfg.maxArgBytes)
	}
	if err = window.Reserve(); err != nil {
		return err
	}
	session, err := control.Open(ctx, cfg.socket)
	if err != nil {
		return err
	}
	s.latest = &attachment{session, 1}
	g, err := session.Listen(ctx, cfg.spec)
	if s.grant = g; err == nil && cfg.spec.Shared {
		if s.shared, err = window.Map(g.File, g.Range); err != nil {
			_ = g.File.Close() // the first error says more
		} else {
			s.objects, s.first = newLaneHeap(alloc.NewLane(g.Range, serverLane)), s.latest
			s.first.holds++
		}
	}
	if err != nil {
		_ = session.Close()
	}
	return err
}

// Heap returns the server's allocator in a shared heap. It grows on demand,
// frees object by object, and is safe for many goroutines. Its objects pass
// uncopied in replies to any client, and last until they are freed or the
// server closes. heap.Clone into it copies out of clients' memory.
func (s *Server) Heap() (heap.Allocator, error) {
	if s.shared == nil {
		return nil, errs.Unsupported.Errorf("each connection of %q has its own heap; listen with WithSharedHeap", s.name)
	}
	return s.objects, nil
}

// Serve answers calls until the server is closed, or ctx ends. Then it shuts
// down, gives running handlers five seconds, and returns nil. It returns an
// error, after the same shutdown, if a Handle was mistaken.
func (s *Server) Serve(ctx context.Context) error {
	if s.isClosed() {
		return errs.Closed.Errorf("the server of %q was closed before Serve", s.name)
	}
	if s.firstMistake() == nil {
		s.mu.Lock()
		if !s.started {
			s.started = true
			close(s.serving)
		}
		s.mu.Unlock()
		s.describe()
		select {
		case <-s.closed:
			return nil
		case <-ctx.Done():
		case <-s.mistaken:
		}
	}
	grace, cancel := context.WithTimeout(s.base, shutdownGrace)
	defer cancel()
	_ = s.drain(grace) // Close cancels what is left
	return errors.Join(s.firstMistake(), s.Close())
}

// Shutdown frees the channel's name, refuses new calls with ErrShuttingDown,
// waits for running handlers, and closes the server. If ctx ends first, it
// closes the server anyway and returns ctx's error.
func (s *Server) Shutdown(ctx context.Context) error { return errors.Join(s.drain(ctx), s.Close()) }

// stopAccepting leaves every running handler detached, and so counted.
func (s *Server) stopAccepting() {
	s.mu.Lock()
	s.draining.Store(true)
	s.mu.Unlock()
	for i := range s.pollers {
		p := &s.pollers[i]
		p.takeOver(p.turn.Load())
		p.mu.Lock()   // for a takeOver that won the race to be counted
		p.mu.Unlock() //nolint:staticcheck // a barrier
	}
	s.stopFollowing()
	s.following.Lock()
	defer s.following.Unlock()
	ctx, cancel := context.WithTimeout(s.base, daemonPatience)
	defer cancel()
	_ = s.daemon().Unlisten(ctx) // closing the session frees the name too
	s.mu.Lock()
	defer s.mu.Unlock()
	for l := range s.links {
		l.queue.Leaving.Store(1)
		l.bell.Ring()
	}
}

func (s *Server) drain(ctx context.Context) error {
	s.unlisten()
	for s.detached.Load() > 0 {
		select {
		case <-s.drained:
		case <-s.closed:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (s *Server) detachedDone() {
	if s.detached.Add(-1) == 0 {
		signal(s.drained)
	}
}

// Close frees the channel's name, fails the calls in flight and cancels their
// handlers' contexts. It does not wait for handlers: a heap is unmapped when
// the last one that uses it has returned.
func (s *Server) Close() error { return s.close() }

func (s *Server) shut() error {
	s.unlisten()
	if s.shared != nil {
		s.objects.close()
	}
	close(s.closed)
	s.mu.Lock()
	for l := range s.links {
		l.end()
	}
	s.mu.Unlock()
	if s.detached.Load() == 0 {
		return s.free()
	}
	go func() {
		if err := s.free(); err != nil {
			slog.Error("rpcool: cannot free a server", "channel", s.name, "error", err)
		}
	}()
	return nil
}

// free closes the session last: the daemon then takes every heap to be unmapped.
func (s *Server) free() (err error) {
	s.workers.Wait()
	if s.shared != nil {
		err = errors.Join(s.shared.Close(), s.grant.File.Close())
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.first != nil {
		err = errors.Join(err, s.first.drop())
	}
	return errors.Join(err, s.closeTally(), s.latest.drop())
}

func (s *Server) isClosed() bool { return isClosed(s.closed) }

func isClosed(ch chan struct{}) bool {
	select {
	case <-ch:
		return true
	default:
		return false
	}
}
