package member

import (
	"context"
	"errors"
	"io"
	"time"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/export"
	"example.com/rpcool/internal/pause"
	"example.com/rpcool/internal/puddle"
)

// source is a member as package export sees it.
type source struct {
	*Member
	patience time.Duration
}

func (s source) Entry() export.Pool {
	return export.Pool{Name: s.Name, Address: uint64(s.Base), Size: uint64(s.Size), SelfContained: s.grant.SelfContained}
}

func (s source) Still(ctx context.Context, fn func(*puddle.Image, uint64) error) error {
	if s.Updating() {
		return errs.Unsupported.Errorf("the pool %q cannot be copied within its own transaction; commit first", s.Name)
	}
	ctx, cancel := pause.Bound(ctx, s.patience)
	defer cancel()
	return s.View(ctx, func() error { return fn(&s.Image, s.Gate.Epoch()) })
}

// Read uses the file: a puddle may go meanwhile, and reading its mapping would bring its pages back.
func (s source) Read(b []byte, off int64) error {
	hold, err := s.Hold() // it keeps the pool open
	if err != nil {
		return err
	}
	defer s.Release(hold)
	return s.image.Read(b, off)
}

// Export writes pools to w. patience bounds each wait for a pool's writers, unless it is 0.
func Export(ctx context.Context, w io.Writer, patience time.Duration, members ...*Member) error {
	var sources []export.Source
	for _, m := range members {
		sources = append(sources, source{m, patience})
	}
	err := export.Write(ctx, w, sources...)
	if found, ok := errors.AsType[*export.StrayError](err); ok {
		_ = members[0].Daemon.Do(ctx, func(s *control.Session) error { // without names, it gives addresses
			status, err := s.Status(ctx)
			for i := 0; i < len(found.Strays) && err == nil; i++ {
				for _, p := range status.Pools {
					if p.Range().Holds(found.Strays[i].Target, 1) {
						found.Strays[i].Into = p.Name
					}
				}
			}
			return err
		})
	}
	return err
}
