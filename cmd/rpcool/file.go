package main

import (
	"errors"
	"io"
	"os"
	"path/filepath"

	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/publish"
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
	return publish.Replace(path, publish.Beside(path), true, func(f *os.File) error { return write(&eagerFile{File: f}) })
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
