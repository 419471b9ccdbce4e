package daemon

import (
	"cmp"
	"context"
	"errors"
	"net"

	"example.com/rpcool/internal/cluster"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/mirror"
	"example.com/rpcool/internal/pod"
	"example.com/rpcool/internal/queue"
	"example.com/rpcool/internal/window"
)

// A link over a wire has a copy of its heap on each host, and each daemon knows it
// as a link with one end. The client's host grants the addresses.
//
//	client's daemon                     server's daemon
//	OpDial: name, caller        ---->   applies the channel's rules
//	grants addresses, as a loan <----   the channel's sizes
//	OpAccept: addresses         ---->   gives the server its end
//	gives the client its end    <----
//	...
//	OpRelease: addresses        ---->   errs.Busy while the server maps them

// newWiredEnd returns the files for one end of a link, and some on failure too.
func newWiredEnd(x *exchange, h *heap, depth int) (*control.Link, error) {
	end := new(control.Link)
	var ledgerErr, queueErr, socketErr error
	end.Ledger, ledgerErr = newLedger()
	end.Queue, queueErr = window.NewFile("rpcool-queue", queue.FileBytes(depth))
	end.Socket, socketErr = x.file()
	end.Heap.File = h.file
	if errors.Is(socketErr, net.ErrClosed) { // the exchange has run out of time
		return end, socketErr
	}
	if err := errors.Join(ledgerErr, queueErr, socketErr); err != nil {
		return end, errs.Limit.Errorf("the daemon cannot make a connection: %w; raise its limit on open files", err)
	}
	return end, nil
}

// wiredHeapBytes has room for all of mirror.Parts.
func wiredHeapBytes(spec control.ChannelSpec) uint64 {
	return mirror.PartCount * uint64(mem.AlignUp(uintptr(spec.HeapBytes), mem.PageBytes))
}

// dialRemote dials a channel over the network.
func (s *session) dialRemote(m *control.Message, host cluster.HostInfo) error {
	refund, err := s.spend(dialDescriptors)
	if err != nil {
		return err
	}
	defer refund()
	caller := s.peer
	caller.Host = s.cfg.HostName
	var client *control.Link
	err = s.call(s.ctx, host.Address, func(x *exchange) error {
		offer, err := x.ask(&control.Message{
			Op: control.OpDial, Host: host.ID, Spec: control.ChannelSpec{Name: m.Spec.Name},
			Grant: control.Grant{Peer: caller, Groups: s.groups[:min(len(s.groups), control.MaxAllowed)]},
		})
		if err != nil {
			return err
		}
		offer.Spec.Name, offer.Grant.Peer.Host = m.Spec.Name, host.Label
		l, err := s.newWiredLink(offer, host)
		if err == nil {
			err = s.lend(l.heap.loan())
		}
		if err != nil {
			return err
		}
		if client, err = newWiredEnd(x, l.heap, offer.Spec.Depth); err != nil {
			return err
		}
		client.Grant = l.heap.grant()
		_, err = x.ask(&control.Message{Op: control.OpAccept, Grant: client.Grant})
		client.ID, client.Lane, client.Depth, client.Peer = l.id, firstLane, offer.Spec.Depth, offer.Grant.Peer
		client.Wire, client.Ticket = &control.Wired{Secret: x.secret}, s.ticket(l, pod.Client)
		return err
	})
	if client != nil {
		defer closeEnd(client)
	}
	if err != nil {
		return err
	}
	return s.answer(m, &control.Message{Grant: client.Grant}, client.Files()...)
}

