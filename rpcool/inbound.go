package rpcool

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"example.com/rpcool/internal/arena"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/graph"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/mirror"
	"example.com/rpcool/internal/queue"
	"example.com/rpcool/internal/wiring"
)

// inbound is the server's end of a wire. It stands in for the client at the link's
// own queue, and is its bell.
type inbound struct {
	link   *link
	socket *os.File // until connect
	secret []byte
	ctx    context.Context // ends at Close
	stop   context.CancelFunc
	stream *mirror.Stream // set by connect
	slots  []arrival
	pages  borrowing

	snapshotBytes atomic.Uintptr // in all slots
	hasObjects    bool           // the frame that is being received

	mu sync.Mutex // orders connect and Close
}

// arrival is a slot's call. busy hands it from the receiving goroutine to the answering one, and back.
type arrival struct {
	busy    atomic.Bool
	expired atomic.Bool // it was given up at its deadline, which here comes a little later
	ticket  queue.Ticket
	entered bool            // it is among the users of pages
	before  mirror.Snapshot // of a Trusted argument
}

func newInbound(l *link, grant *control.Link) *inbound {
	in := &inbound{link: l, socket: grant.Socket, secret: grant.Wire.Secret, slots: make([]arrival, grant.Depth)}
	in.ctx, in.stop = context.WithCancel(l.server.base)
	in.pages.link, in.pages.file = l, grant.Heap.File
	grant.Socket, grant.Heap.File = nil, nil
	return in
}

// connect makes the wire, and tells the client the Trusted methods.
func (in *inbound) connect() error {
	l := in.link
	ctx, cancel := context.WithTimeout(in.ctx, wiring.Silence)
	defer cancel()
	wire, overVerbs, err := wiring.Connect(ctx, in.socket, wiring.Config{Server: true, Secret: in.secret})
	if _ = in.socket.Close(); err != nil { // the wire has its own descriptor
		return err
	}
	if l.transport = TCP; overVerbs {
		l.transport = RDMA
	}
	handlers := *l.server.handlers.Load()
	in.mu.Lock()
	defer in.mu.Unlock()
	in.stream = mirror.NewStream(wire, l.heap, 2*len(in.slots)+len(handlers)+4)
	in.stream.Watch(func(f *mirror.Frame) uintptr {
		if r := f.Request(); r.Seal&withSpare == 0 || !in.link.server.trusts(r.Method) {
			return 0
		}
		return max(l.heap.Size-in.snapshotBytes.Load(), 1)
	})
	in.stream.BeforeObjects(func() error {
		in.hasObjects = true
		return in.pages.stop()
	})
	for hash, h := range handlers {
		if h.level == Trusted {
			in.stream.Send(mirror.Frame{Kind: mirror.Trusted, Words: [7]uint64{hash}}, nil)
		}
	}
	if in.stream.Send(mirror.Frame{Kind: mirror.Trusted}, nil); in.ctx.Err() != nil {
		in.stream.End()
	}
	return nil
}

// trusts reports whether what a method's handler changes in its argument goes back.
func (s *Server) trusts(method uint64) bool {
	h := (*s.handlers.Load())[method]
	return h != nil && h.level == Trusted
}

// Ring only says that the server is leaving: each answer is sent.
func (in *inbound) Ring() {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.stream != nil {
		in.stream.Send(mirror.Frame{Kind: mirror.Leaving}, nil)
	}
}

// receive has a hold on the link, which it may hand on with the reading.
func (in *inbound) receive() {
	debug.SetPanicOnFault(true)
	if in.Listen(in.link.rung) {
		in.link.end()
		in.link.drop()
	}
}

// Listen posts the calls in their slots. It runs a lone one itself, and returns false
// if that took so long that another goroutine reads now.
func (in *inbound) Listen(rung func()) (gone bool) {
	for f := new(mirror.Frame); ; {
		in.hasObjects = false
		err := in.stream.Receive(f)
		if err == nil {
			if err = in.take(f); err != nil {
				err = in.stream.Fail(err)
			}
		}
		if err != nil {
			if errors.Is(err, errs.Protocol) {
				slog.Warn("rpcool: ended a connection", "channel", in.link.server.name, "host", in.link.peer.Host, "error", err)
			}
			return true
		}
		switch l := in.link; {
		case f.Kind == mirror.Free || f.Kind == mirror.Page:
		case f.Kind != mirror.Call || in.stream.More():
			rung()
		case l.ring() && !l.poller.borrow(in):
			return false
		}
	}
}

