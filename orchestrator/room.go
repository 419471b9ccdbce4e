package orchestrator

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"

	"go.etcd.io/bbolt"
	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/server/v3/storage"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
)

// etcd ends the process when a write finds the disk full, and pools share that disk.
// So it is started, and given new keys, only while there is room for what follows.
const (
	writeRoom = 2 * segmentBytes // the log's next segment, a snapshot, and the database's growth
	startRoom = writeRoom + 2*segmentBytes

	// The ballast is a file that is deleted to make that room, so that a daemon
	// on a full disk can still start, and remove a pool.
	ballastName  = "ballast"
	ballastBytes = startRoom + segmentBytes

	// headroomBytes are reserved past the database's end, for what etcd writes later or unasked.
	headroomBytes = 1 << 20
)

// hasRoom believes a file system that has no size, or does not say.
func (e *Embedded) hasRoom(bytes uint64) bool {
	var fs unix.Statfs_t
	if unix.Fstatfs(int(e.dir.Fd()), &fs) != nil || fs.Blocks == 0 {
		return true
	}
	if os.Geteuid() == 0 {
		fs.Bavail = fs.Bfree
	}
	return fs.Bavail*uint64(fs.Frsize) >= bytes
}

// makeRoom gives up the ballast if it must, and takes it back when it can.
func (e *Embedded) makeRoom(bytes uint64) error {
	e.roomMu.Lock()
	defer e.roomMu.Unlock()
	ballast := filepath.Join(e.dir.Name(), ballastName)
	if e.hasRoom(bytes) {
		if !e.ballasted && e.hasRoom(ballastBytes+2*startRoom) {
			e.ballasted = true
			reserve(ballast, os.O_CREATE, 0, ballastBytes)
		}
		return nil
	}
	e.ballasted = false
	if err := os.Remove(ballast); err != nil && !errors.Is(err, os.ErrNotExist) || e.hasRoom(bytes) {
		return err
	}
	return errs.NoCluster.Errorf("the disk that has %s is full; free %d MiB there", e.dir.Name(), bytes>>20)
}

// reserve backs a part of a file with blocks, where the file system can.
func reserve(path string, flags int, from, bytes int64) {
	if f, err := os.OpenFile(path, os.O_WRONLY|flags, 0o600); err == nil {
		_ = media.OS{File: f}.ReserveAhead(from, bytes) // the check for room still holds
		_ = f.Close()                                   // nothing was written
	}
}

// trimDatabase cuts off the 16 MiB that bbolt leaves unwritten at its file's end.
// On a tmpfs, etcd's mapping would fill them, and so take the room that was made.
func trimDatabase(dir string) error {
	path := datadir.ToBackendFileName(dir)
	db, err := bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true, Timeout: time.Second})
	if err != nil {
		return nil // there is none yet; checkDatabase reports all else
	}
	return errors.Join(db.View(func(tx *bbolt.Tx) error { return os.Truncate(path, tx.Size()) }), db.Close())
}

// admit intercepts the client's requests. As etcd's own quota does, it lets reads and deletes pass.
func (e *Embedded) admit(ctx context.Context, method string, request, reply any, cc *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
	switch request.(type) {
	case *etcdserverpb.PutRequest, *etcdserverpb.TxnRequest, *etcdserverpb.LeaseGrantRequest:
		if new(storage.BackendQuota).Cost(request) == 0 {
			break
		}
		if err := e.makeRoom(writeRoom); err != nil {
			return err
		}
		reserve(datadir.ToBackendFileName(e.dir.Name()), 0, e.server.Server.Backend().Size(), headroomBytes)
	}
	return invoke(ctx, method, request, reply, cc, opts...)
}
