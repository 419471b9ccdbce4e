package pm

import (
	"context"
	"errors"
	"fmt"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/member"
)

// Pool is an open pool. It is safe for many goroutines.
type Pool struct{ opening }

type opening = member.Handle

func (p *Pool) member() *member.Member { return member.Of(&p.opening) }

// Open opens the pool called name, such as "shop/orders". It is recovered
// before Open returns. ctx bounds the opening only.
func Open(ctx context.Context, name string, opts ...Option) (*Pool, error) {
	cfg := configure(name, opts)
	if cfg.spec.Create && cfg.spec.ReadOnly {
		return nil, fmt.Errorf("pm: open %q: %w", name, errs.Denied.Errorf("a read-only opener cannot create a pool"))
	}
	if err := cfg.readEnvironment(); err != nil {
		return nil, fmt.Errorf("pm: open %q: %w", name, err)
	}
	m, err := member.Open(ctx, cfg.socket, cfg.spec, cfg.local...)
	if err != nil {
		return nil, fmt.Errorf("pm: open %q: %w", name, err)
	}
	return &Pool{m.Handle()}, nil
}

// Remove deletes a pool that nobody has open. Of the options, only WithSocket and InPod count.
func Remove(ctx context.Context, name string, opts ...Option) error {
	cfg := configure(name, opts)
	s, err := control.Open(ctx, cfg.socket)
	if err == nil {
		err = errors.Join(s.RemovePool(ctx, name, cfg.spec.Pod), s.Close())
	}
	if err != nil {
		return fmt.Errorf("pm: remove %q: %w", name, err)
	}
	return nil
}

// Name returns the name that the pool was opened by.
func (p *Pool) Name() string { return p.member().Name }

// Durability returns what the pool's commits survive.
func (p *Pool) Durability() Durability { return Durability(p.member().Mode) }

// View runs fn while no transaction does, in any process, and returns its error.
// fn sees only what is committed and durable. Views run side by side, and nest.
// Within a transaction on the pool, a view sees that transaction's changes.
//
// ctx bounds the wait for writers.
func (p *Pool) View(ctx context.Context, fn func() error) error { return p.member().View(ctx, fn) }

// Stats is how much a pool holds.
type Stats struct {
	Objects     int64
	ObjectBytes int64 // with each object rounded up to its size class
	PuddleBytes int64 // the storage that holds them
	LogBytes    int64 // the storage that logs take
}

// Stats counts what the pool holds, in a view.
func (p *Pool) Stats(ctx context.Context) (st Stats, err error) {
	m := p.member()
	err = m.View(ctx, func() error {
		u := m.Usage()
		st = Stats{Objects: u.Objects, ObjectBytes: u.ObjectBytes, PuddleBytes: u.PuddleBytes}
		return nil
	})
	if err != nil {
		return Stats{}, err
	}
	err = m.Daemon.Do(ctx, func(s *control.Session) error {
		stored, err := s.DescribePool(ctx, m.Name, m.InPod())
		if err == nil {
			st.LogBytes = int64(stored.LogBytes)
		}
		return err
	})
	if err != nil {
		return Stats{}, err
	}
	return st, nil
}

// Check verifies, in a view, the pool's headers, its allocator's state and every
// pointer in it. An error that is ErrDamaged names each place, up to 20. Within a
// transaction on the pool it is ErrUnsupported.
func (p *Pool) Check(ctx context.Context) error {
	_, err := p.member().Check(ctx)
	return err
}

// Close waits for the transactions, views and calls that use the pool, and unmaps
// it. A transaction that must wait for a lock, or nests another, rolls back with
// ErrClosed. Pointers into the pool must not be used afterwards. Closing twice is harmless.
//
// Within one of those it would wait for itself, and so is ErrBusy.
func (p *Pool) Close() error { return p.member().Close() }
