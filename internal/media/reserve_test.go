package media

import (
	"math"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/proctest"
)

func TestReserveEndsThoughEveryLongCallIsInterrupted(t *testing.T) {
	const off, size, longest = 4096, 3<<20 + 5, 100_000
	f := OS{File: tempFile(t, t.TempDir())}
	done := make(chan error, 1)
	go func() {
		err := proctest.Refuse(unix.SYS_FALLOCATE, 3, longest, math.MaxUint32, unix.EINTR)
		if err == nil {
			err = f.Reserve(off, size)
		}
		done <- err
	}()
	select {
	case err := <-done:
		require.NoError(t, err)
	case <-proctest.Bounded(t).Done():
		t.Fatal("Reserve has not ended")
	}
	var st unix.Stat_t
	require.NoError(t, unix.Fstat(int(f.Fd()), &st))
	require.EqualValues(t, off+size, st.Size)
	require.GreaterOrEqual(t, st.Blocks*512, int64(size))
}
