package rpcool

import (
	"context"
	"errors"
	"runtime/debug"
	"unsafe"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/graph"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/member"
	"example.com/rpcool/pm"
)

// WithPool lets pointers to the pool's objects be arguments and replies, or be
// reached from them, without a copy. Each client opens the pool read-only as it
// dials, under the pool's own access rules. The server checks that each pool
// pointer in an argument is to a live object of the right type; for a Trusted
// method, only the argument itself. The pool must have the server's daemon, and outlive the server.
//
// What a reply points to may be changed or freed afterwards, but its memory is
// not reused until the caller resets or closes its buffer, or dies. Nor is any
// that is freed from the call's start, so the pool grows while a call is long or a
// buffer is left holding a reply.
func WithPool(pool *pm.Pool) ListenOption {
	return listenOption(func(c *listenConfig) {
		if c.pool, c.spec.Pool, c.spec.PoolInPod = nil, "", false; pool != nil {
			c.pool, c.spec.Pool, c.spec.PoolInPod = member.Of(pool), pool.Name(), member.Of(pool).InPod()
		}
	})
}

// Pool returns the channel's pool, read-only, or nil if it has none. Read objects
// that the server may be changing within its View. It is closed with the
// connection; its own Close does nothing.
func (c *Conn) Pool() *pm.Pool { return c.view }

func (c *Conn) openPool(ctx context.Context, link *control.Link, socket string) (err error) {
	opts := []pm.Option{pm.ReadOnly(), pm.WithSocket(socket)}
	if link.PoolInPod {
		opts = append(opts, pm.InPod())
	}
	if c.view, err = pm.Open(ctx, link.Pool, opts...); err == nil {
		c.usePool(member.Of(c.view))
		c.closePool = c.pool.Lend()
	}
	return err
}

func (e *endpoint) usePool(m *member.Member) {
	if m != nil {
		e.pool, e.pooled = m, m.Range
	}
}

// shares reports whether the other end can read the size bytes at addr.
func (e *endpoint) shares(addr, size uintptr) bool {
	return e.heap.Holds(addr, size) || e.pool != nil && e.pooled.Holds(addr, size)
}

// holdPool keeps what the coming reply may point to from reuse.
func (b *Buffer) holdPool() (err error) {
	if b.hold == 0 {
		b.hold, err = b.conn.pool.Hold()
	}
	return err
}

// settleHold keeps the hold if this reply, or an earlier one, may point into the pool.
func (b *Buffer) settleHold(reply uintptr, t *layout.Type) {
	if reply != 0 && (len(t.Unit.Refs) > 0 || b.conn.pooled.Holds(reply, 1)) {
		b.holdsReply = true
	} else if !b.holdsReply {
		b.dropHold()
	}
}

func (b *Buffer) dropHold() {
	if b.hold != 0 {
		b.conn.pool.Release(b.hold)
		b.hold, b.holdsReply = 0, false
	}
}

// copyReply copies a reply to the Go heap. If it reaches into the pool, that takes a view.
func (c *Conn) copyReply(ctx context.Context, reply uintptr, t *layout.Type) (unsafe.Pointer, error) {
	out, err := copyOut(reply, t, graph.Policy{Within: c.heap})
	if c.pool == nil || !errors.Is(err, errs.BadPointer) {
		return out, err
	}
	err = c.pool.View(ctx, func() (err error) {
		// A pointer that the server forged may lead past the end of the pool's file.
		defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
		defer func() {
			if r := recover(); r != nil {
				out, err = nil, describeFault("the copy of the reply", r)
			}
		}()
		out, err = copyOut(reply, t, graph.Policy{Within: c.heap, Also: c.pooled})
		return err
	})
	return out, err
}

// invokeHolding is invoke while nothing in the pool is reused, so that what was
// checked keeps its type whatever the client does.
func (c *Call) invokeHolding() error {
	pool, h := c.link.pool, c.handler
	held := false
	err := pool.Holding(func() error {
		held = true
		if arg := c.request.Arg; h.level == Trusted && h.in.Size > 0 && pool.Holds(arg, 1) {
			if err := pool.Vouch(arg, h.in.Size, h.in.Unit); err != nil {
				return errs.BadPointer.Errorf("the argument of %q %w", h.name, err)
			}
		}
		return c.invoke()
	})
	if !held {
		return handlerError(err)
	}
	return err
}