func (in *inbound) take(f *mirror.Frame) error {
	l := in.link
	switch f.Kind {
	case mirror.Page:
		in.stream.Send(in.pages.start(f), nil)
		return nil
	case mirror.Free:
		if err := l.lane.FreeSpan(uintptr(f.Words[0])); err != nil {
			return errs.Protocol.Errorf("%v", err)
		}
		return nil
	}
	if int(f.Slot) >= len(in.slots) || f.Kind != mirror.Cancel && (f.Kind != mirror.Call || in.slots[f.Slot].busy.Swap(true)) {
		return errs.Protocol.Errorf("a frame of kind %d has no place in slot %d", f.Kind, f.Slot)
	}
	a, slot := &in.slots[f.Slot], &l.queue.Slots[f.Slot]
	if f.Kind == mirror.Cancel {
		a.expired.Store(f.Words[0] == 1)
		slot.Cancel(a.ticket)
		return nil
	}
	r := f.Request()
	if r.Room.Size > 0 && !mirror.Divide(l.heap).Buffers.Holds(r.Room.Base, r.Room.Size) {
		return errs.Protocol.Errorf("the room for a reply, %v, is not the client's", r.Room)
	}
	if r.DeadlineNanos != 0 {
		r.DeadlineNanos += time.Now().UnixNano()
	}
	if refusal := in.prepare(a, f, &r); refusal.Code != 0 {
		a.busy.Store(false)
		in.stream.Send(mirror.AnswerFrame(int(f.Slot), &refusal), nil)
		return nil
	}
	a.expired.Store(false)
	a.busy.Store(true) // for the race detector, which does not see the slot
	l.queue.Reach.Store(max(l.queue.Reach.Load(), f.Slot+1))
	a.ticket = slot.Post(a.ticket, &r)
	return nil
}

// prepare returns an error's reply if the call is not to run.
func (in *inbound) prepare(a *arrival, f *mirror.Frame, r *queue.Request) queue.Reply {
	paged := r.Seal&byPages != 0
	switch a.entered = paged || in.hasObjects; {
	case f.Withdrawn:
		return queue.Reply{Code: uint32(Canceled)}
	case f.Unwatched:
		return queue.Reply{Code: uint32(ResourceExhausted), Kind: errs.Limit}
	case a.entered && !in.pages.enter(paged):
		return queue.Reply{Code: uint32(Unavailable), Kind: errs.NoDaemon}
	}
	in.stream.TakeSnapshot(&a.before)
	if in.snapshotBytes.Add(a.before.Size()); a.before.Size() == 0 && !in.link.server.trusts(r.Method) {
		r.Seal = 0
	}
	return queue.Reply{}
}

func (c *Call) slotIndex() int {
	return int((mem.Addr(c.slot) - mem.Addr(&c.link.queue.Slots[0])) / unsafe.Sizeof(*c.slot))
}

// answer sends c's reply, with the memory that it was built in.
func (in *inbound) answer(c *Call) {
	i := c.slotIndex()
	a := &in.slots[i]
	a.busy.Load() // likewise
	in.snapshotBytes.Add(-a.before.Size())
	if c.pieces = a.before.Changed(c.pieces[:0]); a.entered {
		if err := in.pages.leave(); err != nil {
			slog.Warn("rpcool: ended a connection", "channel", in.link.server.name, "host", in.link.peer.Host, "error", in.stream.Fail(err))
		}
	}
	if used := c.reply.UsedBytes; used > 0 {
		c.pieces = append(c.pieces, mem.Range{Base: c.request.Room.Base, Size: used})
	}
	if c.pieces = append(c.pieces, c.spans...); len(c.spans) > 0 {
		last := &c.pieces[len(c.pieces)-1]
		last.Size = min(arena.Of(c).Next-last.Base, last.Size)
	}
	a.busy.Store(false)
	in.stream.Send(mirror.AnswerFrame(i, &c.reply), c.pieces)
}

// Close lets the answers that were sent arrive, and has Listen return soon.
func (in *inbound) Close() {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.stop(); in.stream != nil {
		in.stream.End()
	}
}

// free precedes the unmapping of the heap.
func (in *inbound) free() error {
	if in.stream != nil {
		in.stream.Close()
	}
	return in.pages.close()
}

// exportCopying is export for a client that cannot read the channel's pool.
func (c *Call) exportCopying(out unsafe.Pointer) (addr uintptr, err error) {
	l := c.link
	err = l.pool.View(c.Context(), func() (err error) {
		if addr, err = c.export(out); !errors.Is(err, errs.BadPointer) {
			return err
		}
		// A Trusted handler has built a reply that points into the pool.
		if out, err = copyOut(uintptr(out), c.handler.out, graph.Policy{Within: l.heap, Also: l.pool.Range}); err == nil {
			addr, err = c.export(out)
		}
		return err
	})
	return addr, err
}
