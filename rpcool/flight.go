package rpcool

import (
	"context"
	"runtime"

	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/queue"
	"example.com/rpcool/internal/spin"
)

// flight is the client's side of one call.
//
//	posted --the caller polls--------------------------> landed
//	posted --> loose --collect, when the answer is in--> landed
//	           loose --the caller comes back---> posted
//	           loose --the caller gives up--> abandoned --collect--> landed
//
// A flight is loose while its caller is parked, or between Start and Wait.
type flight struct {
	index  int
	slot   *queue.Slot
	ticket queue.Ticket
	rang   bool // posting it woke the server
	reply  queue.Reply
	landed chan struct{} // signalled by collect

	lulls [16]spin.Lull // by the method's hash
	lull  *spin.Lull    // this call's

	abandoned bool   // guarded by Conn.mu, and true until it lands
	grave     *grave // guarded by Conn.mu
}

func newFlight() *flight { return &flight{landed: make(chan struct{}, 1)} }

// grave holds the spans of a reset or closed buffer until the abandoned calls
// that may touch them have landed.
type grave struct {
	spans   []uintptr
	flights int
}

// post sends a request, waiting for a slot if the queue is full.
func (c *Conn) post(ctx context.Context, f *flight, r *queue.Request) error {
	i := c.places.take()
	if i < 0 {
		var err error
		if i, err = c.awaitSlot(ctx); err != nil {
			return err
		}
	}
	place := &c.places.slots[i]
	f.index, f.slot = i, &c.queue.Slots[i]
	f.ticket = f.slot.Post(place.ticket, r)
	place.ticket, f.lull = f.ticket, &f.lulls[r.Method%uint64(len(f.lulls))]
	if f.rang = queue.Rouse(&c.queue.ServerAwake); f.rang {
		if c.crowded() {
			runtime.Gosched() // so that the callers that can run post too, and share the wake-up
		}
		c.bell.Ring()
	}
	return nil
}

func (c *Conn) awaitSlot(ctx context.Context) (int, error) {
	c.places.starved.Add(1)
	defer func() {
		if c.places.starved.Add(-1) > 0 {
			signal(c.places.freed) // one token may have stood for several slots
		}
	}()
	for {
		c.collect()
		if i := c.places.take(); i >= 0 {
			return i, nil
		}
		select {
		case <-c.places.freed:
		case <-ctx.Done():
			return 0, ctx.Err()
		case <-c.ended:
			return 0, c.failure
		}
	}
}

// land takes f's answer and frees its slot.
func (c *Conn) land(f *flight) {
	f.slot.Reply(&f.reply)
	c.places.release(f.index)
}

// loosen leaves f to collect.
func (c *Conn) loosen(f *flight) {
	c.places.slots[f.index].loose.Store(f)
	if c.places.starved.Load() > 0 {
		c.collect()
	}
}

// reclaim takes a loose flight back. It returns false if f has landed.
func (c *Conn) reclaim(f *flight) bool {
	// Calls are mostly waited for in the order they started, which is slot order.
	if reach := int(c.places.reach.Load()); reach >= pipelineSlots {
		if c.spins && !f.slot.Answered(f.ticket) {
			// Following close behind the server would take each line as it needs it.
			for range min(reach, maxBatch) {
				mem.Pause()
			}
		}
		// All of them each time: a pass of the server takes back those not yet posted.
		mem.PrefetchWrite8(mem.Addr(f.slot) + mem.LineBytes)
		if f.index+8 >= reach {
			mem.PrefetchWrite8(mem.Addr(&c.queue.Slots[0]))
		}
	}
	loose := &c.places.slots[f.index].loose
	if loose.CompareAndSwap(f, nil) {
		return true
	}
	c.mu.Lock() // collect may only be looking at it
	defer c.mu.Unlock()
	if loose.CompareAndSwap(f, nil) {
		return true
	}
	<-f.landed
	return false
}

// collect lands the loose flights that have answers, and watches the rest.
func (c *Conn) collect() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.buffers == nil { // closed
		return
	}
	for i := range c.places.inUse {
		loose := &c.places.slots[i].loose
		if loose.Load() == nil {
			continue
		}
		f := loose.Swap(nil)
		if f == nil {
			continue
		}
		if f.slot.Watch(f.ticket); !f.slot.Answered(f.ticket) {
			loose.Store(f)
			continue
		}
		c.land(f)
		if f.abandoned {
			c.bury(f)
		} else {
			signal(f.landed)
		}
	}
}

// bury frees what an abandoned flight was holding.
func (c *Conn) bury(f *flight) {
	f.abandoned = false
	spans, _ := c.appendSpans(nil, f.reply.Spans) // there is no caller left to tell
	if g := f.grave; g != nil {
		if g.flights--; g.flights == 0 {
			spans = append(spans, g.spans...)
		}
	}
	_ = c.freeSpans(spans)
}

// await waits for a posted flight to land. If it returns an error, the flight
// is abandoned and belongs to the connection.
func (c *Conn) await(ctx context.Context, f *flight) error {
	if f.slot.Answered(f.ticket) || c.outbound != nil && c.outbound.lead(ctx, f) || c.spins && c.spin(f) {
		c.land(f)
		return nil
	}
	slot, ticket := f.slot, f.ticket
	c.places.slots[f.index].loose.Store(f)
	if slot.Watch(ticket); slot.Answered(ticket) {
		c.collect()
	} else if !f.rang && c.mayProd() {
		c.bell.Ring()
	}
	c.crowd.parked.Add(1)
	defer c.crowd.parked.Add(-1)
	var err error
	select {
	case <-f.landed:
		return nil
	case <-ctx.Done():
		err = ctx.Err()
	case <-c.ended:
		err = c.failure
	}
	c.collect()
	if !c.abandon(f) {
		return nil
	}
	return err
}

// abandon cancels a loose flight. It returns false if f has landed.
func (c *Conn) abandon(f *flight) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	select {
	case <-f.landed:
		return false
	default:
	}
	f.abandoned = true
	f.slot.Cancel(f.ticket)
	c.bell.Ring()
	return true
}
