package txn

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/plog"
)

var errPanicked = errors.New("a function nested in the transaction panicked")

// Update runs fn in a transaction, or as part of the one that the goroutine is in.
func (p *Pool) Update(ctx context.Context, parallel bool, fn func(*Handle) error) (err error) {
	s := ownScope()
	outermost, returned := len(s.lanes) == 0, false
	defer func() {
		if !returned {
			err = errPanicked
		}
		if !returned && s.aborting {
			s.aborting = false
			r := recover()
			if a, ours := r.(abortion); ours {
				err = a.error
			} else if r != nil { // fn recovered ours, and panicked later
				defer panic(r)
			}
		}
		if outermost {
			err = s.finish(err)
		} else if err != nil {
			_ = s.doom(err)
		}
	}()
	l, err := s.join(ctx, p, parallel)
	switch {
	case err != nil:
	case p.debug != nil:
		err = l.runDebugged(fn)
	default:
		err = fn(&l.handle)
	}
	returned = true
	return err
}

// join returns the transaction's lane in p, and takes one if there is none.
func (s *scope) join(ctx context.Context, p *Pool, parallel bool) (l *lane, err error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if err := s.enter(p); err != nil {
		return nil, err
	}
	if err = p.writable(); err == nil && s.further > 0 {
		l, err = s.nest(p, parallel)
	}
	if l != nil || err != nil {
		s.leave(p)
		return l, err
	}
	if parallel {
		l, err = p.enterParallel(ctx)
	} else {
		l, err = p.sole, p.Gate.Enter(ctx)
	}
	if err != nil {
		s.leave(p)
		return nil, fmt.Errorf("pool %q: %w", p.Name, err)
	}
	if len(s.lanes) > 0 { // a nested call's context may end before the commit
		ctx = s.lanes[0].ctx
	}
	l.scope, l.ctx = s, ctx
	s.lanes = append(s.lanes, l)
	if p.debug != nil {
		return l, p.debug.begin(l)
	}
	return l, p.writable() // it may have failed during the wait
}

// nest returns the lane that the goroutine has in p, or why it cannot have one.
func (s *scope) nest(p *Pool, parallel bool) (*lane, error) {
	switch l := s.lane(p); {
	case s.viewing(p):
		return nil, errs.Unsupported.Errorf("a transaction on the pool %q would wait for ever for the View that it is in; end that first", p.Name)
	case l != nil && l.parallel() && !parallel:
		return nil, errs.Unsupported.Errorf("Update cannot have the pool %q to itself within UpdateParallel; use that for both", p.Name)
	case l == nil && len(s.lanes) > 0 && (parallel || s.lanes[0].parallel()):
		return nil, errs.Unsupported.Errorf("a parallel transaction cannot span pools; use Update")
	default:
		return l, nil
	}
}

func (p *Pool) enterParallel(ctx context.Context) (l *lane, err error) {
	select {
	case p.running <- struct{}{}:
	case <-ctx.Done():
		return nil, fmt.Errorf("waiting for one of this process's %d parallel transactions to end: %w", MaxLanes, ctx.Err())
	}
	p.lanesMu.Lock()
	if n := len(p.idle) - 1; n >= 0 {
		l, p.idle = p.idle[n], p.idle[:n]
	}
	p.lanesMu.Unlock()
	if l == nil {
		l, err = p.newLane(ctx)
	}
	switch {
	case err != nil:
	case p.debug != nil:
		err = p.Gate.EnterInTurn(ctx, turnPatience)
	default:
		err = p.Gate.EnterParallel(ctx)
	}
	if err != nil {
		p.rest(l)
	}
	return l, err
}

// rest ends a parallel transaction's use of l, which may be nil.
func (p *Pool) rest(l *lane) {
	if l != nil {
		p.lanesMu.Lock()
		p.idle = append(p.idle, l)
		p.lanesMu.Unlock()
	}
	<-p.running
}

// finish commits or rolls back, leaves the pools, and waits until what the
// transaction wrote or read is durable. Then it runs the hooks.
func (s *scope) finish(err error) error {
	if err == nil {
		err = s.doomed
	}
	if s.debugged {
		err = s.audit(err)
	}
	tried := err == nil
	if err == nil && len(s.lanes) == 1 {
		err = s.lanes[0].commit()
	} else if err == nil {
		err = commitAcross(s.lanes)
	}
	type seen struct {
		pool *Pool
		upTo plog.Position
	}
	pools := make([]seen, 0, 2)
	for _, l := range s.lanes {
		if err != nil && !l.inDoubt {
			l.rollBack()
		}
		if l.debug != nil && !l.inDoubt {
			l.debug.settle(l)
		}
		pools = append(pools, seen{l.Pool, l.Gate.Visible.Load()})
		l.end(err == nil)
	}
	clear(s.lanes)
	s.lanes, s.doomed, s.aborting = s.lanes[:0], nil, false
	for _, p := range slices.Backward(pools) {
		if syncErr := p.pool.awaitDurable(p.upTo); err == nil {
			err = syncErr
		}
		s.leave(p.pool)
	}
	mem.Order()
	if len(s.hooks) > 0 {
		s.runHooks(tried, err)
	}
	return err
}
