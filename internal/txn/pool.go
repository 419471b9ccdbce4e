// Package txn runs transactions on a mapped pool.
//
//	lane    one transaction at a time, with its undo log and its claims
//	edit    old bytes that the undo log holds
//	claim   a run whose free slots one lane alone hands out
//	born    an object of a running transaction; only its lane knows of it
//	system  the lane that makes and releases runs and puddles, and records types.
//	        Its transactions commit at once, under the commit lock.
//	scope   the transaction and the views that a goroutine is in
//	shadow  in debug mode, a private copy of the pool as the last transaction left it
//	stray   bytes that differ from the shadow, and that no rollback would restore
//
// Allocating and freeing change no shared word until commit, so parallel
// transactions never undo each other's. A commit goes:
//
//	check pointers --> log and set the allocator's words --> commit point --> clear the undo log
//
// In place, the commit point is that clearing, after a flush of all new bytes. In
// disk-sync mode the pool is a working copy in memory, and the commit point is
// the store that extends the redo log; the caller returns once that is synced.
package txn

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/plog"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/tier"
)

// Host is the daemon, as a writer needs it. None of this is on the path of a warm transaction.
type Host interface {
	NewLog(ctx context.Context) (plog.Room, error)
	// NewDecision makes a decision file, and Enlist keeps another member's until this one is resolved.
	NewDecision(ctx context.Context) ([16]byte, media.File, error)
	Enlist(ctx context.Context, decision [16]byte) error
	// Fold says that a segment of the redo log has ended, or that a tiered pool has grown.
	Fold()
}

// Config is what the daemon gave a member.
type Config struct {
	Name  string
	Place mem.Range // mapped
	Mode  media.Mode
	Gate  *gate.Gate

	// The rest is for writers.
	Host  Host
	Cache media.Cache // if the mode flushes
	Data  media.File
	Redo  [2]media.File // in disk-sync mode
	// Tiers is the files that are mapped, if there are two.
	Tiers *tier.File
	// SelfContained makes a commit refuse pointers into other pools.
	SelfContained bool
	// Debug looks for unlogged stores and use after free.
	Debug bool
	// SpareTime is how long empty runs are kept for reuse.
	SpareTime time.Duration
}

// MaxLanes is how many parallel transactions one member runs at once. More wait.
const MaxLanes = 64

// Pool is one member's side of a pool. It is safe for many goroutines.
type Pool struct {
	Config
	puddle.Image
	salt  uint32
	types typeCache
	roots rootCache

	debug     *debugger // nil but for a writer in debug mode
	watches   watchCache
	volatiles *volatiles // those of all this process's openings of the pool
	retired   bool       // their mutex guards it

	// users counts holds and what scopes do not record, plus stopped once Drain has begun.
	users   atomic.Int64
	drained chan struct{}
	drain   sync.Once

	sole    *lane // for whoever is alone in the pool
	decider decider

	running chan struct{} // has a token for each parallel transaction
	lanesMu sync.Mutex
	lanes   []*lane
	idle    []*lane // the last is used first, so that few lanes have logs and claims

	// The commit lock guards these.
	system    *lane
	space     space
	redo      redoWriter
	streaming bool // the run that is being looked for belongs in the slow tier

	predictor tier.Predictor
	trimDue   atomic.Bool
	syncer    syncer
}

const stopped = 1 << 62

// Open starts to use a pool that the daemon has verified.
func Open(ctx context.Context, cfg Config) (_ *Pool, err error) {
	p := &Pool{Config: cfg, Image: puddle.Image{Range: cfg.Place, Mem: cfg.Place.Base}, drained: make(chan struct{})}
	p.salt = p.Header().Salt()
	p.types.known.Store(new(puddle.Types))
	if p.Host != nil {
		p.space = space{partial: map[puddle.Word][]uintptr{}, listed: map[uintptr]puddle.Word{}, waits: map[uintptr]bool{}}
		if p.Debug {
			p.debug = newDebugger(p)
		}
		p.running = make(chan struct{}, MaxLanes)
		p.space.spares.runs = map[uintptr]uintptr{}
		if p.system, err = p.newLane(ctx); err == nil {
			p.sole, err = p.newLane(ctx)
		}
		if err != nil {
			return nil, errors.Join(err, p.closeLanes())
		}
	}
	open.add(p)
	return p, nil
}

