// Package store is the pools' part of a daemon's data directory, which alone
// holds them; docs/format.md lists its files. Whatever it makes gets its final
// name only when it is complete.
package store

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/plog"
	"example.com/rpcool/internal/publish"
	"example.com/rpcool/internal/puddle"
)

const (
	manifestFile   = "manifest"
	checkpointFile = "checkpoint"
	ballastFile    = "ballast"
	activeFile     = "active"
	logsDir        = "logs"
	// unfinished ends the name of what is being made or removed.
	unfinished = ".tmp"
)

var redoFiles = [2]string{"redo.0", "redo.1"}

// Store is a data directory.
type Store string

// Key returns the name of the directory of the pool called name.
func Key(name string) string {
	sum := sha256.Sum256([]byte(name))
	return hex.EncodeToString(sum[:16])
}

func (s Store) pools() string     { return filepath.Join(string(s), "pools") }
func (s Store) decisions() string { return filepath.Join(string(s), "decisions") }

// Dir returns the directory of the pool with that key.
func (s Store) Dir(key string) Dir { return Dir(filepath.Join(s.pools(), key)) }

// Keys readies the store, and returns the keys of its pools.
func (s Store) Keys() ([]string, error) {
	if err := errors.Join(os.MkdirAll(s.pools(), 0o700), os.MkdirAll(s.decisions(), 0o700), syncDir(string(s))); err != nil {
		return nil, err
	}
	if err := s.finishBatches(); err != nil {
		return nil, err
	}
	return finished(s.pools())
}

// finished lists a directory, and removes what a crash left unfinished there.
func finished(dir string) (names []string, err error) {
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		if strings.HasSuffix(e.Name(), unfinished) {
			err = errors.Join(err, os.RemoveAll(filepath.Join(dir, e.Name())))
		} else {
			names = append(names, e.Name())
		}
	}
	return names, err
}

// Create makes an empty pool.
func (s Store) Create(m *Manifest) (err error) {
	final := s.Dir(Key(m.Name))
	d := final + unfinished
	defer func() {
		if err != nil {
			_ = os.RemoveAll(string(d)) // so does the next start
		}
	}()
	if err := d.fill(m); err != nil {
		return err
	}
	return rename(string(d), string(final))
}

// rename gives a directory its final name durably, or not at all.
func rename(from, to string) error {
	if err := os.Rename(from, to); err != nil {
		return storage(err)
	}
	err := syncDir(filepath.Dir(to))
	if err != nil {
		_ = os.Rename(to, from) // the first error says more
	}
	return err
}

// fill makes d the durable directory of an empty pool.
func (d Dir) fill(m *Manifest) error {
	manifest, err := m.encode()
	if err = errors.Join(err, os.MkdirAll(d.file(logsDir), 0o700)); err != nil {
		return storage(err)
	}
	files := []struct {
		name     string
		contents []byte
		size     int64
	}{
		{puddle.DataFile, m.Header().Bytes(), int64(puddle.Prologue(uintptr(m.Size)))},
		{manifestFile, manifest, 0},
		{checkpointFile, media.Seal(1).Bytes(), 0},
		{redoFiles[0], nil, plog.FirstSegmentBytes},
		{redoFiles[1], nil, plog.FirstSegmentBytes},
	}
	// Side by side, their syncs share the file system's commit.
	failures := make([]error, len(files))
	var writing sync.WaitGroup
	for i, f := range files {
		writing.Go(func() { failures[i] = publish.Write(d.file(f.name), true, padded(f.contents, f.size)) })
	}
	writing.Wait()
	if err := cmp.Or(failures...); err != nil {
		return storage(err)
	}
	if _, err := d.Mode(m.Asked); err != nil {
		return err
	}
	return syncDir(string(d))
}

// padded fills a file with contents, and zeros up to size.
func padded(contents []byte, size int64) func(*os.File) error {
	return func(f *os.File) error {
		b := make([]byte, max(size, int64(len(contents))))
		copy(b, contents)
		return media.OS{File: f}.Write(b, 0)
	}
}

// put makes a padded file appear whole. What a crash leaves, the next put or start removes.
func put(path string, contents []byte, size int64, durably bool) error {
	return storage(publish.Replace(path, path+unfinished, durably, padded(contents, size)))
}

func syncDir(path string) error { return storage(publish.SyncDir(path)) }
