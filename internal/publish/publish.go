// Package publish gives a file its name only once it is whole, and makes names durable.
package publish

import (
	"crypto/rand"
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
		// Any failure, an interruption too, falls back to a file with a name.
		if fd, err := unix.Openat(int(dir.Fd()), ".", unix.O_TMPFILE|unix.O_RDWR|unix.O_CLOEXEC, 0o600); err == nil {
			f, from = os.NewFile(uintptr(fd), path), fmt.Sprint("/proc/self/fd/", fd)
		}
	}
	if f == nil {
		from = Beside(path)
		if f, err = os.OpenFile(from, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600); err != nil {
			return explain(fmt.Errorf("cannot make %s: %w", path, err))
		}
		defer func() { _ = os.Remove(from) }() // it only wastes room
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	if err := fill(f); err != nil {
		return err
	}
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		err = unix.Linkat(unix.AT_FDCWD, from, unix.AT_FDCWD, path, unix.AT_SYMLINK_FOLLOW)
	}
	if err != nil {
		return explain(&os.PathError{Op: "link", Path: path, Err: err})
	}
	return Settle(f, path)
}

// Beside returns a hidden name in path's directory that nobody can guess.
func Beside(path string) string {
	return filepath.Join(filepath.Dir(path), ".rpcool-"+rand.Text()+".tmp")
}

// Replace is Write at temp, which then takes the place of whatever is at path. An
// error leaves nothing at temp, but a crash may.
func Replace(path, temp string, durably bool, fill func(*os.File) error) error {
	dir, err := os.Open(filepath.Dir(path)) // while a failure still changes nothing
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }() // it was only synced
	if err = Write(temp, durably, fill); err == nil {
		err = os.Rename(temp, path)
	}
	if err != nil {
		_ = os.Remove(temp) // the first error says more
	} else if durably {
		err = dir.Sync()
	}
	return err
}

// Write has fill write a file that only its owner can use. It is for a name that
// nobody reads yet, which it does not make durable.
func Write(path string, durably bool, fill func(*os.File) error) error {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return fmt.Errorf("cannot make a file in %s: %w", filepath.Dir(path), err)
	}
	if err = fill(f); err == nil && durably {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}

// Sync makes a file durable, or the names in a directory.
func Sync(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// Settle makes a file's name durable. It is also for one whose maker may have died in New.
func Settle(f *os.File, path string) error {
	if err := f.Sync(); err != nil { // for its count of links
		return errs.Storage.Errorf("%w", err)
	}
	return syncParent(path)
}

// Dir is os.MkdirAll for directories that only their owner can use. Each one that
// it makes is durable.
func Dir(path string) error {
	path = filepath.Clean(path)
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		_ = syncParent(path) // its maker may have died here; but the parent may be read-only
		return nil
	}
	if parent := filepath.Dir(path); parent != path {
		if err := Dir(parent); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(path, 0o700); err != nil {
		return explain(err)
	}
	return syncParent(path)
}

func syncParent(path string) error {
	switch err := Sync(filepath.Dir(path)); {
	case errors.Is(err, fs.ErrPermission): // then it was not New that made the name
	case errors.Is(err, unix.EINVAL): // some file systems cannot
	case err != nil:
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
