package daemon

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"example.com/rpcool/internal/cluster"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/pack"
	"example.com/rpcool/internal/pod"
)

// A link between hosts is in the server's host's part of the device. Each daemon
// knows it as a link with one end.

// farDial is a letter's request. An empty one asks for the host's id.
type farDial struct {
	Serial uint64 // of the link to be
	Name   string
	Client control.Peer
	Groups []uint32
}

// farAnswer is its answer.
type farAnswer struct {
	Kind  errs.Kind
	Error string
	Index int // of the entry
	Grant control.Grant
}

const (
	// letterLook is the time between looks for letters, and so about what a dial waits.
	letterLook = 10 * time.Millisecond
	// farPatience bounds a dial to another host.
	farPatience = 10 * time.Second

	maxFarGroups     = 64
	maxFarErrorBytes = 700
	serialBits       = 60
)

func linkPin(serial uint64, e pod.End) int64 { return int64(serial%(1<<serialBits))<<1 | int64(e) }

// dialFar dials a channel that another host of the pod serves.
func (s *session) dialFar(m *control.Message, host cluster.HostInfo) error {
	p := s.pod
	if err := s.mayMap(); err != nil {
		return err
	}
	refund, err := s.spend(dialDescriptors)
	if err != nil {
		return err
	}
	defer refund()
	request := farDial{rand.Uint64N(1<<serialBits) | 1, m.Spec.Name, s.peer, s.groups[:min(len(s.groups), maxFarGroups)]}
	request.Client.Host = s.cfg.HostName
	pin := linkPin(request.Serial, pod.Client)
	client, err := p.newEnd(pin)
	defer closeEnd(client)
	var l *link
	if err == nil {
		l, err = s.askFar(host, request, client)
	}
	if err != nil {
		p.setAttended(pin, false) // maintain leaves an entry that comes late
		return err
	}
	client.ID, client.Ticket = l.id, s.ticket(l, pod.Client)
	return s.answer(m, &control.Message{Grant: client.Grant}, client.Files()...)
}

// newEnd returns the files for one end of a link, and some on failure too.
func (p *seat) newEnd(pin int64) (*control.Link, error) {
	end := new(control.Link)
	var ledgerErr, pinErr error
	end.Ledger, ledgerErr = newLedger() // which stays empty: seals do not cross hosts
	end.Pin, pinErr = p.attend(pin)
	if err := errors.Join(ledgerErr, pinErr); err != nil {
		return end, errs.Limit.Errorf("the daemon cannot make a connection: %w; raise its limit on open files", err)
	}
	end.Heap.File = p.device.File
	return end, nil
}

func closeEnd(end *control.Link) { _ = control.CloseFiles(end.Ledger, end.Pin, end.Queue, end.Socket) }

// askFar has the other host make the link, and registers this end.
func (s *session) askFar(host cluster.HostInfo, request farDial, client *control.Link) (*link, error) {
	p := s.pod
	ctx, cancel := context.WithTimeout(s.ctx, farPatience)
	defer cancel()
	text, _ := msgpack.Marshal(request) // strings and numbers cannot fail
	text, err := p.post.Ask(ctx, host.Seat, text)
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, errs.PeerGone.Errorf("no answer from the server of %q, on host %q; it may be stopped", request.Name, host.Label)
	} else if err != nil {
		return nil, err
	}
	var answer farAnswer
	if err = pack.Unmarshal(text, &answer); err == nil && answer.Error != "" {
		return nil, answer.Kind.Received(answer.Error)
	}
	entry, ok := p.device.Link(host.Seat, answer.Index)
	g := answer.Grant
	if err != nil || !ok || entry.Serial != request.Serial || g.Size > entry.Bytes || g.Depth < 1 || g.Depth > control.MaxDepth {
		return nil, errs.Protocol.Errorf("the answer of host %q is damaged; something writes over the pod's memory", host.Label)
	}
	l := p.newLink(entry, request.Name, g.Peer.UID, g.Size)
	client.Grant, client.Base, client.Device, client.Pinned, client.Peer.Host = g, l.heap.base, p.place(entry.Area), true, host.Label
	end := &l.ends[pod.Client]
	end.peer, end.here, l.ends[pod.Server].peer, l.settled = s.peer, true, client.Peer, true
	if err := end.charges.add(s.book.Hold(&l.heap.item, s.accounts...)); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastLink++
	l.id, s.link = s.lastLink, l
	s.links[l.id], s.heaps[l.heap.heapID] = l, l.heap
	return l, nil
}

func (p *seat) newLink(entry pod.Link, channel string, owner uint32, heapBytes uint64) *link {
	l := &link{heap: newHeap(channel, owner, heapBytes), far: &entry}
	l.heap.base, l.heap.inode = p.base+entry.Offset, entry.Serial
	return l
}