// newWiredLink registers the session's end of a link to host.
func (s *session) newWiredLink(offer *control.Message, host cluster.HostInfo) (*link, error) {
	if err := checkSpec(offer.Spec); err != nil {
		return nil, err
	}
	l := &link{heap: newHeap(offer.Spec.Name, s.peer.UID, wiredHeapBytes(offer.Spec)), wired: true, settled: true}
	end := &l.ends[pod.Client]
	end.peer, end.here, l.ends[pod.Server].peer, l.heap.lentTo = s.peer, true, offer.Grant.Peer, host.ID
	err := end.charges.add(s.spend(linkDescriptors))
	if err == nil {
		err = end.charges.add(s.book.Hold(&l.heap.item, s.accounts...))
	}
	if err == nil {
		err = s.place(s.ctx, l.heap, false)
	}
	if err != nil {
		end.charges.settle()
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastLink++
	l.id, s.link, s.links[s.lastLink] = s.lastLink, l, l
	return l, nil
}

// answerHost serves another daemon. Its caller sends the last answer.
func (d *Daemon) answerHost(ctx context.Context, x *exchange) error {
	m, err := control.Read(x.stream)
	x.arrival.heard.Store(true)
	switch {
	case err != nil:
		return err
	case m.Host != d.id:
		return errs.PeerGone.Errorf("that address is now host %q's; check each daemon's --advertise", d.cfg.HostName)
	case m.Op == control.OpDial:
		return d.acceptRemote(ctx, x, m)
	case m.Op == control.OpPage:
		return d.meetPager(x, m)
	case m.Op != control.OpRelease:
		return errs.Protocol.Errorf("operation %d has no place here", m.Op)
	}
	if d.serverIsLate() { // it may have them still
		return errs.Busy
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.borrowed[m.Grant.Base] > 0 || ctx.Err() != nil {
		return errs.Busy
	}
	return nil
}

func (d *Daemon) acceptRemote(ctx context.Context, x *exchange, m *control.Message) error {
	caller := m.Grant
	caller.Peer.Host = cmp.Or(caller.Peer.Host, x.socket.RemoteAddr().String())
	ch, err := d.admit(ctx, m.Spec.Name, caller.Peer, caller.Groups)
	if err == nil {
		err = ch.mayLeave("")
	}
	if err != nil {
		return err
	}
	spec := control.ChannelSpec{HeapBytes: ch.spec.HeapBytes, Depth: ch.spec.Depth}
	if m, err = x.ask(&control.Message{Op: control.OpAnswer, Spec: spec, Grant: control.Grant{Peer: ch.server.peer}}); err != nil {
		return err
	}
	l := &link{heap: newHeap(ch.spec.Name, ch.server.peer.UID, wiredHeapBytes(spec)), wired: true}
	l.heap.base, l.ends[pod.Client].peer, l.ends[pod.Server].peer = m.Grant.Base, caller.Peer, ch.server.peer
	if err := d.borrow(ctx, l, ch); err != nil {
		return err
	}
	server, err := newWiredEnd(x, l.heap, spec.Depth)
	defer closeEnd(server)
	if err != nil {
		d.mu.Lock()
		defer d.mu.Unlock()
		if ch.links[l.id] != nil {
			d.serverLeft(l, err)
		}
		return err
	}
	server.Grant = d.grant(l, pod.Server)
	server.Groups, server.Wire = caller.Groups, &control.Wired{Secret: x.secret}
	return d.offer(ctx, l, server)
}

// borrow registers the server's end of l, with a copy of its heap at another host's addresses.
func (d *Daemon) borrow(ctx context.Context, l *link, ch *channel) (err error) {
	h, end := l.heap, &l.ends[pod.Server]
	if d.host.Holds(mem.Range{Base: uintptr(h.base), Size: uintptr(h.item.Amount)}) {
		return errs.Window.Errorf("the addresses from %#x are host %q's own; the hosts must share an etcd", h.base, d.cfg.HostName)
	}
	if err = end.charges.add(ch.server.spend(linkDescriptors)); err == nil {
		err = end.charges.add(d.book.Hold(&h.item, ch.server.serverAccounts(l.ends[pod.Client].peer)...))
	}
	if err == nil {
		h.file, err = window.NewFile("rpcool-heap", uintptr(h.item.Amount))
	}
	if err == nil {
		if h.pledge, err = d.host.Grant(ctx, 1); err != nil {
			_ = h.file.Close()
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if err == nil {
		h.inode, h.run, h.borrowed = inodeOf(h.file), d.host.Run(), true
		d.record(h.pledge, 1)
		d.heaps[h.heapID] = h
		d.borrowed[h.base]++
		err = d.attach(l, ch)
		d.drop(h) // the link has taken a hold of its own
	}
	if err != nil {
		end.charges.settle()
	}
	return err
}
