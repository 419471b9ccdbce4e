package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/daemon"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/proctest/daemonproc"
	"example.com/rpcool/pm"
)

func TestMain(m *testing.M) {
	proctest.Main(proctest.Roles{
		"daemon": daemonproc.Role,
		"serve":  func(ctx context.Context, _ []string) error { return serve(ctx) },
	})
	m.Run()
}

// start runs a daemon and a server, and returns what kills both at once. Any goroutine may call that.
func start(t *testing.T, data string) (kill func()) {
	d := proctest.Spawn(t, "daemon", daemonproc.Arg(daemon.Config{Data: data})).Expect("ready")
	server := proctest.Spawn(t, "serve")
	require.Eventually(t, func() bool {
		err := run(t.Context(), []string{"search", "none", "0"}, io.Discard)
		return err == nil || !strings.Contains(err.Error(), "unknown channel")
	}, time.Minute, 5*time.Millisecond)
	return func() {
		d.Signal(syscall.SIGKILL)
		server.Signal(syscall.SIGKILL)
		_, _ = d.Wait(), server.Wait() // which report the kills
	}
}

func TestAcknowledgedLoadsSurviveKills(t *testing.T) {
	dir := proctest.SocketDir(t)
	t.Setenv("RPCOOL_SOCKET", filepath.Join(dir, "sock"))
	ctx, file := t.Context(), filepath.Join(dir, "in.json")
	text := func(version int) string {
		return "[" + strings.Repeat(fmt.Sprintf(`{"v":%d},`, version), 500) + "null]"
	}

	acknowledged, objects := -1, int64(0)
	for round := range 4 {
		kill := start(t, filepath.Join(dir, "data"))
		if round > 0 {
			var out strings.Builder
			require.NoError(t, run(ctx, []string{"get", "k"}, &out))
			require.Contains(t, []string{text(acknowledged) + "\n", text(acknowledged+1) + "\n"}, out.String())

			pool, err := pm.Open(ctx, channel, pm.ReadOnly())
			require.NoError(t, err)
			stats, err := pool.Stats(ctx)
			require.NoError(t, err)
			require.NoError(t, pool.Check(ctx))
			require.NoError(t, pool.Close())
			if round > 1 {
				require.Equal(t, objects, stats.Objects, "replaced documents are freed")
			}
			objects = stats.Objects
		}
		killed := make(chan struct{})
		for loads := 0; ; loads++ {
			require.NoError(t, os.WriteFile(file, []byte(text(acknowledged+1)), 0o600))
			if loads == 3 {
				time.AfterFunc(time.Duration(3*round)*time.Millisecond, func() { kill(); close(killed) })
			}
			if err := run(ctx, []string{"load", "k", file}, io.Discard); err != nil {
				require.GreaterOrEqual(t, loads, 3, err)
				break
			}
			acknowledged++
		}
		<-killed
	}
}
