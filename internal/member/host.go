package member

import (
	"context"
	"fmt"
	"os"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/plog"
	"example.com/rpcool/internal/shelf"
)

// host is the daemon as package txn sees it.
type host struct {
	*Member
	pool string
}

type logAnswer struct {
	file *os.File
	err  error
}

// askForLog keeps a request that outlasts ctx for the next caller, because the
// daemon counts that log against the member's limit.
func (m *Member) askForLog(ctx context.Context) (*os.File, error) {
	answer := make(chan logAnswer, 1)
	m.mu.Lock()
	if last := len(m.unclaimed) - 1; last >= 0 {
		answer, m.unclaimed = m.unclaimed[last], m.unclaimed[:last]
	} else {
		go func(ctx context.Context) {
			var a logAnswer
			a.err = m.Daemon.Do(ctx, func(s *control.Session) (err error) {
				a.file, err = s.NewLog(ctx)
				return err
			})
			answer <- a
		}(context.WithoutCancel(ctx))
	}
	m.mu.Unlock()
	select {
	case a := <-answer:
		return a.file, a.err
	case <-ctx.Done():
		m.mu.Lock()
		defer m.mu.Unlock()
		m.unclaimed = append(m.unclaimed, answer)
		return nil, ctx.Err()
	}
}

func (h host) NewLog(ctx context.Context) (plog.Room, error) {
	g, label := h.grant, fmt.Sprintf("an undo log of the pool %q", h.pool)
	if h.InPod() {
		return h.desk.NewLog(gate.Token(g.Token))
	}
	if g.Mode == media.DiskSync {
		slot := int(h.shelved.Add(1)) - 1
		if slot >= shelf.Slots {
			return nil, errs.Limit.Errorf("one opening of a pool may have %d logs", shelf.Slots)
		}
		return shelf.Shelf{OS: media.OS{File: g.Shelf, Label: label}}.Room(gate.Token(g.Token), slot), nil
	}
	f, err := h.askForLog(ctx)
	if err != nil {
		return nil, err
	}
	return plog.NewRoom(media.OS{File: f, Label: label}, g.Mode), nil
}

func (h host) NewDecision(ctx context.Context) (id [16]byte, _ media.File, err error) {
	file := media.OS{Label: "a decision file"}
	err = h.enlist(ctx, func(s *control.Session) (_ [16]byte, err error) {
		id, file.File, err = s.NewDecision(ctx)
		return id, err
	})
	if err != nil {
		return id, nil, err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.decisions = append(h.decisions, file)
	return id, file, nil
}

func (h host) Enlist(ctx context.Context, decision [16]byte) error {
	return h.enlist(ctx, func(s *control.Session) ([16]byte, error) { return decision, s.Enlist(ctx, decision) })
}

// enlist notes the decision that the daemon keeps for this member once ask has succeeded.
func (m *Member) enlist(ctx context.Context, ask func(*control.Session) ([16]byte, error)) error {
	return m.Daemon.Do(ctx, func(s *control.Session) error {
		m.enlistMu.Lock()
		defer m.enlistMu.Unlock()
		id, err := ask(s)
		if err == nil {
			m.enlisted = append(m.enlisted, id)
		}
		return err
	})
}

func (h host) Fold() { h.Daemon.Tell((*control.Session).Fold) }
