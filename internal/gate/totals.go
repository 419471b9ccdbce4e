package gate

import (
	"unsafe"

	"example.com/rpcool/internal/mem"
)

// ended counts transactions. Each is on a line that its writers change anyway.
type ended struct{ commits, rollbacks mem.Shared64 }

func (e *ended) of(committed bool) *mem.Shared64 {
	if committed {
		return &e.commits
	}
	return &e.rollbacks
}

// Count precedes Leave. The pool's lock makes a plain store enough.
func (g *Gate) Count(committed bool) { *(*uint64)(unsafe.Pointer(g.alone.of(committed)))++ }

// CountParallel precedes LeaveParallel.
func (g *Gate) CountParallel(committed bool) { g.member.inParallel.of(committed).Add(1) }

// Totals is what a board has counted. Writers can make it say anything.
type Totals struct {
	Commits, Rollbacks uint64
	Rescues            uint64 // of writers that died in a transaction
}

// Totals never fall, because a seat's counts outlast its members.
func (s *Shared) Totals() Totals {
	t := Totals{s.alone.commits.Load(), s.alone.rollbacks.Load(), s.rescues.Load()}
	for i := range min(s.admitted.Load(), MaxMembers) {
		e := &s.members[i].inParallel
		t.Commits, t.Rollbacks = t.Commits+e.commits.Load(), t.Rollbacks+e.rollbacks.Load()
	}
	return t
}

// Epoch changes after anyone may rightly have changed the pool's objects: by one
// for each transaction that ends.
func (s *Shared) Epoch() uint64 {
	t := s.Totals()
	return t.Commits + t.Rollbacks + t.Rescues + uint64(s.mends.Load())
}

// Mended adds one to the Epoch, for a change outside any transaction.
func (s *Shared) Mended() { s.mends.Add(1) }

// Writers counts the parallel transactions. One that it misses is in the Epoch.
func (s *Shared) Writers() (n uint32) {
	for i := range s.seated() {
		n += s.members[i].writers.Load()
	}
	return n
}

// Carry has a new board count on from an earlier one's totals.
func (r *Roster) Carry(t Totals) {
	r.alone.commits.Store(t.Commits)
	r.alone.rollbacks.Store(t.Rollbacks)
	r.rescues.Store(t.Rescues)
}
