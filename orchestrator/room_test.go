package orchestrator

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/proctest"
)

func TestAFullDiskIsAnErrorAndEndsNoProcess(t *testing.T) {
	disk, inChild := proctest.Rerunning()
	if !inChild {
		cmd := proctest.Rerun(t, t.TempDir())
		cmd.SysProcAttr = &syscall.SysProcAttr{
			Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
			UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
			GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
		}
		proctest.RequirePass(t, cmd)
		return
	}
	proctest.Need(t, syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=40m"))
	dir, filler := filepath.Join(disk, "etcd"), proctest.Must(os.Create(filepath.Join(disk, "filler")))
	proctest.CloseAtEnd(t, filler)
	fill := func() {
		_, err := filler.Write(make([]byte, 40<<20))
		require.ErrorIs(t, err, syscall.ENOSPC)
	}
	put := func(e *Embedded) error {
		_, err := e.Client().Put(t.Context(), "k", strings.Repeat("v", 100_000))
		return err
	}

	require.NoError(t, embedIn(t, dir).Close())
	fill()
	e := embedIn(t, dir) // in the ballast's room
	require.NoError(t, put(e))
	fill() // perhaps before etcd has written that to its database
	require.ErrorIs(t, put(e), errs.NoCluster)
	require.ErrorContains(t, put(e), dir+" is full")
	require.EqualValues(t, 1, proctest.Must(e.Client().Delete(t.Context(), "k")).Deleted)
	require.NoError(t, e.Close())
	fill()
	_, err := Embed(t.Context(), dir)
	require.ErrorContains(t, err, dir+" is full")

	require.NoError(t, filler.Truncate(0))
	require.NoError(t, put(embedIn(t, dir)))
	require.FileExists(t, filepath.Join(dir, ballastName))
}
