package member

import (
	"cmp"
	"context"
	"fmt"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
)

// Report is what a check went through.
type Report struct {
	puddle.Usage
	Pointers, Foreign int64 // within the pool, and into other pools
}

// VerifyMapped is Verify for what is mapped. It needs a view, or a transaction that has changed nothing.
func (m *Member) VerifyMapped() error {
	length, err := m.image.Size()
	if err != nil {
		return err
	}
	return m.Verify(uintptr(length))
}

// Status returns that of the member's daemon.
func (m *Member) Status(ctx context.Context) (status *control.Status, err error) {
	err = m.Daemon.Do(ctx, func(s *control.Session) (err error) {
		status, err = s.Status(ctx)
		return err
	})
	return status, err
}

// Check verifies the pool in a view.
func (m *Member) Check(ctx context.Context) (r Report, err error) {
	check, err := m.Checker(ctx, &r)
	if err == nil {
		err = m.View(ctx, check)
	}
	return r, err
}

// Checker returns the part of Check that needs a view, which fills r.
func (m *Member) Checker(ctx context.Context, r *Report) (func() error, error) {
	if m.Updating() { // the objects that it made would seem freed
		return nil, errs.Unsupported.Errorf("the pool %q cannot be checked within its own transaction; commit first", m.Name)
	}
	status, err := m.Status(ctx)
	if err != nil { // a view can tell a closed pool from a lost daemon
		return nil, cmp.Or(m.View(ctx, func() error { return nil }), err)
	}
	var others []mem.Range
	var dir string
	for _, p := range status.Pools {
		if uintptr(p.Address) == m.Base {
			dir = cmp.Or(p.Directory, "pod "+p.Pod)
		} else {
			others = append(others, p.Range())
		}
	}
	return func() error {
		err := m.VerifyMapped()
		if err == nil {
			r.Usage = m.Usage()
			r.Pointers, r.Foreign, err = m.Image.Check(others)
		}
		if err != nil {
			return fmt.Errorf("%w, in %s", err, dir)
		}
		return nil
	}, nil
}
