// Package collect frees the objects of a pool that nothing reaches, while others use it.
//
//	suspect     an object that no root reached at the first look
//	neighbour   another pool that may point into this one
//	look        a pass over the objects, with writers kept out
//
//	first look --> grace --> look again, and free a batch --+--> done
//	                              ^-------------------------+
//
// A hold lasts from the first look to the end, so a suspect's slot is never
// another object's. Each later look clears the suspects that anything else then
// reaches, and frees in the same transaction, with the neighbours still. So what
// is freed is unreachable at that instant, whatever programs did before. A batch
// is never pointed to by the suspects that are left, so the end may come anywhere.
package collect

import (
	"context"
	"errors"
	"fmt"
	"time"

	"example.com/rpcool/internal/arena"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/member"
	"example.com/rpcool/internal/pause"
	"example.com/rpcool/internal/reach"
	"example.com/rpcool/internal/txn"
)

// The grace between the first look and the next.
const (
	DefaultGrace = 5 * time.Second
	maxGrace     = time.Hour
)

// A batch has up to minBatch objects, or that part of the pool's if it is more,
// which takes about as long to free as the pool does to look at.
const (
	minBatch  = 1 << 16
	batchPart = 8
)

// Options say how to collect.
type Options struct {
	DryRun   bool
	Grace    time.Duration
	Patience time.Duration                     // bounds each wait, if it is not 0
	Progress func(doneBytes, totalBytes int64) // of the present look; it may be nil
	// Verify, unless it is nil, takes the place of VerifyMapped in the first look, and must do no less.
	Verify func() error

	// For tests.
	batch   int
	between func() // called after each look, with no lock held
}

// Result is what was freed, or would be.
type Result struct {
	Garbage      reach.Tally
	LongestPause time.Duration // for which writers were kept out
}

type collector struct {
	Options
	Result
	pool       *member.Member
	neighbours neighbours
	hold       gate.Hold
	suspects   *reach.Set
	suspected  reach.Tally // at the first look
}

// CheckGrace returns why a grace cannot be used.
func CheckGrace(grace time.Duration) error {
	if grace < 0 || grace > maxGrace {
		return errs.Limit.Errorf("the grace is %v; give one from 0 to %v", grace, maxGrace)
	}
	return nil
}

// Run collects m's garbage. With an error, the result has what was freed before it.
func Run(ctx context.Context, m *member.Member, opts Options) (Result, error) {
	c := newCollector(m, opts)
	err := c.run(ctx, c.finish)
	if err == nil && !opts.DryRun && len(c.Garbage) > 0 {
		wait, cancel := pause.Bound(ctx, c.Patience)
		defer cancel()
		apart(func() { _ = m.Update(wait, false, txn.Tidy) }) // or the next writer to need room does it
	}
	return c.Result, err
}

// Leaks is a dry run with no grace. If the neighbours cannot be read, doubt says
// why, and the result has all that no root reaches.
func Leaks(ctx context.Context, m *member.Member, opts Options) (_ Result, doubt, _ error) {
	opts.DryRun, opts.Grace = true, 0
	c := newCollector(m, opts)
	err := c.run(ctx, func(ctx context.Context) error {
		if doubt = c.finish(ctx); doubt != nil {
			c.Garbage = c.suspected
		}
		return nil
	})
	return c.Result, doubt, err
}

func newCollector(m *member.Member, opts Options) *collector {
	return &collector{Options: opts, Result: Result{Garbage: reach.Tally{}}, pool: m, suspected: reach.Tally{}}
}

// run takes the first look, and calls rest under the hold.
func (c *collector) run(ctx context.Context, rest func(context.Context) error) (err error) {
	defer func() {
		if c.hold != 0 { // in debug mode, the view may fail after it was taken
			c.pool.Release(c.hold)
		}
		err = errors.Join(err, c.neighbours.close())
	}()
	if err := c.start(ctx); err != nil {
		return err
	}
	return rest(ctx)
}

