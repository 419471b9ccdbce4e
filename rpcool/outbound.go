package rpcool

import (
	"context"
	"sync"
	"time"

	"example.com/rpcool/internal/alloc"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/ledger"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/mirror"
	"example.com/rpcool/internal/queue"
	"example.com/rpcool/internal/wiring"
)

// outbound is the client's end of a wire. It stands in for the server at the
// connection's own queue, and is its bell.
type outbound struct {
	stream  *mirror.Stream
	queue   *queue.Queue
	theirs  mem.Range // the server's part of the heap
	trusted sync.Map  // the hashes of methods that may write to their argument
	failure error     // why Listen returned, unless the server said Bye
	pages   lending
	reading

	mu     sync.Mutex
	flying []flying // by slot
}

type flying struct {
	ticket           queue.Ticket
	deadlineNanos    int64
	claim            ledger.Claim
	posted, recalled bool
}

// maxListed bounds the Trusted methods that a dial keeps. A first call finds out the rest.
const maxListed = 1 << 12

func (c *Conn) connectWire(ctx context.Context, l *control.Link, insist Transport) error {
	wire, overVerbs, err := wiring.Connect(ctx, l.Socket, wiring.Config{Secret: l.Wire.Secret, NoVerbs: insist == TCP})
	if err != nil {
		return wireError(ctx, err)
	}
	o := &outbound{stream: mirror.NewStream(wire, c.heap, 0), queue: &c.queue, flying: make([]flying, len(c.queue.Slots))}
	o.stream.Withdrawn = o.recalled
	parts := mirror.Divide(c.heap)
	o.theirs, o.summons, c.objects = parts.Replies, make(chan struct{}, 1), newLaneHeap(alloc.NewLane(parts.Objects, l.Lane))
	o.pages.init(c)
	if c.transport = TCP; overVerbs {
		c.transport = RDMA
	}
	stop := context.AfterFunc(ctx, func() { _ = o.stream.Fail(ctx.Err()) })
	defer stop()
	for f, n := (mirror.Frame{}), 0; ; n++ {
		if err = o.stream.Receive(&f); err == nil && f.Kind != mirror.Trusted {
			err = errs.Protocol.Errorf("the server began with a frame of kind %d", f.Kind)
		}
		if err != nil {
			return wireError(ctx, o.stream.Fail(err))
		} else if f.Words[0] == 0 {
			break
		} else if n < maxListed {
			o.trusted.Store(f.Words[0], true)
		}
	}
	c.queue.ServerAwake.Store(1) // so that a post rings nothing
	c.outbound, c.bell = o, o
	return nil
}

func wireError(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	} else if errs.KindOf(err) == errs.None {
		return errs.PeerGone.Errorf("lost the server while connecting (%v); dial again", err)
	}
	return err
}

// send follows the post of f.
func (o *outbound) send(f *flight, r *queue.Request, pieces []mem.Range) {
	f.rang = true
	o.mu.Lock()
	o.flying[f.index] = flying{ticket: f.ticket, posted: true, deadlineNanos: r.DeadlineNanos, claim: r.Seal}
	o.mu.Unlock()
	if o.aloft.Add(1) > 1 {
		o.summon()
	}
	if r.DeadlineNanos != 0 {
		r.DeadlineNanos = max(r.DeadlineNanos-time.Now().UnixNano(), 1)
	}
	o.stream.Send(mirror.CallFrame(f.index, r), pieces)
}

// free gives back a span that the server claimed for a reply.
func (o *outbound) free(span uintptr) {
	o.stream.Send(mirror.Frame{Kind: mirror.Free, Words: [7]uint64{uint64(span)}}, nil)
}

// Ring passes on the cancellations.
func (o *outbound) Ring() {
	o.mu.Lock() // while sending, so that none can follow the slot's next call
	defer o.mu.Unlock()
	for i := range o.flying {
		if f := &o.flying[i]; f.posted && !f.recalled && o.queue.Slots[i].Cancelled(f.ticket) {
			f.recalled = true
			cancel := mirror.Frame{Kind: mirror.Cancel, Slot: uint32(i)}
			if f.deadlineNanos != 0 && f.deadlineNanos <= time.Now().UnixNano() {
				cancel.Words[0] = 1
			}
			o.stream.Send(cancel, nil)
		}
	}
}

func (o *outbound) recalled(slot uint32) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.flying[slot].recalled
}

// take puts an answer in its slot.
func (o *outbound) take(f *mirror.Frame) error {
	switch f.Kind {
	case mirror.Leaving:
		o.queue.Leaving.Store(1)
		o.rung()
		return nil
	case mirror.Page:
		select {
		case o.pages.verdicts <- f.Words[0] == 1:
			return nil
		default:
		}
	}
	var call flying
	o.mu.Lock()
	if f.Kind == mirror.Answer && int(f.Slot) < len(o.flying) {
		call, o.flying[f.Slot] = o.flying[f.Slot], flying{}
	}
	o.mu.Unlock()
	if !call.posted {
		return errs.Protocol.Errorf("a frame of kind %d for slot %d, which has no call", f.Kind, f.Slot)
	}
	o.aloft.Add(-1)
	o.landed(call.claim)
	if reply := f.Reply(); o.queue.Slots[f.Slot].Answer(call.ticket, &reply) {
		o.rung()
	}
	return nil
}

// landed follows each pack whose call is answered, or is not sent after all.
func (o *outbound) landed(claim ledger.Claim) {
	if claim&withObjects != 0 {
		o.pages.carriers.Add(-1)
	}
}

// Close does not wait for the server: nothing that it has yet to say is wanted.
func (o *outbound) Close() {
	_ = o.stream.Fail(errConnClosed)
	o.pages.stop()
	o.summon()
}
