package store

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/plog"
	"example.com/rpcool/internal/puddle"
)

// Dir is one pool's directory.
type Dir string

func (d Dir) file(name string) string { return filepath.Join(string(d), name) }

// OpenPin opens a file for locks, which holds nothing.
func (d Dir) OpenPin() (*os.File, error) {
	return os.OpenFile(d.file("pin"), os.O_RDONLY|os.O_CREATE, 0o600)
}

// Remove deletes the pool. It is gone, durably, before its first file is.
func (d Dir) Remove() error {
	gone := string(d) + "." + rand.Text() + unfinished
	if err := os.Rename(string(d), gone); err != nil {
		return storage(err)
	}
	if err := syncDir(filepath.Dir(gone)); err != nil {
		return err
	}
	_ = os.RemoveAll(gone) // so does the next start
	return nil
}

// Mode returns the durability that the pool has where it now is.
func (d Dir) Mode(asked media.Mode) (media.Mode, error) {
	f, err := os.Open(d.file(puddle.DataFile))
	if err != nil {
		return 0, missing(err)
	}
	mode, err := media.Choose(f, asked)
	return mode, errors.Join(err, f.Close())
}

func blocks(path string) uint64 { return media.Allocated(os.Stat(path)) }

// Bytes returns the blocks that the pool's data and its logs take.
func (d Dir) Bytes() (data, logs uint64) {
	entries, _ := os.ReadDir(d.file(logsDir))
	for _, e := range entries {
		logs += blocks(filepath.Join(d.file(logsDir), e.Name()))
	}
	return blocks(d.file(puddle.DataFile)), logs + blocks(d.file(redoFiles[0])) + blocks(d.file(redoFiles[1]))
}

// KeepBallast sets aside room for one writer's logs, if it can, so that a pool on
// a full disk can still be opened to free something.
func (d Dir) KeepBallast() {
	if _, err := os.Stat(d.file(ballastFile)); err != nil {
		_ = put(d.file(ballastFile), nil, 3*plog.FirstLaneBytes, false)
	}
}

// OpenLogs opens the undo logs of the member with that token.
func (d Dir) OpenLogs(token uint64) (logs []*os.File, _ error) {
	entries, err := os.ReadDir(d.file(logsDir))
	for _, e := range entries {
		if name := e.Name(); err == nil && strings.HasPrefix(name, fmt.Sprint(token, "-")) && !strings.HasSuffix(name, unfinished) {
			var f *os.File
			if f, err = os.OpenFile(filepath.Join(d.file(logsDir), name), os.O_RDWR, 0); err == nil {
				logs = append(logs, f)
			}
		}
	}
	return logs, storage(err)
}

// SetActive records what tells the files that members share from any others, or,
// given "", that there are none. A symbolic link needs no room on a full disk.
func (d Dir) SetActive(files string) error {
	if err := os.Remove(d.file(activeFile)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return storage(err)
	}
	if files != "" {
		_ = os.Symlink(files, d.file(activeFile)) // without it, members cannot outlast this daemon
	}
	return nil
}

// Active returns what SetActive recorded.
func (d Dir) Active() string {
	files, _ := os.Readlink(d.file(activeFile)) // then there are none
	return files
}

// NewLog makes an undo log for the member with that token.
func (d Dir) NewLog(token uint64, durably bool) (*os.File, error) {
	path := filepath.Join(d.file(logsDir), fmt.Sprint(token, "-", rand.Text()))
	err := put(path, nil, plog.FirstLaneBytes, durably)
	if errors.Is(err, errs.Full) && os.Remove(d.file(ballastFile)) == nil {
		err = put(path, nil, plog.FirstLaneBytes, durably)
	}
	if err != nil {
		return nil, err
	}
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	return f, storage(err)
}
