package orchestrator

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"go.etcd.io/bbolt"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/publish"
)

// creatingMark is a file that exists until etcd is first ready. etcd killed
// before then can leave a log that names no member, and never start from it.
// Nothing has been stored yet, so marked data is thrown away.
const creatingMark = "creating"

// lock keeps out a second etcd, which would remove this one's socket and then
// wait for ever for its database.
func (e *Embedded) lock(dir string) (err error) {
	if err := publish.Dir(dir); err != nil {
		return err
	}
	if e.dir, err = os.Open(dir); err != nil {
		return err
	}
	if err := unix.Flock(int(e.dir.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return errs.Denied.Errorf("another etcd uses this directory; stop its daemon or choose another data directory")
	} else if err != nil {
		return os.NewSyscallError("flock", err)
	}
	return e.dir.Chmod(0o700)
}

func (e *Embedded) beginCreation() error {
	member, mark := datadir.ToMemberDir(e.dir.Name()), filepath.Join(e.dir.Name(), creatingMark)
	if _, err := os.Stat(mark); err == nil {
		return os.RemoveAll(member)
	}
	if _, err := os.Stat(member); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	if err := os.WriteFile(mark, nil, 0o600); err != nil {
		return err
	}
	return e.dir.Sync()
}

func (e *Embedded) endCreation() error {
	if err := os.Remove(filepath.Join(e.dir.Name(), creatingMark)); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return e.dir.Sync()
}

// checkDatabase opens etcd's database before etcd does, because etcd answers a
// failure to open it with a panic on a goroutine of its own.
func checkDatabase(dir string) error {
	path := datadir.ToBackendFileName(dir)
	if info, err := os.Stat(path); errors.Is(err, os.ErrNotExist) || err == nil && info.Size() == 0 {
		return nil
	}
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{ReadOnly: true, Timeout: time.Second})
	if err != nil {
		return fmt.Errorf("opening %s: %w; %s", path, err, damageAdvice)
	}
	return db.Close()
}
