package fams

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/publish"
	"example.com/rpcool/internal/synclog"
)

// Version is a Sync that was kept.
type Version struct {
	Number int       // one more than the greatest that there was, from 1
	Time   time.Time // when it was kept
	// Path is a failure-atomic file that nobody may write. Remove it to drop the
	// version, or put a copy in the original's place to go back to it.
	Path string
}

func versionsDir(path string) string { return path + ".versions" }

func versionPath(path string, number int) string {
	return filepath.Join(versionsDir(path), strconv.Itoa(number))
}

// Keep keeps the last Sync as a new version, durably, in the directory whose path
// is the file's and ".versions". Where the file system has reflinks, as XFS and Btrfs
// do, the two share their blocks, and shared is true. Elsewhere it is a copy.
func (f *File) Keep() (v Version, shared bool, err error) {
	err = f.change("keep", func() error {
		all, err := listVersions(f.path)
		if err != nil {
			return err
		}
		if v.Number = 1; len(all) > 0 {
			v.Number += all[len(all)-1].Number
		}
		v.Path = versionPath(f.path, v.Number)
		if err := errors.Join(f.log.Checkpoint(), publish.Dir(versionsDir(f.path))); err != nil {
			return err
		}
		return publish.New(v.Path, func(to *os.File) (err error) {
			if shared, err = f.copyTo(media.OS{File: to, Label: v.Path}); err != nil {
				return err
			}
			info, err := to.Stat()
			if err != nil {
				return err
			}
			v.Time = info.ModTime()
			return errors.Join(to.Chmod(0o400), media.OS{File: to, Label: v.Path}.Sync())
		})
	})
	if err != nil {
		return Version{}, false, err
	}
	return v, shared, nil
}

// copyTo follows a checkpoint.
func (f *File) copyTo(to media.OS) (shared bool, _ error) {
	from, length := f.medium.OS, synclog.Length(f.log.Size)
	if shared = unix.IoctlFileClone(int(to.Fd()), int(from.Fd())) == nil; !shared {
		buf := make([]byte, min(length, 1<<20))
		err := eachStretch(from.File, 0, length, func(off, size int64) (err error) {
			for end := off + size; off < end && err == nil; off += int64(len(buf)) {
				b := buf[:min(end-off, int64(len(buf)))]
				if err = from.Read(b, off); err == nil {
					err = to.Write(b, off)
				}
			}
			return err
		})
		if err != nil {
			return false, err
		}
	}
	return shared, to.Resize(length)
}

// Versions lists those of the file at path, oldest first. The file may be open, or gone.
func Versions(path string) ([]Version, error) {
	all, err := listVersions(path)
	if err != nil {
		return nil, fmt.Errorf("fams: list versions: %w", err)
	}
	return all, nil
}

func listVersions(path string) (all []Version, _ error) {
	entries, err := os.ReadDir(versionsDir(path))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, e := range entries {
		n, _ := strconv.ParseInt(e.Name(), 10, 48)
		if info, err := e.Info(); err == nil && n > 0 && fmt.Sprint(n) == e.Name() { // or it is gone, or somebody else's
			all = append(all, Version{int(n), info.ModTime(), versionPath(path, int(n))})
		}
	}
	slices.SortFunc(all, func(a, b Version) int { return cmp.Compare(a.Number, b.Number) })
	return all, nil
}

// OpenVersion opens a version of the file at path, read-only. It maps it, and so takes no time or memory for its size.
func OpenVersion(path string, number int) (*File, error) {
	path = versionPath(path, number)
	return opened(path, func(f *File) error {
		if err := f.openRegular(path, os.O_RDONLY); err != nil {
			return err
		}
		if hasWriter(f.memory.file) {
			return errs.Busy.Errorf("a writer has the version open; close it there")
		}
		s, err := synclog.Read(media.OS{File: f.memory.file})
		if err != nil {
			return err
		}
		if err := f.mapReadOnly(s, true); err != nil {
			return err
		}
		return f.freeze(s)
	})
}
