package fams

import "example.com/rpcool/internal/errs"

// Errors, for use with errors.Is; the message says what to do next. Those of the
// path are package fs's, such as fs.ErrNotExist.
var (
	ErrBusy         error = errs.Busy         // the file has a writer
	ErrDamaged      error = errs.Damaged      // the file is cut short, is not sound, or is another kind; it was left as it is
	ErrVersion      error = errs.Version      // the file is from a later release
	ErrFull         error = errs.Full         // the disk, or the file's addresses, have no room; nothing was lost
	ErrStorage      error = errs.Storage      // a write or flush failed; that Sync may have happened
	ErrLimit        error = errs.Limit        // a size is outside its stated limit
	ErrReadOnly     error = errs.Denied       // the file was opened read-only
	ErrClosed       error = errs.Closed       // the file was closed
	ErrUnsupported  error = errs.Unsupported  // the host cannot give that durability or tracking
	ErrUnmarked     error = errs.Unlogged     // verifying found a store without a mark
	ErrNotFound     error = errs.NotFound     // a read-only heap has no root
	ErrTypeMismatch error = errs.TypeMismatch // the root was stored with another type
	ErrUnstorable   error = errs.Unshareable  // a type has Go pointers
	ErrBadPointer   error = errs.BadPointer   // what was to be freed is no object of the heap
)
