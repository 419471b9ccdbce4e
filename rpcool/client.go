package rpcool

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"runtime"
	"unsafe"

	"example.com/rpcool/internal/arena"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/graph"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/queue"
	"example.com/rpcool/internal/window"
)

// placed reports whether a root pointer is nil, or an aligned t that both ends can read.
func (e *endpoint) placed(addr uintptr, t *layout.Type) bool {
	return e.shares(addr, t.Size) && addr&(t.Align-1) == 0 || addr == 0 || t.Size == 0 && addr == window.Empty
}

// send posts a call on an acquired buffer, and lends its free room to the server.
func (b *Buffer) send(ctx context.Context, sig *signature, arg uintptr) error {
	c := b.conn
	if sig.in.Size == 0 && arg != 0 {
		arg = window.Empty // &struct{}{} has nothing to share
	}
	if !c.placed(arg, sig.in) {
		return errs.BadPointer.Errorf("the argument of %q, at %#x, is not an aligned %s in this connection's heap; "+
			"make it with heap.New or heap.Clone on the buffer, or use Invoke for values on the Go heap",
			sig.name, arg, sig.in.Name())
	}
	if c.failed.Load() {
		return c.failure
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	if b.home.Size == 0 {
		if err := b.settle(); err != nil {
			return err
		}
	}
	if anyCarried.Load() {
		if err := b.mail(ctx, arg); err != nil {
			return err
		}
	}
	if c.pool != nil && !sig.poolless {
		if err := b.holdPool(); err != nil {
			return err
		}
	}
	if b.arg, b.claim = arg, 0; c.queue.Sealing.Load() != 0 || b.batched {
		var err error
		if b.claim, err = b.seal(sig, arg); err != nil {
			b.settleHold(0, nil)
			return err
		}
	}
	a := arena.Of(b)
	b.room.Base, b.room.Size = a.Next, a.End-a.Next
	var r queue.Request // filled in place: a copy of it would stall on these stores
	r.Method, r.Types, r.Arg, r.Seal = sig.nameHash, sig.typesHash, arg, b.claim
	r.Room.Base, r.Room.Size = a.Next, a.End-a.Next
	if deadline, ok := ctx.Deadline(); ok && deadline.Unix() < 1<<33 { // later ones overflow
		r.DeadlineNanos = deadline.UnixNano()
	}
	if c.outbound != nil {
		if err := b.pack(ctx, sig); err != nil {
			return err
		}
		r.Seal = b.claim
	}
	if b.mailed.Size > 0 {
		if r.Types, r.Arg = r.Types^queue.Enveloped, b.mailed.Base; c.outbound != nil {
			b.pieces = append(b.pieces, b.mailed)
		}
	}
	if err := c.post(ctx, b.flight, &r); err != nil {
		if b.settleHold(0, nil); b.sealed != 0 {
			_ = b.finishSeal() // the buffer's next use says so again
		} else if c.outbound != nil {
			c.outbound.landed(b.claim)
		}
		return err
	}
	if a.End = a.Next; c.outbound != nil {
		c.outbound.send(b.flight, &r, b.pieces)
	}
	return nil
}

// receive waits for the posted call and returns its reply's address.
func (b *Buffer) receive(ctx context.Context, sig *signature) (uintptr, error) {
	if err := b.conn.await(ctx, b.flight); err != nil {
		b.quarantine()
		b.settleHold(0, nil)
		return 0, err
	}
	return b.conclude(ctx, sig)
}

// result takes in the reply of a landed call.
func (b *Buffer) result(sig *signature) (_ uintptr, err error) {
	c, r := b.conn, &b.flight.reply
	used := min(r.UsedBytes&^7, b.room.Size)
	if used > mem.LineBytes { // or each pointer in the reply waits for a line of its own
		prefetch(mem.Range{Base: b.room.Base, Size: min(used, prefetchBytes)})
	}
	b.offer(mem.Range{Base: b.room.Base + used, Size: b.room.Size - used})
	if b.hold != 0 && r.Code == 0 {
		b.settleHold(r.Value, sig.out)
	} else if b.hold != 0 {
		b.settleHold(0, nil)
	}
	if r.Spans != 0 {
		b.extra, err = c.appendSpans(b.extra, r.Spans)
	}
	if b.sealed != 0 {
		if err := b.finishSeal(); err != nil {
			return 0, fmt.Errorf("the call has ended, but its buffer is still read-only: %w", err)
		}
	}
	if err == nil && r.Metadata != 0 && b.receiver != nil {
		err = b.replyMetadata(r.Metadata)
	}
	if err != nil {
		return 0, err
	}
	if r.Code != 0 {
		return 0, c.remoteError(sig, r)
	}
	if !c.placed(r.Value, sig.out) {
		return 0, errs.Protocol.Errorf("the reply of %q, at %#x, is not in this connection's heap", sig.name, r.Value)
	}
	return r.Value, nil
}

func (c *Conn) remoteError(sig *signature, r *queue.Reply) error {
	e := &Error{Code: Code(r.Code), kind: r.Kind}
	switch {
	case c.heap.Holds(r.Value, r.TextBytes):
		e.Message = string(mem.Bytes(r.Value, r.TextBytes))
	case r.TextBytes > 0:
		e.Message = e.Code.Error() + " (the heap had no room for the message)"
	}
	switch e.kind {
	case errs.UnknownMethod:
		e.Message = e.kind.Errorf("%q has no method %q; `rpcool status` lists its methods", c.name, sig.name).Error()
	case errs.ShuttingDown:
		c.noteLeaving()
	case errs.Limit:
		e.Message = cmp.Or(e.Message, e.kind.Errorf("the Trusted arguments in flight are larger than the heap; send fewer at once, or raise WithHeapSize").Error())
	case errs.TypeMismatch:
		var theirs schemas
		_ = json.Unmarshal([]byte(e.Message), &theirs) // without them the message is less exact
		if sig.heard != nil {
			*sig.heard = theirs
		}
		e.Message = e.kind.Errorf("method %q: %s; build both programs with the same types", sig.name, sig.diff(theirs)).Error()
	}
	return e
}

func (b *Buffer) call(ctx context.Context, sig *signature, arg uintptr) (out uintptr, err error) {
	if sig.err != nil {
		return 0, sig.err
	}
	if err := b.acquire(bufferIdle); err != nil {
		return 0, err
	}
	if err = b.send(ctx, sig, arg); err == nil {
		out, err = b.receive(ctx, sig)
	}
	b.release(bufferIdle)
	return out, err
}

// start posts a call and returns the serial number that wait needs.
func (b *Buffer) start(ctx context.Context, sig *signature, arg uintptr, s *suspended) (uint64, error) {
	if sig.err != nil {
		return 0, sig.err
	}
	if err := b.acquire(bufferIdle); err != nil {
		return 0, err
	}
	if err := b.send(ctx, sig, arg); err != nil {
		b.release(bufferIdle)
		return 0, err
	}
	c, f := b.conn, b.flight
	if done := ctx.Done(); done != nil {
		if b.canceller == nil || b.canceller.done != done {
			if b.canceller != nil {
				b.canceller.stop()
			}
			b.canceller = c.newCanceller(ctx)
		}
		call := uint64(f.index)<<32 | uint64(f.ticket)
		if b.canceller.call.Store(call); ctx.Err() != nil {
			c.cancel(call)
		}
	}
	c.loosen(f)
	b.ctx, b.sig, b.suspended = ctx, sig, s
	b.serial++
	serial := b.serial
	b.release(bufferStarted)
	return serial, nil
}

var errWaited = errs.Closed.Errorf("this call was never started, or was waited for already")

func (b *Buffer) wait(serial uint64) (out uintptr, err error) {
	if b == nil || b.serial != serial {
		return 0, errWaited
	}
	if err := b.acquire(bufferStarted); err != nil {
		return 0, err
	}
	ctx, sig, s := b.ctx, b.sig, b.suspended
	b.ctx, b.suspended = nil, nil
	b.serial++
	if b.conn.reclaim(b.flight) {
		out, err = b.receive(ctx, sig)
	} else {
		out, err = b.conclude(ctx, sig)
	}
	b.release(bufferIdle)
	if err != nil && ctx.Err() != nil && errors.Is(err, Canceled) {
		err = ctx.Err() // the server cannot tell a deadline from a cancellation
	}
	if s != nil {
		s.result <- err
		return nilUnless(out, <-s.verdict)
	}
	return out, err
}

// invoke copies a value in, calls, and copies the reply out.
func (c *Conn) invoke(ctx context.Context, sig *signature, in unsafe.Pointer) (unsafe.Pointer, error) {
	if sig.err != nil {
		return nil, sig.err
	}
	if r := c.redialer; r != nil {
		var err error
		if c, err = r.await(ctx); err != nil {
			return nil, err
		}
		defer r.leave(c)
	}
	return c.invokeHere(ctx, sig, in, nil)
}

// invokeHere is invoke, but never on a successor of c, where a stream's number means another.
// lender may be nil.
func (c *Conn) invokeHere(ctx context.Context, sig *signature, in unsafe.Pointer, lender graph.Lender) (unsafe.Pointer, error) {
	b, err := c.borrow()
	if err != nil {
		return nil, err
	}
	defer c.giveBack(b)
	if err := b.acquire(bufferIdle); err != nil {
		return nil, err
	}
	defer b.release(bufferIdle)

	arg, err := arena.Of(b).Clone(in, sig.in)
	runtime.KeepAlive(in)
	if err == nil {
		err = b.send(ctx, sig, uintptr(arg))
	}
	if err != nil {
		return nil, err
	}
	out, err := b.receive(ctx, sig)
	if err != nil {
		return nil, err
	}
	if sig.lends && lender != nil {
		return copyOut(out, sig.out, graph.Policy{Within: c.heap, Lender: lender})
	}
	return c.copyReply(ctx, out, sig.out)
}

// copyOut makes a checked copy, on the Go heap, of what a peer wrote.
func copyOut(root uintptr, t *layout.Type, p graph.Policy) (unsafe.Pointer, error) {
	if root == 0 {
		return nil, nil
	}
	return graph.ToGo(root, t, p)
}
