package store

import (
	"os"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/errs"
)

func TestFailuresHaveTheirKinds(t *testing.T) {
	for errno, want := range map[syscall.Errno]errs.Kind{
		syscall.EMFILE: errs.Limit, syscall.ENFILE: errs.Limit, syscall.ENOSPC: errs.Full, syscall.EDQUOT: errs.Full,
		syscall.EIO: errs.Storage, syscall.ENOENT: errs.Damaged,
	} {
		err := missing(&os.PathError{Op: "open", Path: "data", Err: errno})
		require.Equal(t, want, errs.KindOf(err), errno)
		require.ErrorIs(t, err, errno)
		require.Equal(t, err, storage(err), "it is explained once")
	}
}
