package pm

import "example.com/rpcool/internal/errs"

// Errors, for use with errors.Is; the message says what to do next. A pool,
// disk or memory without room gives heap.ErrFull.
var (
	ErrNoDaemon     error = errs.NoDaemon     // no daemon answers, or the pool's has gone
	ErrVersion      error = errs.Version      // the daemon or the pool is from another release
	ErrBadName      error = errs.BadName      // a pool's or root's name is malformed
	ErrNotFound     error = errs.NotFound     // there is no such pool or root
	ErrNameTaken    error = errs.NameTaken    // an import or a clone was to take another pool's name
	ErrDenied       error = errs.Denied       // the pool's mode forbids it, or it was opened read-only
	ErrBusy         error = errs.Busy         // the pool is open somewhere, or in use by the caller
	ErrLimit        error = errs.Limit        // a size or count is outside its stated limit
	ErrQuota        error = errs.Quota        // a process or user holds all that the daemon allows it
	ErrNoCluster    error = errs.NoCluster    // the daemon needs etcd for this, and cannot reach it
	ErrWindow       error = errs.Window       // the pool's addresses are in use in this process, or by another host
	ErrClosed       error = errs.Closed       // the pool was closed, or the transaction is over
	ErrTypeMismatch error = errs.TypeMismatch // a root was stored with another type
	ErrBadPointer   error = errs.BadPointer   // a pointer leads out of the pools, or to what was freed
	ErrFreed        error = errs.Freed        // a Handle or a counted reference outlived its object, or debug mode saw a freed one used
	ErrUnlogged     error = errs.Unlogged     // debug mode found a store that was not logged
	ErrDamaged      error = errs.Damaged      // the pool's files or logs, or an export, are not sound
	ErrStorage      error = errs.Storage      // a write or sync failed; the commit may have happened
	ErrUnsupported  error = errs.Unsupported  // the durability, or that nesting, cannot be given
)
