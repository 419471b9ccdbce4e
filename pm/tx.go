package pm

import (
	"cmp"
	"context"
	"slices"
	"unsafe"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/txn"
)

// Tx is a transaction's part in one pool, and a heap.Allocator there. It is for
// the goroutine that was given it, until its function returns.
type Tx struct{ part }

type part = txn.Handle

func (p *Pool) update(ctx context.Context, parallel bool, fn func(*Tx) error) error {
	return p.member().Update(ctx, parallel, func(h *txn.Handle) error { return fn((*Tx)(unsafe.Pointer(h))) })
}

// Update runs fn with the pool to itself, in every process, and commits. When
// it returns nil the changes are durable. If fn returns an error or panics, or
// leaves a pointer to Go memory, a connection's heap or a freed object in what
// it made or logged, they are rolled back. ctx bounds the waits before the commit.
//
// An Update within another, on the same goroutine, is part of it: nothing
// commits until the outermost returns, and an error in any rolls back all. That
// holds across pools too; see UpdateAll.
func (p *Pool) Update(ctx context.Context, fn func(tx *Tx) error) error {
	return p.update(ctx, false, fn)
}

// UpdateParallel is Update beside other UpdateParallels, though never beside an
// Update or a View. fn must hold a Mutex for all that it reads or changes and
// others may change; see Tx.Lock. It cannot span pools.
func (p *Pool) UpdateParallel(ctx context.Context, fn func(tx *Tx) error) error {
	return p.update(ctx, true, fn)
}

// UpdateAll is one Update of several pools that have the same daemon: after any
// crash, all have its changes or none. txs[i] allocates in pools[i], and any of
// them logs for all. The pools are locked in an order that cannot deadlock.
func UpdateAll(ctx context.Context, pools []*Pool, fn func(txs []*Tx) error) error {
	if len(pools) == 0 {
		return errs.Limit.Errorf("a transaction needs a pool")
	}
	order, txs := make([]int, len(pools)), make([]*Tx, len(pools))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(pools[a].member().Base, pools[b].member().Base) })
	var enter func(order []int) error
	enter = func(order []int) error {
		if len(order) == 0 {
			return fn(txs)
		}
		return pools[order[0]].Update(ctx, func(tx *Tx) error {
			txs[order[0]] = tx
			return enter(order[1:])
		})
	}
	return enter(order)
}

// Edit logs *p, so that the transaction may change it, and returns p.
//
// If p is not in an object of the transaction's pools, or the log has no room,
// Edit does not return: the transaction's function is left as by a panic, and
// Update rolls back and returns the error.
func Edit[T any](tx *Tx, p *T) *T {
	txn.Log(&tx.part, mem.Addr(p), unsafe.Sizeof(*p))
	return p
}

// Set is *Edit(tx, p) = v.
func Set[T any](tx *Tx, p *T, v T) { *Edit(tx, p) = v }

// EditSlice is Edit for the elements of s.
func EditSlice[S ~[]T, T any](tx *Tx, s S) S {
	txn.Log(&tx.part, mem.Addr(unsafe.SliceData(s)), uintptr(len(s))*unsafe.Sizeof(s[0]))
	return s
}

// Mutex is a lock that lives in a pool, for UpdateParallel. The zero value is
// unlocked. It is known by its address and its bytes never change, so logging,
// copying or overwriting the object around it does no harm.
type Mutex struct{ _ uint64 }

// Lock takes mutexes, in every process, until the transaction has committed or
// rolled back; if its process dies, until the daemon has rolled it back. Taking
// one again, or any within Update, does nothing. An error fails the transaction.
//
// One call takes its mutexes in an order that cannot deadlock. Several calls can,
// as with sync.Mutex, until the transaction's context ends.
func (tx *Tx) Lock(mutexes ...*Mutex) error {
	addrs := make([]uintptr, 0, 8)
	for _, m := range mutexes {
		addrs = append(addrs, mem.Addr(m))
	}
	return txn.Lock(&tx.part, addrs)
}

// OnCommit has fn called once the outermost transaction is durable, before its
// Update returns. Such functions run in the order that they were given, on the
// transaction's goroutine and after its locks are freed, so they may start another.
// If one panics the rest still run, and then Update panics; the commit stands.
//
// If the outcome is unknown, as when a commit fails with ErrStorage, neither
// these nor those of OnAbort are called. Nor are they if the process dies first.
func (tx *Tx) OnCommit(fn func()) { txn.OnCommit(&tx.part, fn) }

// OnAbort is OnCommit for a transaction that was rolled back, for any reason. The
// last function given runs first, as with defer.
func (tx *Tx) OnAbort(fn func()) { txn.OnAbort(&tx.part, fn) }
