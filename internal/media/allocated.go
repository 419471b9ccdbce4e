package media

import (
	"os"
	"syscall"
)

// Allocated returns the bytes of storage that a file takes, given the results of
// its Stat. One that is gone or closed takes none.
func Allocated(info os.FileInfo, err error) uint64 {
	if err != nil {
		return 0
	}
	return uint64(info.Sys().(*syscall.Stat_t).Blocks) * 512
}
