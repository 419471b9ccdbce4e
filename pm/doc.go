// Package pm keeps Go values in pools: heaps that outlive their processes, are
// open in many at once at the same address, and change only by transactions.
//
//	pool         a named, growing set of puddles, which the daemon stores
//	root         a named, typed object from which the others are reached
//	transaction  a function whose changes all last, or none
//	view         a function that sees only committed data
//
// Pointers into a pool are ordinary pointers, valid until the pool is closed or
// their object is freed. Read through them in a view or a transaction. Allocate
// with package heap, giving it the *Tx. Before changing an object that the
// transaction did not make, log it with [Set], [Edit] or [EditSlice]; a store that
// is not logged is neither rolled back nor made durable. [Debug] finds such stores.
//
// [Shared] and [Weak] count references within pools. A [Handle] is a pointer from Go
// memory that knows when its object has gone, and a [Volatile] a field that is not stored.
//
// If a writer dies, the daemon rolls its transaction back before anyone else
// goes on. No program needs to recover anything.
package pm
