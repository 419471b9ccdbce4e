package main

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"time"

	"example.com/rpcool/bench/internal/child"
	"example.com/rpcool/bench/internal/harness"
	"example.com/rpcool/bench/internal/localdaemon"
	"example.com/rpcool/pm"
)

// dirPattern names the temporary directories.
const dirPattern = "rpcool-pools"

// bench is one run.
type bench struct {
	options
	wanted      func(row string) bool
	report      *report
	tmpfs, disk medium
	driverPath  string           // the compiled C driver
	pools       int              // how many have been made
	undo        harness.Cleanups // run when the current suite, or else the run, ends
}

// medium is a private directory and the daemon whose data is in it.
type medium struct {
	dir, socket string
	durability  pm.Durability
}

func (b *bench) runAll(ctx context.Context, chosen []suite) (err error) {
	defer func() { err = errors.Join(err, b.undo.UndoTo(0)) }()
	if slices.ContainsFunc(chosen, func(s suite) bool { return s.disk }) {
		if err := harness.CheckDisk(b.diskDir); err != nil {
			return err
		}
		if b.disk, err = b.startMedium(ctx, "disk", b.diskDir, pm.DiskSync); err != nil {
			return err
		}
	}
	if b.tmpfs, err = b.startMedium(ctx, "tmpfs", "/dev/shm", pm.ForcedCacheFlush); err != nil {
		return err
	}
	var noDriver error
	if slices.ContainsFunc(chosen, func(s suite) bool { return s.libpmemobj }) {
		noDriver = b.buildDriver(ctx)
	}
	for _, s := range chosen {
		if s.libpmemobj && noDriver != nil {
			b.report.skip(slices.DeleteFunc(slices.Clone(s.rows), func(row string) bool { return !b.wanted(row) }), noDriver)
			continue
		}
		kept := len(b.undo)
		if err := errors.Join(s.run(b, ctx), b.undo.UndoTo(kept)); err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) startMedium(ctx context.Context, name, parent string, durability pm.Durability) (medium, error) {
	dir, err := b.undo.TempDir(parent, dirPattern)
	if err != nil {
		return medium{}, err
	}
	daemon, err := child.StartRole(ctx, "daemon", dir, harness.ProfilePath(b.profileDir, "daemon/"+name))
	if err != nil {
		return medium{}, err
	}
	b.undo.Later(daemon.Stop)
	return medium{dir, localdaemon.Socket(dir), durability}, nil
}

// open opens a pool and its root. On a disk it leaves the durability to the default.
func open[T any](ctx context.Context, m medium, name string) (*pm.Pool, *T, error) {
	opts := []pm.Option{pm.Create(), pm.WithSocket(m.socket)}
	if m.durability != pm.DiskSync {
		opts = append(opts, pm.WithDurability(m.durability))
	}
	pool, err := pm.Open(ctx, name, opts...)
	if err != nil {
		return nil, nil, err
	}
	r, err := pm.Root[T](pool, "main")
	if err == nil && pool.Durability() != m.durability {
		err = fmt.Errorf("a pool in %s has durability %v, not %v", m.dir, pool.Durability(), m.durability)
	}
	if err != nil {
		return nil, nil, errors.Join(err, pool.Close())
	}
	return pool, r, nil
}

func (b *bench) lastPoolName() string { return fmt.Sprint("pool", b.pools) }

// newPool makes a pool that lasts as long as the suite.
func newPool[T any](ctx context.Context, b *bench, m medium) (*pm.Pool, *T, error) {
	b.pools++
	name := b.lastPoolName()
	pool, r, err := open[T](ctx, m, name)
	if err == nil {
		b.undo.Later(func() error {
			return errors.Join(pool.Close(), pm.Remove(context.WithoutCancel(ctx), name, pm.WithSocket(m.socket)))
		})
	}
	return pool, r, err
}

// turn is the timed part of a contender's work, and a checksum of what it read.
type turn struct {
	elapsed time.Duration
	sum     uint64
}

type contender struct {
	name string
	turn func(n int) (turn, error)
}

// race is a row's timetable.
type race struct {
	row        string
	ops        int          // in each turn
	prepare    func() error // runs before each round; may be nil
	contenders []contender
}

// turns counts the rounds and the warm-up before them.
func (b *bench) turns() int { return b.rounds + 1 }

// race plays the rounds, records them, and returns a result for each contender.
func (b *bench) race(ctx context.Context, r race) ([]result, error) {
	results := make([]result, len(r.contenders))
	for i, c := range r.contenders {
		results[i] = result{Row: r.row, Contender: c.name, Ops: r.ops}
	}
	err := harness.Profiled(harness.ProfilePath(b.profileDir, r.row), func() error {
		for round := range b.turns() {
			turns, err := r.playRound(ctx, round%2 == 1)
			if err != nil {
				return err
			}
			if round == 0 {
				continue
			}
			for i, t := range turns {
				results[i].RoundsNs = append(results[i].RoundsNs, float64(t.elapsed)/float64(r.ops))
			}
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", r.row, err)
	}
	b.report.Results = append(b.report.Results, results...)
	return results, nil
}

var errChecksum = errors.New("the checksums differ")

// playRound can go in reverse, so that drift favours neither side of a comparison.
func (r race) playRound(ctx context.Context, reverse bool) (_ []turn, err error) {
	if r.prepare != nil {
		if err := r.prepare(); err != nil {
			return nil, err
		}
	}
	runtime.GC() // so that no turn pays for the garbage of the preparation
	turns := make([]turn, len(r.contenders))
	for i := range turns {
		if err := context.Cause(ctx); err != nil {
			return nil, err
		}
		if reverse {
			i = len(turns) - 1 - i
		}
		if turns[i], err = r.contenders[i].turn(r.ops); err != nil {
			return nil, fmt.Errorf("%s: %w", r.contenders[i].name, err)
		}
	}
	for i, t := range turns {
		if t.sum != turns[0].sum {
			return nil, fmt.Errorf("%w: %s has %#x and %s has %#x", errChecksum, r.contenders[0].name, turns[0].sum, r.contenders[i].name, t.sum)
		}
	}
	return turns, nil
}