// enter keeps the pool mapped until leave.
func (p *Pool) enter() error {
	if p.users.Add(1) >= stopped {
		p.leave()
		return p.Gate.Err()
	}
	return nil
}

func (p *Pool) leave() {
	if p.users.Add(-1) == stopped {
		p.drain.Do(func() { close(p.drained) })
	}
}

// Drain fails all further use with why, and waits for transactions, views and holds to end.
func (p *Pool) Drain(why error) {
	p.Gate.Stop(why)
	p.users.Add(1)
	p.users.Or(stopped)
	p.leave()
	<-p.drained
	awaitScopes(p)
}

// Inside reports whether the calling goroutine is in a transaction or a view of p.
func (p *Pool) Inside() bool {
	s := ownScope()
	defer mem.Order()
	return s.lane(p) != nil || s.viewing(p)
}

// Updating reports whether the calling goroutine is in a transaction of p.
func (p *Pool) Updating() bool {
	defer mem.Order()
	return ownScope().lane(p) != nil
}

// Close follows Drain.
func (p *Pool) Close() error {
	p.volatiles.retire(p)
	return p.closeLanes()
}

func (p *Pool) closeLanes() (err error) {
	for _, l := range p.lanes {
		err = errors.Join(err, l.undo.Close())
	}
	return err
}

// Hold keeps what is freed from now on from reuse, and the pool mapped, until Release.
func (p *Pool) Hold() (gate.Hold, error) {
	if err := p.enter(); err != nil {
		return 0, err
	}
	return p.Gate.Hold(), nil
}

// Release ends a hold.
func (p *Pool) Release(h gate.Hold) {
	p.Gate.Release(h)
	p.leave()
}

// Holding runs fn under a hold.
func (p *Pool) Holding(fn func() error) error {
	hold, err := p.Hold()
	if err != nil {
		return err
	}
	s := ownScope()
	outer := s.holding
	s.holding = p
	defer func() {
		s.holding = outer
		mem.Order()
		p.Release(hold)
	}()
	return fn()
}

// Held reports whether the calling goroutine is in p's Holding.
func (p *Pool) Held() bool {
	defer mem.Order()
	return ownScope().holding == p
}

// writable returns why a transaction cannot start.
func (p *Pool) writable() error {
	switch {
	case p.Host == nil:
		return errs.Denied.Errorf("the pool %q was opened read-only", p.Name)
	case p.Gate.Failed.Load() != 0:
		return p.failed()
	}
	return nil
}

func (p *Pool) failed() error {
	if p.Gate.Failed.Load() == gate.Quarantined {
		return p.Gate.Err()
	}
	return errs.Storage.Errorf("a write to the files of the pool %q failed, so it takes no more; "+
		"see to the disk, close the pool everywhere, and open it again", p.Name)
}

// open lists this process's pools, for pointers that lead from one to another.
var open poolList

type poolList struct {
	mu    sync.Mutex
	pools []*Pool
}

func (o *poolList) add(p *Pool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	p.volatiles = new(volatiles)
	for _, other := range o.pools {
		if other.Base == p.Base {
			p.volatiles = other.volatiles
		}
	}
	o.pools = append(o.pools, p)
}

func (o *poolList) remove(p *Pool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.pools = slices.DeleteFunc(o.pools, func(q *Pool) bool { return q == p })
}

// find returns the newest opening that holds addr, or nil. It may be closing. A
// writer comes first, since any reader can fill or change the readers' watches.
func (o *poolList) find(addr uintptr) (reader *Pool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, p := range slices.Backward(o.pools) {
		if !p.Holds(addr, 1) {
			continue
		} else if p.Host != nil {
			return p
		}
		reader = cmp.Or(reader, p)
	}
	return reader
}

// enter returns a pool that holds addr, entered, or nil.
func (o *poolList) enter(addr uintptr) *Pool {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, p := range o.pools {
		if p.Holds(addr, 1) && p.enter() == nil {
			return p
		}
	}
	return nil
}
