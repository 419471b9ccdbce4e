package rpcool

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"example.com/rpcool/internal/confine"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/mirror"
	"example.com/rpcool/internal/paging"
	"example.com/rpcool/internal/wiring"
)

// Over a wire, the objects of Conn.Heap get to the server in one of two ways. The way
// changes only while no call that used the other is in flight.
//
//	carried --a Trusted call reaches many, and both hosts can--> paged
//	carried <--------------------a pager ends------------------- paged

// pagingBytes is the size from which an argument is worth paging.
const pagingBytes = 256 << 10

// WithPaging lets the pages of a client on another host move here as handlers touch them,
// where both hosts allow userfaultfd. Without it, each call sends all that its argument reaches.
//
// The pages are lost with the link or a daemon, so each Trusted handler must be able to
// recover from a fault wherever it touches its argument. A goroutine that the handler starts
// cannot by default, and nor can a send of the form ch <- in.Field: the server would die.
func WithPaging() ListenOption { return listenOption(func(c *listenConfig) { c.pages = true }) }

// Paging reports whether the pages of Conn.Heap now move to a server on another host
// as it touches them. If not, each call sends all that its argument reaches.
func (c *Conn) Paging() bool {
	if o := c.latest().outbound; o != nil {
		region := o.pages.region.Load()
		return region != nil && !region.Lost()
	}
	return false
}

func pagerToken(f *mirror.Frame) string { return fmt.Sprintf("%x-%x", f.Words[0], f.Words[1]) }

// lending is the client's side of paging.
type lending struct {
	mem.Range
	conn     *Conn
	region   atomic.Pointer[paging.Region] // or nil
	carriers atomic.Int32                  // calls in flight withObjects
	verdicts chan bool                     // the server's

	turn      chan struct{} // holds a token while the way may change, and guards the rest
	notBefore time.Time
	owed      bool // a verdict
}

func (l *lending) init(c *Conn) {
	l.Range, l.conn, l.verdicts, l.turn = mirror.Divide(c.heap).Paged(), c, make(chan bool, 1), make(chan struct{}, 1)
}

// settle returns paging.ErrLost if the objects are not paged.
func (l *lending) settle(ctx context.Context) (region *paging.Region, tangled bool, err error) {
	if region = l.region.Load(); region == nil {
		return nil, false, paging.ErrLost
	}
	tangled, err = region.Settle(ctx, l.conn.objects.end.Load())
	return region, tangled, err
}

// carry counts a call among the carriers, unless it finds the objects paged, or has them so.
func (l *lending) carry(ctx context.Context, pieces []mem.Range, trusted bool) (bool, error) {
	select {
	case l.turn <- struct{}{}:
		defer func() { <-l.turn }()
	case <-ctx.Done():
		return false, ctx.Err()
	}
	if region := l.region.Load(); region != nil && !region.Lost() {
		return false, nil
	}
	if err := l.close(); err != nil {
		return false, err
	}
	var size uintptr
	for _, p := range pieces {
		if l.Overlaps(p) {
			size += p.Size
		}
	}
	if began := time.Now(); trusted && size >= pagingBytes && l.carriers.Load() == 0 && began.After(l.notBefore) {
		err := l.start(ctx)
		if l.notBefore = time.Now().Add(max(time.Second, 100*time.Since(began))); err == nil || ctx.Err() != nil {
			return false, ctx.Err()
		}
		slog.Debug("rpcool: arguments are sent whole", "channel", l.conn.name, "error", err)
	}
	l.carriers.Add(1)
	return true, nil
}

func (l *lending) start(ctx context.Context) error {
	c := l.conn
	if err := paging.Available(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, wiring.Silence)
	defer cancel()
	go func() { // Close waits for this call
		select {
		case <-c.ended:
			cancel()
		case <-ctx.Done():
		}
	}()
	if l.owed {
		if _, err := l.awaitVerdict(ctx); err != nil {
			return err
		}
	}
	ask := mirror.Frame{Kind: mirror.Page, Words: [7]uint64{rand.Uint64(), rand.Uint64()}}
	c.outbound.stream.Send(ask, nil)
	if begun, err := l.awaitVerdict(ctx); !begun {
		return errors.Join(errs.Unsupported.Errorf("the server does not page"), err)
	}
	c.objects.keepMemory() // a page that is discarded changes without a fault
	region, err := paging.Start(l.Range, false, func(faults *os.File) (socket, flags *os.File, _ error) {
		return c.daemon.Session().Page(ctx, 0, pagerToken(&ask), faults, c.shown[0])
	})
	if l.region.Store(region); c.failed.Load() { // Close may have found nothing to stop
		l.stop()
	}
	return err
}

func (l *lending) awaitVerdict(ctx context.Context) (bool, error) {
	l.owed = true
	l.conn.outbound.summon()
	select {
	case begun := <-l.verdicts:
		l.owed = false
		return begun, nil
	case <-ctx.Done():
		return false, ctx.Err()
	}
}

// stop ends the pager, and with it any wait for it.
func (l *lending) stop() {
	if region := l.region.Load(); region != nil {
		region.Stop()
	}
}

func (l *lending) close() error {
	if region := l.region.Swap(nil); region != nil {
		return region.Close()
	}
	return nil
}

// borrowing is the server's side of paging. Only the receiving goroutine changes the way.
type borrowing struct {
	link *link
	file *os.File // the heap's

	mu     sync.Mutex
	region *paging.Region // or nil
	users  int            // running calls that reach the objects
}

// start answers the client's request.
func (b *borrowing) start(ask *mirror.Frame) (verdict mirror.Frame) {
	l, s := b.link, b.link.server
	b.mu.Lock()
	defer b.mu.Unlock()
	verdict.Kind = mirror.Page
	// A confined process could not make the region inaccessible without its daemon.
	if !s.pages || !s.trustsAny() || confine.Active() || b.users > 0 || b.end() != nil {
		return verdict
	}
	ctx, cancel := context.WithTimeout(s.base, daemonPatience)
	defer cancel()
	var err error
	b.region, err = paging.Start(mirror.Divide(l.heap).Paged(), true, func(faults *os.File) (socket, flags *os.File, _ error) {
		return s.daemon().Page(ctx, l.id, pagerToken(ask), faults, b.file)
	})
	if err == nil {
		verdict.Words[0] = 1
	} else {
		slog.Debug("rpcool: arguments are sent whole", "channel", s.name, "error", err)
	}
	return verdict
}

// trustsAny keeps a server that trusts no client from waiting in a fault for one.
func (s *Server) trustsAny() bool {
	return slices.ContainsFunc(slices.Collect(maps.Keys(*s.handlers.Load())), s.trusts)
}

// stop precedes the arrival of objects with a call.
func (b *borrowing) stop() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.end()
}

func (b *borrowing) end() error {
	region := b.region
	if region == nil {
		return nil
	} else if b.users > 0 {
		return paging.ErrLost
	}
	b.region = nil
	return region.Close()
}

// enter counts a call that reaches the objects, unless they are not in the way that it needs.
func (b *borrowing) enter(paged bool) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if paged && (b.region == nil || b.region.Lost()) {
		return false
	}
	b.users++
	return true
}

// leave precedes such a call's answer. If it fails, the handler's work is in doubt.
func (b *borrowing) leave() (err error) {
	b.mu.Lock()
	region := b.region
	b.mu.Unlock()
	if region != nil {
		_, err = region.Settle(context.Background(), 0)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.users--
	return err
}

func (b *borrowing) close() error {
	if b.region != nil {
		return errors.Join(b.region.Close(), b.file.Close())
	}
	return b.file.Close()
}
