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
	wait, err := d.fill(m)
	if err != nil {
		return err
	}
	if err := wait(); err != nil {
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

// fill makes d the directory of an empty pool. Its data file is there on return. The rest
// is there, and all is durable, once wait has returned nil; d must stay until then.
func (d Dir) fill(m *Manifest) (wait func() error, _ error) {
	manifest, err := m.encode()
	if err = errors.Join(err, os.MkdirAll(string(d), 0o700)); err == nil {
		err = publish.Write(d.file(puddle.DataFile), false, padded(m.Header().Bytes(), int64(puddle.Prologue(uintptr(m.Size)))))
	}
	if err != nil {
		return nil, storage(err)
	}
	if _, err := d.Mode(m.Asked); err != nil {
		return nil, err
	}
	write := func(name string, contents []byte, size int64) func() error {
		return func() error { return publish.Write(d.file(name), true, padded(contents, size)) }
	}
	wait = sync.OnceValue(func() error {
		// Side by side, their syncs share the file system's commit.
		err := together(
			func() error { return publish.Sync(d.file(puddle.DataFile)) },
			func() error { return os.MkdirAll(d.file(logsDir), 0o700) },
			write(manifestFile, manifest, 0),
			write(checkpointFile, media.Seal(1).Bytes(), 0),
			write(redoFiles[0], nil, plog.FirstSegmentBytes),
			write(redoFiles[1], nil, plog.FirstSegmentBytes))
		if err != nil {
			return storage(err)
		}
		return syncDir(string(d))
	})
	go func() { _ = wait() }() // the caller's call reports it
	return wait, nil
}

// together runs the jobs at once, and returns the error of the first in the list that failed.
func together(jobs ...func() error) error {
	failures := make([]error, len(jobs))
	var running sync.WaitGroup
	for i, job := range jobs {
		running.Go(func() { failures[i] = job() })
	}
	running.Wait()
	return cmp.Or(failures...)
}

// padded fills a file with contents, and zeros up to size.
func padded(contents []byte, size int64) func(*os.File) error {
	return func(f *os.File) error {
		file := media.OS{File: f}
		err := file.Write(contents, 0)
		for at := int64(len(contents)); at < size && err == nil; at += int64(len(zeros)) {
			err = file.Write(zeros[:min(size-at, int64(len(zeros)))], at)
		}
		return err
	}
}

var zeros [plog.FirstSegmentBytes]byte

// put makes a padded file appear whole. What a crash leaves, the next put or start removes.
func put(path string, contents []byte, size int64, durably bool) error {
	return storage(publish.Replace(path, path+unfinished, durably, padded(contents, size)))
}

func syncDir(path string) error { return storage(publish.Sync(path)) }
