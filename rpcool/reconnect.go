package rpcool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/pause"
)

// redialer gives a Conn a successor each time its server goes, or begins to. The Conn that the
// program holds is the first of them, and hands new work to the latest.
type redialer struct {
	stop context.CancelFunc
	done chan struct{}

	mu      sync.Mutex
	latest  *Conn
	changed chan struct{} // closed when latest does
	failure error         // of the last dial
	retired []*Conn       // later than the first, and perhaps still in use
	users   map[*Conn]int // goroutines between use and its end, plus one for good if Heap was called
}

// refusedRetry is the time between dials that a server or its daemon refuses.
const refusedRetry = time.Second

func newRedialer(first *Conn, cfg dialConfig) *redialer {
	ctx, stop := context.WithCancel(context.Background())
	r := &redialer{stop: stop, done: make(chan struct{}), latest: first, changed: make(chan struct{}), users: map[*Conn]int{}}
	cfg.reconnects, cfg.waits = false, true
	go func() {
		defer close(r.done)
		for c := first; ctx.Err() == nil; {
			select {
			case <-c.ended:
			case <-c.leaving: // its running calls go on
			case <-ctx.Done():
				return
			}
			next, err := newConn(ctx, first.name, cfg)
			if r.replace(first, next, err); err == nil {
				c = next
				continue
			}
			_ = pause.For(ctx, refusedRetry) // the loop sees the end
		}
	}()
	return r
}

func (r *redialer) replace(first, next *Conn, failure error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.failure = failure; failure == nil {
		if r.latest != first {
			r.retired = append(r.retired, r.latest)
		}
		close(r.changed)
		r.latest, r.changed = next, make(chan struct{})
	}
	r.retired = slices.DeleteFunc(r.retired, func(c *Conn) bool {
		unused := r.users[c] == 0 && !c.hasBuffers()
		if unused {
			_ = c.Close() // nobody is left to tell
		}
		return unused
	})
}

// hasBuffers reports whether the program has a buffer of c open.
func (c *Conn) hasBuffers() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for b := range c.buffers {
		if !b.grows {
			return true
		}
	}
	return false
}

// use returns the latest connection, which stays open until leave.
func (r *redialer) use() (c *Conn, changed chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.users[r.latest]++
	return r.latest, r.changed
}

func (r *redialer) leave(c *Conn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.users[c]--; r.users[c] == 0 {
		delete(r.users, c)
	}
}

// await is use for a connection whose server is there.
func (r *redialer) await(ctx context.Context) (*Conn, error) {
	for {
		c, changed := r.use()
		if c.takesCalls() {
			return c, nil
		}
		r.leave(c)
		select {
		case <-changed:
		case <-r.done:
			return nil, errConnClosed
		case <-ctx.Done():
			r.mu.Lock()
			defer r.mu.Unlock()
			return nil, errors.Join(fmt.Errorf("%w: the server of %q is not back: %w", errs.PeerGone, c.name, ctx.Err()), r.failure)
		}
	}
}

// close leaves first to its caller.
func (r *redialer) close(first *Conn) (err error) {
	r.stop()
	<-r.done
	for _, c := range append(slices.Clone(r.retired), r.latest) {
		if c != first {
			err = errors.Join(err, c.Close())
		}
	}
	return err
}

// Ready returns nil if the connection has a server. With WithReconnect it waits
// for one, until ctx ends.
func (c *Conn) Ready(ctx context.Context) error {
	if c.redialer != nil {
		latest, err := c.redialer.await(ctx)
		if err == nil {
			c.redialer.leave(latest)
		}
		return err
	}
	if c.failed.Load() {
		return c.failure
	}
	return nil
}

// Done is closed when the server has closed or died, or the connection was closed.
// With WithReconnect, it is about the server that the connection has, or last had.
func (c *Conn) Done() <-chan struct{} { return c.latest().ended }

func (c *Conn) latest() *Conn {
	if r := c.redialer; r != nil {
		c, _ = r.use()
		r.leave(c)
	}
	return c
}
