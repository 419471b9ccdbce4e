package graph

import (
	"sync"
	"sync/atomic"
	"unsafe"

	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
)

// Keeper picks the objects that a copy points at instead of copying. It is
// asked only about addresses in the window.
type Keeper interface {
	Keeps(addr, size uintptr) bool
}

// Pool is memory that the source's author cannot write. Its objects are kept,
// once it has vouched for them.
type Pool interface {
	Holds(addr, size uintptr) bool
	// Vouch returns why the bytes are not values of unit, as a phrase.
	Vouch(addr, size uintptr, unit *layout.Type) error
}

// Policy says what a walk may follow. The zero value trusts the source and
// copies all of it.
type Policy struct {
	Within   mem.Range // unless empty, everything followed must lie inside
	Also     mem.Range // or inside this
	Keep     Keeper    // may be nil
	Pool     Pool      // may be nil
	MaxBytes uintptr   // bounds Plan.Size; 0 for no bound
	Lender   Lender    // may be nil
	// KeepRoom also keeps the array of a slice that has capacity but no length.
	// Where blocks are freed alone, the copy may be all that reaches it.
	KeepRoom bool
}

// Lender has memory for the large objects without pointers in a copy on the Go heap.
type Lender interface {
	// Lend returns size bytes, 8-aligned and not cleared, and keeps them alive.
	Lend(size uintptr) uintptr
}

// object is size bytes of values of unit, never none.
type object struct {
	src, size uintptr
	unit      *layout.Type
	dst       uintptr // set by the second phase
}

// edge refers to off bytes into an object.
type edge struct {
	object   int
	off, len uintptr // len is ^capacity for an empty slice whose array is kept
}

// A plan starts with two objects that are not copied, so that every edge is
// resolved in the same way.
const (
	absolute    = iota // at address 0: for nil and for what is kept
	empty              // for what is not nil but has no bytes
	firstCopied        // the index of the first real object
)

// Plan is the checked shape of a source. It is for one goroutine.
type Plan struct {
	policy  Policy
	root    edge
	objects []object
	edges   []edge // for each object, for each of its values, for each Ref
	size    uintptr

	marks   marks
	index   table // place of an object -> its index
	indexed int   // objects before this one are in index

	inPlace bool // for Check
	flat    flatMarks
	unread  []unread

	wantsSpare bool
	counts     bool // the walk ends at counted references, and lists them
	counted    []Counted
	visiting   bool      // no copy follows, so an object without pointers may be listed twice
	enough     int       // the object at which a walk ends, if it is not 0
	spare      []uintptr // arrays behind slices of length 0, for Addresses

	slabs  []slab           // by Type.ID
	opened []int            // the entries of slabs that are in use
	alive  []unsafe.Pointer // holds slabs while only integers refer to them
}

var plans = sync.Pool{New: func() any { return new(Plan) }}

// A plan with room for more edges or pages than this is not reused.
const (
	maxPooledEdges = 1 << 20
	maxPooledPages = 1 << 15
)

func newPlan(policy Policy) *Plan {
	p := takePlan()
	p.policy = policy
	p.forget()
	return p
}

func (p *Plan) forget() {
	p.objects = append(p.objects[:0], object{}, object{})
	p.edges, p.size, p.spare, p.counted = p.edges[:0], 0, nil, nil
}

// Size returns the bytes that the copy takes, with each object rounded up to
// 8. It is 0 if the root is kept or has no size.
func (p *Plan) Size() uintptr { return p.size }

// Release ends the use of p.
func (p *Plan) Release() {
	p.policy, p.wantsSpare, p.counts, p.inPlace, p.visiting, p.enough = Policy{}, false, false, false, false, 0
	if cap(p.edges) > maxPooledEdges || cap(p.marks.pages) > maxPooledPages {
		return
	}
	if len(p.edges) < largeEdges || !large.CompareAndSwap(nil, p) {
		plans.Put(p)
	}
}

// large keeps one plan of largeEdges or more out of the pool. Large copies cause
// collections, which empty the pool, and growing a plan again is dear.
var large atomic.Pointer[Plan]

const largeEdges = 1024

func takePlan() *Plan {
	if p := large.Load(); p != nil && large.CompareAndSwap(p, nil) {
		return p
	}
	return plans.Get().(*Plan)
}

func (p *Plan) resolve(e edge) uintptr { return p.objects[e.object].dst + e.off }

// footprint is the room that o takes in a copy.
func (o *object) footprint() uintptr { return mem.AlignUp(o.size, 8) }

// space is 1 for strings and 0 for the rest. Objects in different spaces are
// never taken to overlap.
func (o *object) space() uintptr {
	if o.unit == layout.Text {
		return 1
	}
	return 0
}

// place is equal for objects that start together in one space.
func (o *object) place() uintptr { return o.src<<1 | o.space() }
