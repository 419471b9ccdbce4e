package daemon

import (
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/frozen"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/pod"
)

func TestTicketsAndLettersAreFrozen(t *testing.T) {
	frozen.Check(t, fmt.Sprint("messages-", control.Version),
		frozen.Packed[ticket](t, "ticket"), frozen.Values("a signature", hex.EncodeToString((&Daemon{key: []byte("key")}).signature([]byte("body")))),
		frozen.Packed[farDial](t, "farDial"), frozen.Packed[farAnswer](t, "farAnswer"),
		frozen.Values("a wire's secret", secretLabel, secretBytes),
		frozen.Values("the bytes of the pod's pin for link 5", linkPin(5, pod.Client), linkPin(5, pod.Server)))
}

// The fixture's key is 32 bytes of text, and its earlier run has had heaps in two parts of the window.
func TestADataDirectoryOfVersion1IsRead(t *testing.T) {
	cfg := newConfig(t)
	require.NoError(t, os.CopyFS(cfg.Data, os.DirFS("testdata/data-1")))
	for name, target := range map[string]string{"version": "1", "host": "FIXTURE"} { // a module's archive can hold no link
		require.NoError(t, os.Symlink(target, filepath.Join(cfg.Data, name)))
	}
	survivor := must((&Daemon{cfg: cfg}).pinRun("EARLIER"))
	defer func() { require.NoError(t, survivor.Close()) }()
	d := start(t, cfg)
	require.Equal(t, "FIXTURE", d.id)
	require.Equal(t, "the key of the first data format", string(d.key))
	require.Equal(t, []mem.Range{{Base: 0x4200_0000_0000, Size: 64 << 30}, {Base: 0x4210_0000_0000, Size: 64 << 30}}, must(d.pinnedRuns())["EARLIER"])
}

func TestADataDirectoryOfAnotherVersionIsRefused(t *testing.T) {
	cfg := newConfig(t)
	require.NoError(t, start(t, cfg).Close())
	path := filepath.Join(cfg.Data, "version")
	require.Equal(t, "1", must(os.Readlink(path)))
	require.NoError(t, os.Remove(path))
	require.NoError(t, os.Symlink("2", path))
	_, err := Start(t.Context(), cfg)
	require.ErrorIs(t, err, errs.Version)
}
