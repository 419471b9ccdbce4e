package gate

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/spin"
)

// Gate is a member's side. It is safe for many goroutines.
type Gate struct {
	*Shared
	Token    Token
	member   *member
	presence *presence
	failure  atomic.Pointer[error]
	turn     chan struct{} // lets one of this member's writers wait at a time

	sleepMu sync.Mutex
	awake   chan struct{} // closed when the goroutine that sleeps in the kernel wakes

	holdMu sync.Mutex
	holds  []holdCount // by clock, ascending; the first is not 0
}

// New returns the gate of the member that the daemon admitted as t.
func New(s *Shared, t Token) *Gate {
	return &Gate{Shared: s, Token: t, member: &s.members[t.Seat()], presence: s.presenceAt(t.Seat()), turn: make(chan struct{}, 1)}
}

// Stop fails every wait, now and later, with err. The first reason stays.
func (g *Gate) Stop(err error) { g.failure.CompareAndSwap(nil, &err) }

// Err returns why no wait can end.
func (g *Gate) Err() error {
	if err := g.failure.Load(); err != nil {
		return *err
	}
	if g.Failed.Load() == Quarantined {
		return errs.Damaged.Errorf("the daemon could not apply a dead writer's log, and has quarantined the pool; see `rpcool pool info`")
	}
	return nil
}

// patience is how long a waiter lets others pass it, and how long others then
// leave an idle pool to it.
const patience = time.Millisecond

const poolLock = "the pool's lock"

// holder returns a member that keeps others out.
func (g *Gate) holder() Token {
	if t := Token(g.owner.Load()); t != 0 && t != g.Token {
		return t
	}
	if t := max(g.viewer(), g.writer()); t != 0 {
		return t
	}
	return Token(g.owner.Load())
}

// viewer returns a member that is in a view, or 0.
func (g *Gate) viewer() Token {
	for i := range g.seated() {
		if uint32(g.presenceAt(i).views.Load()) != 0 {
			return Token(g.members[i].token.Load())
		}
	}
	return 0
}

// writer returns a member that is in a parallel transaction, or 0.
func (g *Gate) writer() Token {
	if g.parallel.Load() == 0 {
		return 0
	}
	for i := range g.seated() {
		if g.members[i].writers.Load() != 0 {
			return Token(g.members[i].token.Load())
		}
	}
	return 0
}

func (g *Gate) tryOwn() bool {
	return g.owner.Load() == 0 && g.owner.CompareAndSwap(0, uint64(g.Token))
}

func (g *Gate) own(ctx context.Context) error {
	if g.lobby.hungry.Load() == 0 && g.tryOwn() {
		return nil
	}
	select {
	case g.turn <- struct{}{}:
		defer func() { <-g.turn }()
	case <-ctx.Done():
		return g.gaveUp(poolLock, g.holder, ctx.Err())
	}
	busyAt := spin.Now()
	err := g.Await(ctx, poolLock, g.holder, func() bool {
		if g.lobby.hungry.Load() == 0 {
			return true
		}
		if g.owner.Load() != 0 || g.writer() != 0 {
			busyAt = spin.Now()
		}
		return spin.Now()-busyAt > patience && g.lobby.hungry.Swap(0) != 0
	})
	if err != nil {
		return err
	}
	return g.insist(ctx, g.tryOwn)
}

// insist is Await that, in time, has writers stand back.
func (g *Gate) insist(ctx context.Context, try func() bool) error {
	began, hungry := spin.Now(), false
	err := g.Await(ctx, poolLock, g.holder, func() bool {
		if try() {
			return true
		}
		if spin.Now()-began > patience {
			hungry = true
			g.lobby.hungry.Store(1)
		}
		return false
	})
	if hungry {
		g.lobby.hungry.Store(0)
		g.Wake()
	}
	return err
}

// moving reports whether a mover is keeping writers out.
func (g *Gate) moving() bool {
	for i := range g.seated() {
		if !g.across && g.members[i].host.Load() == MoverHost && uint32(g.presenceAt(i).views.Load()) != 0 {
			return true
		}
	}
	return false
}

