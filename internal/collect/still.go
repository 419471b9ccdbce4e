package collect

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"example.com/rpcool/internal/member"
	"example.com/rpcool/internal/pause"
	"example.com/rpcool/internal/txn"
)

// An attempt at the locks gives up after this long, doubling, and lets go of those
// that it has for as long. So one busy pool does not keep the writers of the others out.
const (
	firstAttempt = 50 * time.Millisecond
	lastAttempt  = 800 * time.Millisecond
)

var errStranger = errors.New("pools are being made faster than they can be opened; try again later")

// maxMeetings bounds the attempts that a new pool may spoil.
const maxMeetings = 100

// still calls work in a transaction, or in a view for a dry run, with no writer
// in any neighbour until that has ended.
func (c *collector) still(ctx context.Context, work func(*txn.Handle) error) error {
	began, meetings := time.Now(), 0
	for limit := firstAttempt; ; limit = min(2*limit, lastAttempt) {
		var locked bool
		var err error
		apart(func() { locked, err = c.attempt(ctx, limit, work) })
		switch {
		case errors.Is(err, errStranger) && meetings < maxMeetings:
			meetings++
			err = c.meet(ctx)
		case !locked && errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil && (c.Patience == 0 || time.Since(began) < c.Patience):
			err = pause.For(ctx, limit)
		default:
			return err
		}
		if err != nil {
			return err
		}
	}
}

// apart runs f on another goroutine, so that it never joins a transaction of the caller's.
func apart(f func()) {
	var wg sync.WaitGroup
	wg.Go(f)
	wg.Wait()
}

// attempt takes the locks by address, as pm.UpdateAll does.
func (c *collector) attempt(ctx context.Context, limit time.Duration, work func(*txn.Handle) error) (locked bool, _ error) {
	defer c.paused(time.Now())
	wait, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	ctx = expiring{wait}
	timer := time.AfterFunc(limit, func() { cancel(context.DeadlineExceeded) })
	defer timer.Stop()

	var viewed []*member.Member
	defer func() {
		for _, m := range viewed {
			m.Gate.LeaveView()
		}
	}()
	// These views must outlast the commit, so they cannot be nested in the transaction's function.
	view := func(pools neighbours) error {
		for _, m := range pools {
			err := m.View(ctx, func() error {
				m.Gate.TryView()
				viewed = append(viewed, m)
				return nil
			})
			if err != nil {
				return err
			}
		}
		return nil
	}
	below, _ := slices.BinarySearchFunc(c.neighbours, c.pool.Base, func(m *member.Member, base uintptr) int { return int(m.Base - base) })
	inside := func(tx *txn.Handle) error {
		if err := view(c.neighbours[below:]); err != nil {
			return err
		}
		// A pointer may have moved to a pool that was made since they were opened.
		switch strangers, err := c.strangers(ctx); {
		case err != nil:
			return err
		case len(strangers) > 0:
			return errStranger
		case !timer.Stop():
			return context.DeadlineExceeded
		}
		locked = true
		err := work(tx)
		for _, m := range viewed { // the view of a member that the daemon has dropped keeps nobody out
			err = errors.Join(err, m.Gate.Err())
		}
		if c.Patience > 0 {
			timer.Reset(c.Patience) // for the commit's waits
		}
		return err
	}
	err := view(c.neighbours[:below])
	switch {
	case err != nil:
	case c.DryRun:
		err = c.pool.View(ctx, func() error { return inside(nil) })
	default:
		err = c.pool.Update(ctx, false, inside)
	}
	return locked, err
}

// expiring is a context whose deadline is a timer, which can be put off.
type expiring struct{ context.Context }

func (e expiring) Err() error {
	err := e.Context.Err() // first, since the cause is fixed from then on
	if err != nil && errors.Is(context.Cause(e.Context), context.DeadlineExceeded) {
		return context.DeadlineExceeded
	}
	return err
}
