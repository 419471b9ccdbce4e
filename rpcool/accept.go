package rpcool

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/pause"
	"example.com/rpcool/internal/queue"
)

// attachment is a server's session with one daemon. It stays open while the
// server maps anything that daemon gave, so that later ones leave its addresses
// alone. Server.mu guards it.
type attachment struct {
	*control.Session
	holds int // one while it is the latest, one for each of its links, and one for the shared heap
}

func (a *attachment) drop() error {
	if a.holds--; a.holds > 0 {
		return nil
	}
	return a.Close()
}

func (s *Server) daemon() *control.Session {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.latest.Session
}

// accept takes in connections, from one daemon after another, until ctx ends.
func (s *Server) accept(ctx context.Context) {
	for session := s.daemon(); ; {
		for grant, err := session.Accept(); err == nil; grant, err = session.Accept() {
			_ = session.Ready(grant.ID, s.connect(grant)) // Accept reports a lost daemon
		}
		if session = s.follow(ctx, session); session == nil {
			return
		}
		if isClosed(s.serving) {
			s.describe()
		}
	}
}

// follow moves to the next daemon, or returns nil.
func (s *Server) follow(ctx context.Context, lost *control.Session) *control.Session {
	s.following.Lock()
	defer s.following.Unlock()
	if ctx.Err() != nil { // lost and the shared heap's file may be closed
		return nil
	}
	next, err := s.listenAgain(ctx, lost)
	if err == nil && !s.moveTo(next) {
		_, next = next.Close(), nil // it holds only the name
	} else if err != nil && ctx.Err() == nil {
		slog.Error("rpcool: the daemon no longer serves this channel; open connections go on, but no client can dial", "channel", s.name, "error", err)
	}
	return next
}

// nameRetry is how often a server asks for a name that another took while there was no daemon.
const nameRetry = time.Second

func (s *Server) listenAgain(ctx context.Context, lost *control.Session) (*control.Session, error) {
	for warned := false; ; warned = true {
		next, err := lost.Successor(ctx, func(next *control.Session) error {
			return next.ResumeListen(ctx, s.spec, s.grant, s.lanes())
		})
		if err == nil {
			s.showTally(ctx, next)
		}
		if !errors.Is(err, errs.NameTaken) {
			return next, err
		}
		if !warned {
			slog.Warn("rpcool: waiting for the channel's name; open connections go on", "channel", s.name, "error", err)
		}
		_ = pause.For(ctx, nameRetry) // the loop sees the end
	}
}

func (s *Server) lanes() (lanes []uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for l := range s.links {
		lanes = append(lanes, l.laneID)
	}
	return lanes
}

// moveTo returns false if the server has begun to shut down.
func (s *Server) moveTo(next *control.Session) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.draining.Load() {
		return false
	}
	_ = s.latest.drop() // its daemon has gone
	s.latest = &attachment{next, 1}
	for l := range s.links {
		_ = next.ResumeAccepted(l.ticket) // Accept reports a lost daemon
	}
	return true
}

func (s *Server) connect(grant *control.Link) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.draining.Load() {
		return errors.Join(errDraining, grant.Close())
	}
	p := grant.Peer
	l := &link{
		server: s, id: grant.ID, laneID: grant.Lane, ticket: grant.Ticket, origin: s.latest,
		peer: Peer{PID: p.PID, UID: p.UID, GID: p.GID, Groups: slices.Clip(grant.Groups), Host: p.Host, done: make(chan struct{})},
		seen: make([]queue.Ticket, grant.Depth), contexts: map[*Call]struct{}{},
	}
	l.mapsFile, grant.Maps = grant.Maps, nil
	_ = unix.Fstat(int(grant.Heap.File.Fd()), &l.heapFile) // open does it too
	err := l.open(grant, true)
	if err == nil && grant.Wire != nil {
		l.inbound = newInbound(l, grant)
		l.bell = l.inbound
	}
	if _ = grant.Close(); err != nil { // mappings outlive their descriptors
		return errors.Join(err, l.closeSeals())
	}
	s.publishSealed(l)
	if l.usePool(s.pool); l.inbound != nil {
		l.pooled = mem.Range{} // its client cannot read it
	}
	l.holds.Store(1)
	s.links[l] = struct{}{}
	s.latest.holds++
	s.workers.Add(1)
	go l.listen()
	return nil
}
