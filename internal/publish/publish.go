// Package publish makes a file that has its name only once it is whole and durable.
package publish

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
)

// New has fill write and sync a file that only its owner can use, and links it at
// path. The error is fs.ErrExist if something is there. Where the file system
// has files without names, a crash leaves nothing.
func New(path string, fill func(*os.File) error) (err error) {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }() // it was only synced
	var f *os.File
	var from string
	if _, err := os.Stat("/proc/self/fd"); err == nil {
		if fd, err := unix.Openat(int(dir.Fd()), ".", unix.O_TMPFILE|unix.O_RDWR|unix.O_CLOEXEC, 0o600); err == nil {
			f, from = os.NewFile(uintptr(fd), path), fmt.Sprint("/proc/self/fd/", fd)
		}
	}
	if f == nil {
		if f, err = os.CreateTemp(dir.Name(), ".rpcool-*.tmp"); err != nil {
			return explain(fmt.Errorf("cannot make %s: %w", path, err))
		}
		from = f.Name()
		defer func() { _ = os.Remove(from) }() // it only wastes room
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	if err := fill(f); err != nil {
		return err
	}
	if err := unix.Linkat(unix.AT_FDCWD, from, unix.AT_FDCWD, path, unix.AT_SYMLINK_FOLLOW); err != nil {
		return explain(&os.PathError{Op: "link", Path: path, Err: err})
	}
	return Settle(f, path)
}

// Settle makes a file's name durable. It is also for one whose maker may have died in New.
func Settle(f *os.File, path string) error {
	if err := f.Sync(); err != nil { // for its count of links
		return errs.Storage.Errorf("%w", err)
	}
	return syncParent(path)
}

// Dir makes a directory that only its owner can use, durably, unless it is there.
func Dir(path string) error {
	if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return explain(err)
	}
	return syncParent(path)
}

func syncParent(path string) error {
	dir, err := os.Open(filepath.Dir(path))
	if errors.Is(err, fs.ErrPermission) { // then it was not New that made the name
		return nil
	} else if err != nil {
		return err
	}
	if err := errors.Join(dir.Sync(), dir.Close()); err != nil && !errors.Is(err, unix.EINVAL) { // some file systems cannot
		return errs.Storage.Errorf("%w", err)
	}
	return nil
}

func explain(err error) error {
	if errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) {
		return errs.Full.Errorf("%w; make room there", err)
	}
	return err
}
