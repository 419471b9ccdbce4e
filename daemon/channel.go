package daemon

import (
	"context"
	"os"
	"time"

	"example.com/rpcool/internal/cluster"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/pod"
)

// channel is a name and its server. Daemon.mu guards what changes.
type channel struct {
	spec    control.ChannelSpec
	server  *session
	shared  *heap
	open    bool          // it takes dials
	named   bool          // it has the name; belongs to the server's session
	freed   chan struct{} // closed when it has given the name up
	methods []control.Method
	tally   *os.File // the server's counters, or nil; set by its session

	links     map[uint64]*link // that the server holds
	unready   int
	lanes     map[uint32]bool // in use
	lowLane   uint32          // none below it is free
	described refunds
}

// firstLane follows the server's.
const firstLane = 2

func (ch *channel) takeLane() uint32 {
	for ch.lanes[ch.lowLane] {
		ch.lowLane++
	}
	ch.lanes[ch.lowLane] = true
	return ch.lowLane
}

func (ch *channel) freeLane(lane uint32) {
	delete(ch.lanes, lane)
	ch.lowLane = min(ch.lowLane, lane)
}

// dyingServer is how long a Listen waits for the name of a server that may
// just have been killed.
const dyingServer = 500 * time.Millisecond

func checkSpec(spec control.ChannelSpec) error {
	switch {
	case spec.HeapBytes < control.MinHeapBytes || spec.HeapBytes > control.MaxHeapBytes:
		return errs.Limit.Errorf("a heap of %d bytes; choose from 1 MiB to 256 GiB", spec.HeapBytes)
	case spec.Shared && spec.Confined:
		return errs.Unsupported.Errorf("every client of a shared heap can write all of it, so none can be confined; drop one of the two options")
	case len(spec.Access.Users)+len(spec.Access.Groups) > control.MaxAllowed:
		return errs.Limit.Errorf("a channel may name %d users and groups; put the users in a group", control.MaxAllowed)
	case spec.Depth < 1 || spec.Depth > control.MaxDepth:
		return errs.Limit.Errorf("a queue depth of %d; choose from 1 to %d", spec.Depth, control.MaxDepth)
	}
	return cluster.CheckName(spec.Name)
}

// listen takes the shared heap of a server that listens again.
func (s *session) listen(m *control.Message, heap *os.File) error {
	ch := &channel{spec: m.Spec, server: s, freed: make(chan struct{}), links: map[uint64]*link{}, lanes: map[uint32]bool{}, lowLane: firstLane}
	if err := s.open(ch, m, heap); err != nil {
		s.unlisten()
		return s.conclude(m, err)
	}
	if m.Resumed {
		return s.answer(m, &control.Message{})
	}
	g, t, file := control.Grant{}, ticket{Channel: ch.spec.Name}, (*os.File)(nil)
	if h := ch.shared; h != nil {
		g, t, file = h.grant(), h.ticket(), h.file
	}
	t.End, t.Server = pod.Server, s.peer
	g.Ticket = s.sign(t)
	return s.answer(m, &control.Message{Grant: g}, file)
}

func (s *session) open(ch *channel, m *control.Message, heap *os.File) (err error) {
	if err := checkSpec(ch.spec); err != nil {
		return err
	}
	_, unproven := s.redeemName(m)
	s.awaitServers(s.ctx, func() bool { return unproven == nil })
	if err := s.takeName(ch); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(s.ctx, etcdPatience)
	defer cancel()
	if err = s.host.Claim(ctx, ch.spec.Name); err == nil && ch.spec.Shared {
		err = s.share(ch, m, heap)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	ch.open = err == nil
	return err
}

func (s *session) share(ch *channel, m *control.Message, file *os.File) (err error) {
	if err := s.charges.add(s.spend(1)); err != nil {
		return err
	}
	if m.Resumed {
		return s.resumeShared(ch, m, file)
	}
	h := ch.newHeap()
	if err = s.charges.add(s.book.Hold(&h.item, s.accounts...)); err == nil {
		err = s.place(s.ctx, h, false)
	}
	if err == nil {
		ch.shared = h
	}
	return err
}

func (s *session) takeName(ch *channel) error {
	for patience := time.After(dyingServer); ; {
		s.mu.Lock()
		holder := s.channels[ch.spec.Name]
		if holder == nil {
			s.channels[ch.spec.Name], s.channel, ch.named = ch, ch, true
		}
		s.mu.Unlock()
		if holder == nil {
			return nil
		}
		select {
		case <-holder.freed:
		case <-patience:
			return errs.NameTaken.Errorf("process %d listens on %q; stop it, or choose another name", holder.server.peer.PID, ch.spec.Name)
		}
	}
}

func (s *session) unlisten() {
	ch := s.channel
	if ch == nil || !ch.named {
		return
	}
	s.mu.Lock()
	ch.open, ch.named = false, false
	s.mu.Unlock()
	ctx, cancel := context.WithTimeout(s.Daemon.ctx, etcdPatience)
	defer cancel()
	if err := s.host.Unclaim(ctx, ch.spec.Name); err != nil && s.Daemon.ctx.Err() == nil {
		s.log.Warn("the name is free on other hosts only once etcd answers", "channel", ch.spec.Name, "error", err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.channels, ch.spec.Name)
	close(ch.freed)
}
