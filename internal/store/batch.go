package store

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"example.com/rpcool/internal/puddle"
)

// Batch is new pools, and new manifests for old ones, that take effect together.
// It is a directory like that of the pools.
//
//	ID.tmp --Commit--> ID --Finish--> empty, and gone
//
// A start deletes the first kind and finishes the second.
type Batch struct {
	store  Store
	path   string
	filled func() error // waits for the latest Create
}

func (s Store) batches() string { return filepath.Join(string(s), "batches") }

// NewBatch returns an empty batch.
func (s Store) NewBatch() (*Batch, error) {
	b := &Batch{s, filepath.Join(s.batches(), rand.Text()+unfinished), func() error { return nil }}
	if err := os.MkdirAll(b.path, 0o700); err != nil {
		return nil, storage(err)
	}
	return b, nil
}

func (b *Batch) dir(m *Manifest) Dir { return Dir(filepath.Join(b.path, Key(m.Name))) }

// Create adds an empty pool. Its other files are made while the caller fills its data.
func (b *Batch) Create(m *Manifest) error {
	if err := b.filled(); err != nil {
		return err
	}
	filled, err := b.dir(m).fill(m)
	if err == nil {
		b.filled = filled
	}
	return err
}

// OpenData opens the data of a pool that Create added.
func (b *Batch) OpenData(m *Manifest) (*os.File, error) {
	f, err := os.OpenFile(b.dir(m).file(puddle.DataFile), os.O_RDWR, 0)
	return f, storage(err)
}

// Amend adds the manifest of a pool that exists.
func (b *Batch) Amend(m *Manifest) error {
	if err := os.Mkdir(string(b.dir(m)), 0o700); err != nil {
		return storage(err)
	}
	return b.dir(m).SetManifest(m)
}

// Discard deletes a batch that was not committed.
func (b *Batch) Discard() {
	if strings.HasSuffix(b.path, unfinished) {
		_ = b.filled()           // it is not wanted
		_ = os.RemoveAll(b.path) // so does the next start
	}
}

// Commit makes the batch certain to take effect: at Finish, or else at the next start.
func (b *Batch) Commit() error {
	final := strings.TrimSuffix(b.path, unfinished)
	err := together(b.filled, func() error { return syncDir(b.path) }, func() error { return syncDir(string(b.store)) })
	if err == nil {
		err = rename(b.path, final)
	}
	if err == nil {
		b.path = final
	}
	return err
}

// Finish moves the contents of a committed batch to their places.
func (b *Batch) Finish() error {
	entries, err := os.ReadDir(b.path)
	if err != nil {
		return storage(err)
	}
	for _, e := range entries {
		from, to := filepath.Join(b.path, e.Name()), string(b.store.Dir(e.Name()))
		if _, err := os.Stat(Dir(from).file(puddle.DataFile)); errors.Is(err, fs.ErrNotExist) {
			from, to = Dir(from).file(manifestFile), Dir(to).file(manifestFile)
		}
		if err := os.Rename(from, to); err != nil && !errors.Is(err, fs.ErrNotExist) { // or it was moved before a crash
			return storage(err)
		}
		if err := syncDir(filepath.Dir(to)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if err := os.RemoveAll(b.path); err != nil {
		return storage(err)
	}
	return syncDir(b.store.batches()) // or a later manifest could be replaced by this one
}

func (s Store) finishBatches() error {
	names, err := finished(s.batches())
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, name := range names {
		err = errors.Join(err, (&Batch{store: s, path: filepath.Join(s.batches(), name)}).Finish())
	}
	return err
}
