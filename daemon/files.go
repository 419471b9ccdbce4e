package daemon

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
)

// lockFile opens path and locks some bytes, 0 for all, without waiting. The kernel drops the lock
// when the last copy of the descriptor closes, so a kill leaves none behind.
// A read lock comes on a read-only descriptor, so whoever is given it cannot
// turn it into a write lock, as they could with flock.
func lockFile(path string, how int16, from, bytes int64) (*os.File, error) {
	access := os.O_RDONLY
	if how == unix.F_WRLCK {
		access = os.O_RDWR
	}
	f, err := os.OpenFile(path, access|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, err
	}
	if err := unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: how, Start: from, Len: bytes}); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// lockAt returns where some lock on those bytes of f starts, if another opening holds one.
func lockAt(f *os.File, from, bytes int64) (start int64, held bool, err error) {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: from, Len: bytes}
	err = unix.FcntlFlock(f.Fd(), unix.F_OFD_GETLK, &lock)
	return lock.Start, err == nil && lock.Type != unix.F_UNLCK, err
}

// reopen opens f anew. The result has its own access mode, and is told of each
// failed sync whoever else was.
func reopen(f *os.File, access int) (*os.File, error) {
	again, err := os.OpenFile(fmt.Sprint("/proc/self/fd/", f.Fd()), access, 0)
	if err != nil {
		return nil, errs.Limit.Errorf("the daemon cannot open %s again: %w", f.Name(), err)
	}
	return again, nil
}

// inodeOf returns the inode of a file in memory that this user made, or else 0.
// It asks for seals first, because a stat can wait for whoever serves the file.
func inodeOf(f *os.File) uint64 {
	var st unix.Stat_t
	if f == nil {
		return 0
	}
	seals, err := unix.FcntlInt(f.Fd(), unix.F_GET_SEALS, 0)
	if err != nil || seals&unix.F_SEAL_SHRINK == 0 || unix.Fstat(int(f.Fd()), &st) != nil || int(st.Uid) != os.Geteuid() {
		return 0
	}
	return st.Ino
}
