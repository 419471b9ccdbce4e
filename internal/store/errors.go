package store

import (
	"errors"
	"io/fs"
	"syscall"

	"example.com/rpcool/internal/errs"
)

func storage(err error) error {
	switch {
	case err == nil, errs.KindOf(err) != errs.None:
		return err
	case errors.Is(err, syscall.EMFILE), errors.Is(err, syscall.ENFILE): // members try again
		return errs.Limit.Errorf("%w; raise the daemon's limit on open files (ulimit -n)", err)
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		return errs.Full.Errorf("%w; make room in the daemon's data directory", err)
	}
	return errs.Storage.Errorf("%w", err)
}

// missing is storage for a file that a pool must have.
func missing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return errs.Damaged.Errorf("%w", err)
	}
	return storage(err)
}
