package rpcool

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"strings"
	"unsafe"

	"example.com/rpcool/internal/arena"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/graph"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/queue"
)

var errDraining = errs.ShuttingDown.Errorf("the call did not run; dial again")

var errSevered = errs.PeerGone.Errorf("the server closed the connection during the call; close it here too, and dial again")

// admit checks the server's copy of a request, and finds its handler.
func (c *Call) admit() error {
	l, r := c.link, &c.request
	c.live, c.reply, c.spans = true, queue.Reply{}, c.spans[:0]
	if !l.heap.Holds(r.Room.Base, r.Room.Size) || (r.Room.Base|r.Room.Size)%8 != 0 {
		room := r.Room
		r.Room = mem.Range{}
		return errs.Protocol.Errorf("the room for the reply, %v, is not whole words of the heap", room)
	}
	if l.seals != nil {
		if err := l.seals.StartWriting(r.Room); err != nil {
			r.Room = mem.Range{}
			return err
		}
		c.writing = true
	}
	if l.server.confined && !c.Confined() {
		return errs.Denied.Errorf("the channel takes only confined clients")
	}
	if n := int(l.holds.Load()); n > 2*len(l.seen)+2 {
		return errs.Limit.Errorf("%d calls are running on a connection with %d slots", n, len(l.seen))
	}
	h := l.recent
	if h == nil || h.nameHash != r.Method {
		if h = (*l.server.handlers.Load())[r.Method]; h == nil {
			return l.server.unlessDraining(errs.UnknownMethod)
		}
		l.recent = h
	}
	if c.enveloped = h.typesHash != r.Types; c.enveloped && h.typesHash != r.Types^queue.Enveloped {
		text, _ := json.Marshal(schemas{h.in.Schema(), h.out.Schema()}) // strings and numbers cannot fail
		return errs.TypeMismatch.Received(string(text))
	}
	if !c.enveloped && !l.placed(r.Arg, h.in) {
		return c.checkPlace(h)
	}
	if l.inbound != nil && h.level == Trusted && r.Seal&withSpare == 0 {
		return errs.Unsealed.Errorf("%q was handled after the client dialled", h.name)
	}
	c.handler = h
	return nil
}

func (s *Server) unlessDraining(err error) error {
	if s.draining.Load() {
		return errDraining
	}
	return err
}

func (c *Call) checkPlace(h *handler) error {
	if c.link.placed(c.request.Arg, h.in) {
		return nil
	}
	return errs.BadPointer.Errorf("the argument of %q, at %#x, is not an aligned %s in the heap", h.name, c.request.Arg, h.in.Name())
}

// run runs an admitted call's handler and fills in the reply, however the
// handler ends.
func (c *Call) run() {
	returned := false
	defer func() {
		if !returned {
			c.crashed(recover())
		}
	}()
	var err error
	if c.enveloped {
		err = c.openEnvelope()
	}
	if err == nil && (c.link.pool == nil || c.handler.poolless) {
		err = c.invoke()
	} else if err == nil {
		err = c.invokeHolding()
	}
	if err != nil {
		c.refuse(err)
	}
	returned = true
}

func (c *Call) crashed(recovered any) {
	if recovered == nil {
		recovered = "runtime.Goexit"
	}
	err := errs.Panic.Errorf("%w", describeFault(fmt.Sprintf("method %q", c.handler.name), recovered))
	slog.Error("rpcool: a handler failed", "channel", c.link.server.name, "error", err, "stack", string(debug.Stack()))
	c.refuse(err)
}

