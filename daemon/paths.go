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
	if err := publish.Sync(data); err != nil {
		return "", err
	}
	return os.Readlink(path)
}
