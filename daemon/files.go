package daemon

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/publish"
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

// lockPaths makes the data directory and the socket this daemon's alone.
func (d *Daemon) lockPaths() error {
	if d.cfg.Data == "" {
		return errors.New("no data directory; set Config.Data")
	}
	if err := control.CheckSocketPath(d.cfg.Socket); err != nil {
		return err
	}
	socketDir := filepath.Dir(d.cfg.Socket)
	if err := errors.Join(publish.Dir(d.pinPath("")), os.MkdirAll(socketDir, 0o700)); err != nil {
		return err
	}
	if d.cfg.Socket == control.FallbackSocket() {
		info, err := os.Lstat(socketDir)
		if err != nil {
			return err
		}
		if !info.IsDir() || int(info.Sys().(*syscall.Stat_t).Uid) != os.Geteuid() || info.Mode()&0o022 != 0 {
			return errs.Denied.Errorf("%s is not a directory that only you can write; remove it, or pass --socket", socketDir)
		}
	}
	for _, l := range []struct{ path, what string }{
		{filepath.Join(d.cfg.Data, "lock"), "the data directory " + d.cfg.Data + "; stop it, or pass another --data"},
		{d.cfg.Socket + ".lock", "the socket " + d.cfg.Socket + "; stop it, or pass another --socket"},
	} {
		f, err := lockFile(l.path, unix.F_WRLCK, 0, 0)
		if errors.Is(err, unix.EWOULDBLOCK) {
			return errs.NameTaken.Errorf("another daemon is already using %s", l.what)
		} else if err != nil {
			return err
		}
		d.opened = append(d.opened, f)
	}
	return nil
}

// listen replaces a stale socket, but nothing else.
func listen(path string) (*net.UnixListener, error) {
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return nil, fmt.Errorf("%s exists and is not a socket; remove it, or pass another --socket", path)
		}
		taken := errs.NameTaken.Errorf("another program listens on %s; pass another --socket", path)
		if conn, err := net.Dial("unix", path); err == nil {
			_ = conn.Close()
			return nil, taken
		} else if errors.Is(err, unix.EAGAIN) { // its backlog is full
			return nil, taken
		}
		if err := os.Remove(path); err != nil {
			return nil, err
		}
	}
	l, err := net.ListenUnix("unix", &net.UnixAddr{Name: path, Net: "unix"})
	if err != nil {
		return nil, err
	}
	// The directory decides who reaches the daemon, and credentials what they may do.
	if err := os.Chmod(path, 0o666); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// hostID returns the lasting name of this host in the cluster. It is a
// symbolic link's target, which appears whole or not at all.
func hostID(data string) (string, error) {
	path := filepath.Join(data, "host")
	if err := os.Symlink(rand.Text(), path); err != nil && !errors.Is(err, fs.ErrExist) {
		return "", err
	}
	if err := publish.SyncDir(data); err != nil {
		return "", err
	}
	return os.Readlink(path)
}
