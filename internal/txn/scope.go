package txn

import (
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"example.com/rpcool/internal/mem"
)

// scope is what one goroutine is inside. It is found by the goroutine, not
// passed down, so that a function that opens a transaction can be called from
// one and join it.
type scope struct {
	goroutine uintptr
	// using is the first pool that it entered, or 0. Drain reads it, after a barrier.
	using   atomic.Uintptr
	further int // entries since, which their pools count

	lanes    []*lane   // of the transaction, one for each pool
	doomed   error     // why it must roll back
	aborting bool      // a panic of ours is on its way up
	viewed   uintptr   // the base of the pool of a view that is in no other
	views    []uintptr // and those of the rest
	debugged bool      // a lane is in debug mode
	hooks    []hook
	holding  *Pool // for the handler that it runs
	_        [mem.LineBytes]byte
}

// scopes is a hash table that only grows, so finding one's own takes no locked
// instruction. The runtime never frees a goroutine but reuses it, which bounds
// the table by the most goroutines that the program ever had.
var scopes struct {
	table atomic.Pointer[scopeTable]
	mu    sync.Mutex // held to add
	all   []*scope
}

type scopeTable []atomic.Pointer[scope] // at most half full

func init() { scopes.table.Store(new(make(scopeTable, 16))) }

// place returns the goroutine's cell, or the empty one where it belongs.
func (t scopeTable) place(goroutine uintptr) *atomic.Pointer[scope] {
	for i := scopeHash(goroutine); ; i++ {
		cell := &t[i&uint64(len(t)-1)]
		if s := cell.Load(); s == nil || s.goroutine == goroutine {
			return cell
		}
	}
}

// first returns the goroutine's scope if it is in the first cell that it could be.
func (t scopeTable) first(goroutine uintptr) *scope {
	if s := t[scopeHash(goroutine)&uint64(len(t)-1)].Load(); s != nil && s.goroutine == goroutine {
		return s
	}
	return nil
}

func scopeHash(goroutine uintptr) uint64 { return uint64(goroutine) * 0x9e3779b97f4a7c15 >> 32 }

func ownScope() *scope {
	g := mem.Goroutine()
	s := scopes.table.Load().place(g).Load()
	if s == nil || s.goroutine != g {
		return addScope(g)
	}
	mem.Order() // the race detector takes a reused goroutine for another
	return s
}

func addScope(goroutine uintptr) *scope {
	scopes.mu.Lock()
	defer scopes.mu.Unlock()
	s, table := &scope{goroutine: goroutine}, *scopes.table.Load()
	scopes.all = append(scopes.all, s)
	missing := []*scope{s}
	if 2*len(scopes.all) > len(table) {
		table, missing = make(scopeTable, 2*len(table)), scopes.all
	}
	for _, s := range missing {
		table.place(s.goroutine).Store(s)
	}
	scopes.table.Store(&table)
	return s
}

// enter is Pool.enter, without its locked instruction for the first pool.
func (s *scope) enter(p *Pool) error {
	if s.using.Load() != 0 {
		s.further++
		err := p.enter()
		if err != nil {
			s.further--
		}
		return err
	}
	if mem.StoreWord(&s.using, mem.Addr(p)); p.users.Load() >= stopped {
		s.leave(p)
		return p.Gate.Err()
	}
	return nil
}

// leave undoes the latest enter.
func (s *scope) leave(p *Pool) {
	if mem.Order(); s.further > 0 {
		s.further--
		p.leave()
	} else {
		mem.StoreWord(&s.using, 0)
	}
}

// awaitScopes waits until no goroutine is using p, which is stopped.
func awaitScopes(p *Pool) {
	// Stopping the world is a barrier on every thread: each has published its use
	// by then, or will see that the pool is stopped.
	runtime.ReadMemStats(new(runtime.MemStats))
	scopes.mu.Lock()
	all := scopes.all
	scopes.mu.Unlock()
	for _, s := range all {
		for s.using.Load() == mem.Addr(p) {
			time.Sleep(time.Millisecond)
		}
	}
}

// lane returns the transaction's lane in p, under any of its openings, or nil.
func (s *scope) lane(p *Pool) *lane { return s.laneAt(p.Base) }

func (s *scope) laneAt(addr uintptr) *lane {
	for _, l := range s.lanes {
		if l.Holds(addr, 1) {
			return l
		}
	}
	return nil
}

func (s *scope) viewing(p *Pool) bool { return s.viewed == p.Base || slices.Contains(s.views, p.Base) }

// doom makes the transaction roll back, whatever its function returns. It returns err.
func (s *scope) doom(err error) error {
	if s.doomed == nil {
		s.doomed = err
	}
	return err
}

// abortion is the panic that leaves a transaction's function from a call that cannot return an error.
type abortion struct{ error }

func (s *scope) abort(err error) {
	s.aborting = true
	panic(abortion{s.doom(err)})
}