func (c *Call) invoke() (err error) {
	h, a := c.handler, arena.Of(c)
	var in unsafe.Pointer
	switch {
	case h.level == Trusted:
		in = mem.Pointer(c.request.Arg)
		c.useRoom()
	case h.level == Sealed && c.link.inbound == nil: // on a wire, a later frame could change it
		if in, err = c.inspect(); err != nil {
			return fmt.Errorf("the argument of %q: %w", h.name, err)
		}
		a.Mode, a.Next, a.End = arena.Go, 0, 0
	case h.bare:
		mem.PrefetchWrite(c.request.Room.Base)
		if in, err = c.copyBare(); err != nil {
			return err
		}
		a.Mode, a.Next, a.End = arena.Go, 0, 0
	default:
		// An argument that was just built ends where the room begins. A walk would fetch its lines one by one.
		if size := c.request.Room.Base - c.request.Arg; size <= prefetchBytes {
			prefetch(mem.Range{Base: c.request.Arg, Size: size})
		}
		// The first lines of the room travel while the argument's do.
		mem.PrefetchWrite(c.request.Room.Base)
		policy := graph.Policy{Within: c.link.heap, MaxBytes: c.link.server.maxArgBytes}
		if h.lends {
			policy.Lender = &c.loan
		}
		if c.link.pooled.Size > 0 && !h.poolless {
			policy.Pool = c.link.pool
		}
		if in, err = copyOut(c.request.Arg, h.in, policy); err != nil {
			return fmt.Errorf("the argument of %q: %w", h.name, err)
		}
		a.Mode, a.Next, a.End = arena.Go, 0, 0
	}
	// After the copy, because a caller that gave up may have changed the argument.
	// An answer may overtake the hang-up, so it must tell the same. A stream's opening call does that for its others.
	if ended := c.link.ended.Load(); ended && !h.assists {
		return errDraining
	} else if ended || c.slot.Cancelled(c.ticket) {
		return context.Canceled
	}
	var out unsafe.Pointer
	if c.link.keyed != nil && h.level == Sealed {
		out, err = c.runFenced(in)
	} else {
		out, err = h.fn(c, in)
	}
	if err != nil {
		if c.link.ended.Load() && !h.assists { // which has cancelled the handler
			return errSevered
		}
		return handlerError(err)
	}
	if a.Mode == arena.Go {
		c.useRoom()
	}
	if out != nil {
		if c.link.inbound != nil && c.link.pool != nil && !h.assists {
			c.reply.Value, err = c.exportCopying(out)
		} else {
			c.reply.Value, err = c.export(out)
		}
		if err != nil {
			return fmt.Errorf("the reply of %q: %w", h.name, err)
		}
	}
	c.reply.UsedBytes = c.usedRoom().Size
	return nil
}

// prefetchBytes bounds what is fetched from the other end's cache before it is needed.
const prefetchBytes = 1 << 10

func prefetch(r mem.Range) {
	for at := r.Base &^ (mem.LineBytes - 1); at < r.End(); at += mem.LineBytes {
		mem.Prefetch(at)
	}
}

// handlerError keeps a handler's code and message. It drops the library's
// kinds, but for a full heap: the death of a server that the handler called
// must not read as the death of this one.
func handlerError(err error) error {
	e := &Error{Code: CodeOf(err), Message: err.Error()}
	if errors.Is(err, errs.Full) {
		e.kind = errs.Full
	}
	return e
}

// export puts a reply where the client can read it.
func (c *Call) export(out unsafe.Pointer) (_ uintptr, err error) {
	t := c.handler.out
	built := len(c.spans) > 0 || c.usedRoom().Size > 0
	if !c.link.shares(uintptr(out), t.Size) {
		if out, err = arena.Of(c).Clone(out, t); err != nil {
			return 0, err
		}
	}
	if built && len(t.Unit.Refs) > 0 {
		// A Trusted handler wrote into shared memory. A Go pointer that it left
		// there would crash the client, so the call fails instead.
		plan, err := graph.Walk(uintptr(out), t, graph.Policy{Within: c.link.heap, Keep: (*inherited)(c)})
		if err != nil {
			return 0, fmt.Errorf("%w; use heap.String and heap.Clone, or return a Go value", err)
		}
		plan.Release()
	}
	return uintptr(out), nil
}

// refuse makes err the reply.
func (c *Call) refuse(err error) {
	kind, text := errs.KindOf(err), err.Error()
	if e, ok := errors.AsType[*Error](err); ok {
		kind = e.kind
	}
	if len(text) > maxErrorBytes && kind != errs.TypeMismatch {
		text = strings.ToValidUTF8(text[:maxErrorBytes], "")
	}
	a := arena.Of(c)
	if c.handler == nil || len(c.spans) == 0 && (c.handler.level != Trusted || a.End == 0) {
		c.useRoom()
	}
	r, size := &c.reply, uintptr(len(text))
	r.Code, r.Kind, r.Value, r.TextBytes = uint32(CodeOf(err)), kind, 0, size
	if addr, err := a.Take(size, nil); err == nil && size > 0 {
		copy(mem.Bytes(addr, size), text)
		r.Value = addr
	}
	r.UsedBytes = c.usedRoom().Size
}

// answer sends the reply and clears the call for the next.
func (c *Call) answer() {
	l := c.link
	if c.outgoing != nil {
		c.attachMetadata()
		c.outgoing = nil
	}
	if c.writing {
		c.complete()
	}
	if l.inbound != nil {
		l.inbound.answer(c)
	} else if c.watched = c.slot.Answer(c.ticket, &c.reply); c.watched && queue.Rouse(&l.queue.ClientAwake) {
		l.bell.Ring()
	}
	if c.ctx != nil {
		c.endContext()
	}
	a := arena.Of(c)
	a.Mode, a.Next, a.End = arena.Bump, 0, 0
	if c.bare != nil {
		c.bare.Release()
	} else if c.handler != nil && c.handler.lends {
		c.loan.Release()
	}
	c.live, c.handler, c.raw, c.bare, c.incoming, c.given = false, nil, nil, nil, nil, nil
}