// answerLetters also keeps this seat's beat.
func (p *seat) answerLetters() {
	tick := time.NewTicker(letterLook)
	defer tick.Stop()
	for {
		p.device.Seats[p.number].Beat.Add(1)
		for _, r := range p.post.Collect() {
			if len(r.Text) == 0 {
				r.Answer([]byte(p.id))
				continue
			}
			p.workers.Go(func() {
				answer, err := p.acceptFar(r)
				if err != nil {
					answer = farAnswer{Kind: errs.KindOf(err), Error: err.Error()[:min(len(err.Error()), maxFarErrorBytes)]}
				}
				if text, _ := msgpack.Marshal(answer); p.ctx.Err() == nil { // or else the next daemon answers
					r.Answer(text)
				}
			})
		}
		select {
		case <-tick.C:
		case <-p.ctx.Done():
			return
		}
	}
}

func (p *seat) acceptFar(r pod.Request) (answer farAnswer, _ error) {
	var request farDial
	if err := pack.Unmarshal(r.Text, &request); err != nil || request.Serial == 0 || r.From == p.number {
		return answer, errs.Protocol.Errorf("a damaged request; something writes over the pod's memory")
	}
	ctx, cancel := context.WithTimeout(p.ctx, farPatience)
	defer cancel()
	ch, err := p.admit(ctx, request.Name, request.Client, request.Groups)
	if err == nil {
		err = ch.mayCross()
	}
	if err != nil {
		return answer, err
	}
	pin := linkPin(request.Serial, pod.Server)
	for l := range p.device.Links() {
		if l.Serial == request.Serial {
			return answer, errs.PeerGone.Errorf("the daemon of host %q restarted during the dial; dial again", p.cfg.HostName)
		}
	}
	server, err := p.newEnd(pin)
	defer closeEnd(server)
	var l *link
	if err == nil {
		l, err = p.linkFar(ctx, ch, request, r.From)
	}
	if err != nil {
		p.setAttended(pin, false)
		return answer, err
	}
	server.Grant = p.grant(l, pod.Server)
	server.Groups, server.Device, server.Pinned = request.Groups, p.place(l.far.Area), true
	answer.Index, answer.Grant = l.far.Index, p.grant(l, pod.Client)
	answer.Grant.Ticket = nil // its own daemon signs one
	return answer, p.offer(ctx, l, server)
}

// mayCross returns why a client on another host of the pod cannot have what the channel promises.
func (ch *channel) mayCross() error {
	var why string
	if ch.spec.Pool != "" && !ch.spec.PoolInPod {
		why = "has a pool that is not in the pod"
	}
	return cmp.Or(ch.mayLeave(why), ch.server.mayMap())
}

// linkFar makes an area and its entry, and registers the server's end.
func (p *seat) linkFar(ctx context.Context, ch *channel, request farDial, from int) (_ *link, err error) {
	entry := pod.Link{Serial: request.Serial, Seats: [2]int{pod.Client: from, pod.Server: p.number}}
	var heapBytes uint64
	entry.Bytes, heapBytes = p.device.LinkBytes(ch.spec.HeapBytes, p.heapLimit(), ch.spec.Depth)
	addr, err := p.grants.Grant(ctx, entry.Bytes)
	if err != nil {
		return nil, err
	}
	entry.Offset = addr - p.base
	p.device.Wipe(entry.Area)
	p.tableMu.Lock()
	err = p.device.AddLink(&entry)
	if p.tableMu.Unlock(); err != nil {
		p.grants.Release(addr)
		return nil, err
	}
	l := p.newLink(entry, ch.spec.Name, ch.server.peer.UID, heapBytes)
	end := &l.ends[pod.Server]
	end.peer, l.ends[pod.Client].peer = ch.server.peer, request.Client
	if err := end.charges.add(p.book.Hold(&l.heap.item, ch.server.serverAccounts(request.Client)...)); err != nil {
		return nil, err // maintain frees the entry
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.attach(l, ch); err != nil {
		end.charges.settle()
		return nil, err
	}
	p.heaps[l.heap.heapID] = l.heap
	p.drop(l.heap) // the link has taken a hold of its own
	return l, nil
}

// resume returns the entry that a ticket names, if its end is still there.
func (p *seat) resume(t ticket) (*pod.Link, error) {
	if p != nil {
		l, ok := p.device.Link(t.Far.Seats[pod.Server], t.Far.Index)
		if ok && l.Serial == t.Far.Serial && !l.Left[t.End] && p.setAttended(linkPin(l.Serial, t.End), true) {
			return &l, nil
		}
	}
	return nil, errs.Denied.Errorf("the pod no longer has the connection")
}

// leave says that this host's end of a link has gone.
func (p *seat) leave(l pod.Link, e pod.End) {
	p.tableMu.Lock()
	defer p.tableMu.Unlock()
	p.device.Leave(l, e)
	delete(p.attended, linkPin(l.Serial, e))
}
