package collect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/member"
	"example.com/rpcool/internal/pause"
)

// neighbours are open read-only, and in the order of their addresses.
type neighbours []*member.Member

func (n neighbours) close() (err error) {
	apart(func() { // the caller may be inside one
		for _, m := range n {
			err = errors.Join(err, m.Close())
		}
	})
	return err
}

// strangers returns the neighbours that are not yet open.
func (c *collector) strangers(ctx context.Context) ([]control.PoolStatus, error) {
	status, err := c.pool.Status(ctx)
	if err != nil {
		return nil, err
	}
	if !status.AllNeighbours {
		return nil, errs.Denied.Errorf("the daemon has pools that you may not read, and they may point into the pool %q; "+
			"collect as root or as the daemon's user", c.pool.Name)
	}
	open := map[uint64]bool{uint64(c.pool.Base): true}
	for _, m := range c.neighbours {
		open[uint64(m.Base)] = true
	}
	return slices.DeleteFunc(status.Pools, func(p control.PoolStatus) bool {
		return p.SelfContained || open[p.Address]
	}), c.checkPod(ctx)
}

// checkPod refuses a pod's pool if another host has pools in its data directory.
func (c *collector) checkPod(ctx context.Context) error {
	if !c.pool.InPod() {
		return nil
	}
	return c.pool.Daemon.Do(ctx, func(s *control.Session) error {
		hosts, err := s.Hosts(ctx)
		for _, self := range hosts {
			for _, h := range hosts {
				if self.Self && !h.Self && h.Pod == self.Pod && h.PoolExtents > 0 {
					return errs.Unsupported.Errorf("the host %q has pools of its own, which may point into the pool %q and cannot be read from here; "+
						"collect on that host", h.Label, c.pool.Name)
				}
			}
		}
		return err
	})
}

// meet opens the neighbours that are not yet open.
func (c *collector) meet(ctx context.Context) error {
	wait, cancel := pause.Bound(ctx, c.Patience)
	defer cancel()
	strangers, err := c.strangers(wait)
	if err != nil {
		return err
	}
	for _, p := range strangers {
		wait, cancel := pause.Bound(ctx, c.Patience)
		m, err := member.Open(wait, c.pool.Daemon.Session().Socket(), control.PoolSpec{Name: p.Name, Pod: p.Pod != "", ReadOnly: true})
		cancel()
		switch {
		case errors.Is(err, errs.NotFound): // it has just been removed
			continue
		case err != nil:
			return fmt.Errorf("the pool %q may point into the pool %q, and cannot be read: %w", p.Name, c.pool.Name, err)
		}
		c.neighbours = append(c.neighbours, m)
		if m.Inside() {
			return errInside(m)
		}
	}
	slices.SortFunc(c.neighbours, func(a, b *member.Member) int { return cmp.Compare(a.Base, b.Base) })
	return nil
}
