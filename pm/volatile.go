package pm

import (
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/txn"
)

// Volatile is a field of a pool's object that stands for a T in Go memory, such as
// a cache, a channel or a sync.Mutex. T may be any type. Each process has its own,
// which starts as zero, and does so again once the process has closed all its
// openings of the pool. Transactions neither log nor guard the T.
//
// Like a Mutex, it is known by its address and its bytes never change. So a copy
// does not share the T: give a container pointers to such objects, not values.
type Volatile[T any] struct{ _ uint64 }

// Get returns the T. It is safe for many goroutines, and for read-only openers.
//
// If v is not in an open pool, or too many objects have a Handle or a Volatile in
// use, Get fails the transaction as Edit does. Outside one it panics with the error.
func (v *Volatile[T]) Get() *T { return txn.Volatile[T](mem.Addr(v)) }
