package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"example.com/rpcool/internal/media"
)

// writeWhole has write fill the file at path, which only its owner can read. An older
// file stays until the new one is durable. A device or a pipe is written directly.
func writeWhole(path string, write func(io.Writer) error) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(write(f), f.Close())
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }() // it was only synced
	f, err := os.CreateTemp(dir.Name(), ".rpcool-*.tmp")
	if err != nil {
		return fmt.Errorf("cannot make %s: %w", path, err)
	}
	if err = write(&eagerFile{File: f}); err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		_ = os.Remove(f.Name()) // the first error says more
		return err
	}
	return dir.Sync()
}

// eagerFile has the disk start on what was written, so that little is left for the sync.
type eagerFile struct {
	*os.File
	written, started int64
}

func (f *eagerFile) Write(b []byte) (int, error) {
	const step = 16 << 20
	n, err := f.File.Write(b)
	if f.written += int64(n); f.written-f.started >= step {
		media.OS{File: f.File}.StartSync(f.started, f.written-f.started)
		f.started = f.written
	}
	return n, err
}
