package txn

import (
	"context"
	"fmt"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
)

// View runs fn while no transaction does, unless the goroutine is in one.
//
// A view that is in no other and meets no writer takes as few instructions as
// it can: the processor then overlaps the cache misses of one view and the next.
func (p *Pool) View(ctx context.Context, fn func() error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	s := scopes.table.Load().first(mem.Goroutine())
	if s == nil || s.using.Load() != 0 || p.debug != nil {
		return p.viewSlowly(ctx, ownScope(), fn)
	}
	mem.Order()
	if mem.StoreWord(&s.using, mem.Addr(p)); p.users.Load() < stopped {
		if p.Gate.TryView() {
			mem.Order()
			s.viewed = p.Base
			defer func() {
				s.viewed = 0
				p.Gate.LeaveView()
				mem.StoreWord(&s.using, 0)
			}()
			return fn()
		}
		p.Gate.LeaveView()
	}
	mem.StoreWord(&s.using, 0)
	return p.viewSlowly(ctx, s, fn)
}

func (p *Pool) viewSlowly(ctx context.Context, s *scope, fn func() error) error {
	if err := s.enter(p); err != nil {
		return err
	}
	defer s.leave(p)
	switch l := s.lane(p); {
	case l != nil && l.parallel():
		return errs.Unsupported.Errorf("View cannot hide the other parallel transactions on the pool %q; read under Tx.Lock", p.Name)
	case l != nil || s.viewing(p):
		return fn()
	}
	if err := p.Gate.EnterView(ctx); err != nil {
		return fmt.Errorf("pool %q: %w", p.Name, err)
	}
	s.views = append(s.views, p.Base)
	defer func() {
		s.views = s.views[:len(s.views)-1]
		p.Gate.LeaveView()
	}()
	if err := p.watchDurable(ctx, p.Gate.Visible.Load()); err != nil {
		return err
	}
	if p.debug != nil {
		return p.debug.view(fn)
	}
	return fn()
}
