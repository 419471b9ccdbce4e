package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/member"
)

// client is the flags that say where the daemon is, and how long to wait.
type client struct {
	socket  *string
	timeout *time.Duration
}

func (c client) checkTimeout() error {
	if *c.timeout <= 0 {
		return fmt.Errorf("--timeout is %v; give a positive duration such as 5s", *c.timeout)
	}
	return nil
}

// bounded calls use with a context that ends at --timeout.
func (c client) bounded(ctx context.Context, use func(context.Context) error) error {
	if err := c.checkTimeout(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, *c.timeout)
	defer cancel()
	return use(ctx)
}

// session calls use with a session of the daemon.
func (c client) session(ctx context.Context, use func(context.Context, *control.Session) error) error {
	err := c.bounded(ctx, func(ctx context.Context) error {
		s, err := control.Open(ctx, *c.socket)
		if err != nil {
			return err
		}
		return errors.Join(use(ctx, s), s.Close())
	})
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("the daemon at %s did not answer in %v; check that it is not stopped, or raise --timeout", *c.socket, *c.timeout)
	}
	return err
}

// status returns the daemon's status. Its lists are never nil, so that JSON has
// [] for them and scripts can iterate.
func (c client) status(ctx context.Context) (s *control.Status, err error) {
	err = c.session(ctx, func(ctx context.Context, session *control.Session) (err error) {
		s, err = session.Status(ctx)
		return err
	})
	if err != nil {
		return nil, err
	}
	s.Channels, s.Connections, s.Heaps, s.Pools = nonNil(s.Channels), nonNil(s.Connections), nonNil(s.Heaps), nonNil(s.Pools)
	for i := range s.Channels {
		s.Channels[i].Methods = nonNil(s.Channels[i].Methods)
	}
	for i := range s.Pools {
		s.Pools[i].Openers = nonNil(s.Pools[i].Openers)
	}
	return s, nil
}

func nonNil[T any](list []T) []T {
	if list == nil {
		return []T{}
	}
	return list
}

// reading calls use with a pool that is open read-only, and a context that ends at --timeout.
func (c client) reading(ctx context.Context, name string, use func(context.Context, *member.Member) error) error {
	return c.using(ctx, control.PoolSpec{Name: name, ReadOnly: true}, func(m *member.Member) error {
		return c.bounded(ctx, func(ctx context.Context) error { return use(ctx, m) })
	})
}

// using calls use with an open pool. --timeout bounds the opening; use bounds its own waits.
func (c client) using(ctx context.Context, spec control.PoolSpec, use func(*member.Member) error) error {
	var m *member.Member
	err := c.bounded(ctx, func(ctx context.Context) (err error) {
		m, err = member.Open(ctx, *c.socket, spec)
		return err
	})
	if err == nil {
		err = errors.Join(use(m), m.Close())
	}
	return c.explainWait(spec.Name, err)
}

func (c client) explainWait(pool string, err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("gave up on the pool %q after %v (%w); try again, or raise --timeout", pool, *c.timeout, err)
	}
	return err
}