// start takes the first look, and the hold.
func (c *collector) start(ctx context.Context) error {
	m := c.pool
	switch err := CheckGrace(c.Grace); {
	case err != nil:
		return err
	case m.Inside():
		return errInside(m)
	case m.Host == nil && !c.DryRun:
		return errs.Denied.Errorf("the pool %q was opened read-only, which allows only a dry run", m.Name)
	}
	wait, cancel := pause.Bound(ctx, c.Patience)
	defer cancel()
	return m.View(wait, func() error {
		defer c.paused(time.Now())
		if c.Verify != nil {
			if err := c.Verify(); err != nil {
				return err
			}
		}
		graphs, err := c.read(ctx, c.Verify != nil, m)
		if err != nil {
			return err
		}
		g := graphs[0]
		if c.suspects, err = g.Unreached(); err != nil {
			return fmt.Errorf("%w, in the pool %q, so its garbage cannot be told; see `rpcool pool check`", err, m.Name)
		}
		for off := range c.suspects.All() {
			g.Count(c.suspected, off)
		}
		if c.batch == 0 {
			c.batch = max(minBatch, int(g.Usage().Objects/batchPart))
		}
		c.hold, err = m.Hold()
		return err
	})
}

func errInside(m *member.Member) error {
	return errs.Unsupported.Errorf("garbage cannot be collected within a transaction or view of the pool %q; end that first", m.Name)
}

func (c *collector) paused(since time.Time) { c.LongestPause = max(c.LongestPause, time.Since(since)) }

// read begins a look at pools that are still.
func (c *collector) read(ctx context.Context, verified bool, pools ...*member.Member) (graphs []*reach.Graph, _ error) {
	var done, total int64
	tick := func(bytes int64) error {
		if done += bytes; c.Progress != nil {
			c.Progress(done, total)
		}
		return ctx.Err()
	}
	for _, m := range pools {
		var g *reach.Graph
		var err error
		if !verified {
			err = m.VerifyMapped()
		}
		if err == nil {
			g, err = reach.Read(&m.Image)
		}
		if err != nil {
			return nil, fmt.Errorf("%w, in the pool %q", err, m.Name)
		}
		g.Tick, total, graphs = tick, total+g.Usage().ObjectBytes, append(graphs, g)
	}
	return graphs, nil
}

// finish waits out the grace, and frees the suspects that stay unreachable.
func (c *collector) finish(ctx context.Context) error {
	if c.suspects.Len() == 0 {
		return nil
	}
	end := time.Now().Add(c.Grace)
	if err := c.meet(ctx); err != nil { // so that a refusal comes at once
		return err
	}
	if err := c.sleep(ctx, end); err != nil {
		return err
	}
	for refused := 0; c.suspects.Len() > 0; {
		if c.between != nil {
			c.between()
		}
		var batch []uintptr
		tally := reach.Tally{}
		err := c.still(ctx, func(tx *txn.Handle) (err error) {
			batch, err = c.look(ctx, tx, tally)
			return err
		})
		switch {
		case err == nil:
			for _, off := range batch {
				c.suspects.Remove(off)
			}
			for name, amount := range tally {
				c.Garbage.Add(name, amount)
			}
			refused = 0
		case errors.Is(err, errs.Full) && len(batch) > 1 && len(batch) != refused: // its log had no room
			refused, c.batch = len(batch), len(batch)/2
		case errors.Is(err, errs.Full) && len(batch) > 1:
			return fmt.Errorf("%d objects that cycles bind together must be freed in one transaction: %w", len(batch), err)
		default:
			return err
		}
	}
	return nil
}

// sleep ends early if the pool is being closed, which waits for the hold.
func (c *collector) sleep(ctx context.Context, end time.Time) error {
	for time.Now().Before(end) {
		if err := c.pool.Gate.Err(); err != nil {
			return err
		}
		if pause.For(ctx, min(time.Until(end), 100*time.Millisecond)) != nil {
			return ctx.Err()
		}
	}
	return nil
}

// look clears the suspects that are reached, and frees and counts a batch of the
// rest. In a dry run tx is nil, and the batch is all of them.
func (c *collector) look(ctx context.Context, tx *txn.Handle, tally reach.Tally) ([]uintptr, error) {
	graphs, err := c.read(ctx, false, append([]*member.Member{c.pool}, c.neighbours...)...)
	if err != nil {
		return nil, err
	}
	g := graphs[0]
	err = g.Spare(c.suspects, func(keep func(addr uintptr)) error {
		for _, other := range graphs[1:] {
			if err := other.Into(g.Range, keep); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	limit := c.batch
	if tx == nil {
		limit = c.suspects.Len()
	}
	batch, err := g.Batch(c.suspects, limit)
	for i := 0; i < len(batch) && err == nil; i++ {
		if g.Count(tally, batch[i]); tx != nil {
			err = arena.Of(tx).Free(g.Base + batch[i])
		}
	}
	return batch, err
}
