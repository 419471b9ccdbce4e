package probe

import (
	"math"
	"os"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/proctest"
)

func TestADataDirectoryNeedsNoFilesWithoutNames(t *testing.T) {
	dir := t.TempDir()
	want := dataDirectory(dir)
	require.NoError(t, proctest.Refuse(unix.SYS_OPENAT, 2, unix.O_TMPFILE, math.MaxUint32, unix.EOPNOTSUPP))
	require.Equal(t, want, dataDirectory(dir))
	require.Empty(t, proctest.Must(os.ReadDir(dir)))
}