// drain follows own, and waits until the pool is empty enough. After an error the caller
// no longer owns it. Nor does it during a move, which would otherwise hold up readers too.
func (g *Gate) drain(ctx context.Context, empty func() bool) error {
	for {
		var emptied bool
		err := g.Await(ctx, poolLock, g.holder, func() bool { emptied = empty(); return emptied || g.moving() })
		if emptied {
			return nil
		}
		if g.Leave(); err == nil {
			err = g.Await(ctx, poolLock, g.holder, func() bool { return !g.moving() })
		}
		if err == nil {
			err = g.own(ctx)
		}
		if err != nil {
			return err
		}
	}
}

// Enter waits until the caller alone is in the pool.
func (g *Gate) Enter(ctx context.Context) error {
	if err := g.own(ctx); err != nil {
		return err
	}
	if g.viewer() != 0 || g.writer() != 0 {
		if err := g.drain(ctx, func() bool { return g.viewer() == 0 && g.writer() == 0 }); err != nil {
			return err
		}
	}
	if g.parallel.Load() != 0 {
		g.parallel.Store(0)
	}
	mem.Order()
	return nil
}

// Leave follows Enter.
func (g *Gate) Leave() {
	mem.Order()
	g.owner.Store(0)
	g.Wake()
}

// EnterParallel waits until only parallel writers are in the pool.
func (g *Gate) EnterParallel(ctx context.Context) error { return g.EnterInTurn(ctx, 0) }

// EnterInTurn is EnterParallel that first gives the other parallel writers some time to leave.
func (g *Gate) EnterInTurn(ctx context.Context, wait time.Duration) error {
	if err := g.own(ctx); err != nil {
		return err
	}
	if g.viewer() != 0 {
		if err := g.drain(ctx, func() bool { return g.viewer() == 0 }); err != nil {
			return err
		}
	}
	defer g.Leave()
	if wait > 0 {
		began := time.Now()
		if err := g.Await(ctx, poolLock, g.holder, func() bool { return g.writer() == 0 || time.Since(began) > wait }); err != nil {
			return err
		}
	}
	if g.parallel.Load() == 0 {
		g.parallel.Store(1)
	}
	g.member.writers.Add(1)
	return nil
}

// LeaveParallel follows EnterParallel.
func (g *Gate) LeaveParallel() {
	mem.Order()
	g.member.writers.Add(^uint32(0))
	g.Wake()
}

// noWriter looks at owner first: a parallel writer is counted before it lets go of that.
func (g *Gate) noWriter() bool { return g.owner.Load() == 0 && g.writer() == 0 }

// TryView counts a reader, and reports whether it need not wait for a writer or
// for the disk. LeaveView follows it either way.
func (g *Gate) TryView() bool {
	g.presence.views.Add(1<<32 + 1)
	b := g.Board
	return b.owner.Load()|uint64(b.parallel.Load()) == 0 && int64(b.Durable.word.Load()-b.Visible.word.Load()) >= 0
}

func (g *Gate) countView() bool {
	if g.TryView() || g.noWriter() {
		mem.Order()
		return true
	}
	g.LeaveView()
	return false
}

// EnterView waits until only readers are in the pool.
func (g *Gate) EnterView(ctx context.Context) error {
	if g.countView() {
		return nil
	}
	return g.insist(ctx, func() bool { return g.noWriter() && g.countView() })
}

// LeaveView follows EnterView.
func (g *Gate) LeaveView() {
	mem.Order()
	g.presence.views.Add(^uint64(0))
	g.Wake()
}

func (g *Gate) tryCommit() bool {
	return g.committer.Load() == 0 && g.committer.CompareAndSwap(0, uint64(g.Token))
}

// LockCommit takes the commit lock, for a writer.
func (g *Gate) LockCommit(ctx context.Context) error {
	defer mem.Order()
	if g.tryCommit() {
		return nil
	}
	return g.Await(ctx, "the pool's commit lock", g.Committer, g.tryCommit)
}

// UnlockCommit follows LockCommit.
func (g *Gate) UnlockCommit() {
	mem.Order()
	g.committer.Store(0)
	g.Wake()
}
