package daemon

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"example.com/rpcool/internal/errs"
)

// dataVersion covers the names in the data directory, and all that has no version of its own:
// the host's id, the key, and the pins of runs and of a pod, with their locks.
const dataVersion = "1"

// checkVersion marks a directory that has no mark. It is a symbolic link's target, which needs no room.
func checkVersion(data string) error {
	path := filepath.Join(data, "version")
	if err := os.Symlink(dataVersion, path); !errors.Is(err, fs.ErrExist) {
		return err
	}
	version, err := os.Readlink(path)
	if err == nil && version != dataVersion {
		return errs.Version.Errorf("the data directory %s has format %.32s, and this release reads format %s; use a later release", data, version, dataVersion)
	}
	return err
}
