package pm

import (
	"errors"
	"unsafe"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/graph"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/txn"
)

// Shared is a counted reference to a T in a pool; the last to be released frees
// the T. The zero value is empty. Counts change only in transactions, and roll
// back with them. An error from a method that takes a Tx fails the transaction.
//
// Assigning a Shared, or putting it in a container, moves it: only one of the
// copies may be released. Clone makes another owner. Releasing two copies is
// ErrFreed, at the latest when it would free a value that still has an owner.
//
// In UpdateParallel, the first change of any count takes one mutex that all the
// pool's counts share, until the commit. Call Tx.Lock before that.
type Shared[T any] struct {
	// Both types are laid out as graph.Reference, and that package knows them by
	// their first fields' names. Pools store those names, so they carry the version.
	sharedV1   *cell[T]
	id, ticket uint64
}

// Weak refers to a Shared's value without keeping it, and so can close a cycle.
// It is moved, cloned and released as a Shared is.
type Weak[T any] struct {
	weakV1     *cell[T]
	id, ticket uint64
}

// cell outlives its value while there are weak references.
type cell[T any] struct {
	counts txn.Counts
	value  *T
}

// NewShared copies value into the pool, as heap.Clone does, and returns its first
// owner. The Shared and Weak fields of value move into the copy.
func NewShared[T any](tx *Tx, value T) (Shared[T], error) {
	c, err := heap.New[cell[T]](tx)
	if err != nil {
		return Shared[T]{}, err
	}
	if c.value, err = heap.Clone(tx, &value); err != nil {
		return Shared[T]{}, errors.Join(err, heap.Free(tx, c))
	}
	ticket := c.counts.Start()
	return Shared[T]{c, c.counts.ID, ticket}, nil
}

// Get returns the value, or nil if s is empty. Log it before changing it, as any object.
func (s Shared[T]) Get() *T { return s.sharedV1.get(s.id) }

// Count returns how many Shared refer to the value.
func (s Shared[T]) Count() int {
	if s.Get() == nil {
		return 0
	}
	return int(s.sharedV1.counts.Strong.N)
}

// Clone returns another owner of the value. That of an empty Shared is empty.
func (s Shared[T]) Clone(tx *Tx) (Shared[T], error) {
	c, id, ticket, err := s.sharedV1.share(tx, s.id, s.ticket, strong, strong)
	return Shared[T]{c, id, ticket}, err
}

// Weak returns a new weak reference to the value.
func (s Shared[T]) Weak(tx *Tx) (Weak[T], error) {
	c, id, ticket, err := s.sharedV1.share(tx, s.id, s.ticket, strong, weak)
	return Weak[T]{c, id, ticket}, err
}

// Release logs *s, if it is in a pool, and empties it. If it was the last owner,
// the value is freed as by heap.Free, and the Shared and Weak among its fields are
// released in turn. Releasing the zero value does nothing; releasing twice is ErrFreed.
func (s *Shared[T]) Release(tx *Tx) error { return release[T](tx, unsafe.Pointer(s), strong, false) }

// ReleaseAll is Release that frees values as by heap.FreeAll: with their strings,
// slices, containers and all that their plain pointers reach.
func (s *Shared[T]) ReleaseAll(tx *Tx) error { return release[T](tx, unsafe.Pointer(s), strong, true) }

// Get returns the value, or nil if its last owner has gone. It is for views and
// Update; in UpdateParallel another transaction may free the value, so use Upgrade.
func (w Weak[T]) Get() *T { return w.weakV1.get(w.id) }

// Upgrade returns a new owner of the value, or an empty Shared if the value has gone.
func (w Weak[T]) Upgrade(tx *Tx) (Shared[T], error) {
	c, id, ticket, err := w.weakV1.share(tx, w.id, w.ticket, weak, strong)
	return Shared[T]{c, id, ticket}, err
}

// Clone returns another weak reference.
func (w Weak[T]) Clone(tx *Tx) (Weak[T], error) {
	c, id, ticket, err := w.weakV1.share(tx, w.id, w.ticket, weak, weak)
	return Weak[T]{c, id, ticket}, err
}

// Release is as Shared's, but never frees the value.
func (w *Weak[T]) Release(tx *Tx) error { return release[T](tx, unsafe.Pointer(w), weak, false) }

type strength bool

const strong, weak strength = false, true

func (c *cell[T]) get(id uint64) *T {
	if c == nil || c.counts.ID != id {
		return nil
	}
	return c.value
}

// share returns the fields of a new reference, given those of one that exists.
func (c *cell[T]) share(tx *Tx, id, ticket uint64, from, to strength) (_ *cell[T], _, _ uint64, _ error) {
	t, err := layout.For[T]()
	if err != nil {
		return nil, 0, 0, err
	}
	old := graph.Counted{Reference: graph.Reference{Cell: mem.Addr(c), ID: id, Ticket: ticket}, Weak: from == weak, Value: t}
	ticket, made, err := txn.Share(&tx.part, old, to == weak)
	if !made {
		return nil, 0, 0, err
	}
	return c, id, ticket, nil
}

func release[T any](tx *Tx, ref unsafe.Pointer, kind strength, all bool) error {
	t, err := layout.For[T]()
	if err != nil {
		return err
	}
	return txn.Release(&tx.part, ref, kind == weak, t, all)
}
