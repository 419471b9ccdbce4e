// Package publish makes a file that has its name only once it is whole and durable.
package publish

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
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
			return fmt.Errorf("cannot make %s: %w", path, err)
		}
		from = f.Name()
		defer func() { _ = os.Remove(from) }() // it only wastes room
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	if err := fill(f); err != nil {
		return err
	}
	if err := unix.Linkat(unix.AT_FDCWD, from, unix.AT_FDCWD, path, unix.AT_SYMLINK_FOLLOW); err != nil {
		return &os.PathError{Op: "link", Path: path, Err: err}
	}
	return errors.Join(f.Sync(), dir.Sync()) // the first for its count of links
}
