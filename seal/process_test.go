package seal_test

import (
	"path/filepath"
	"runtime/debug"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/daemon"
	"example.com/rpcool/internal/ledger"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/proctest/daemonproc"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/seal"
)

const (
	channel  = "test/seal"
	patience = proctest.Patience
)

var roles = proctest.Roles{
	"daemon":   daemonproc.Role,
	"server":   runServer,
	"holder":   runHolder,
	"survivor": runSurvivor,
	"heir":     runHeir,
	"orphan":   runOrphan,
}

func TestMain(m *testing.M) {
	proctest.Main(roles)
	m.Run()
}

var spawn, bounded, closeAtEnd = proctest.Spawn, proctest.Bounded, proctest.CloseAtEnd

// start runs a daemon and a server of the test's own.
func start(t *testing.T) (d, server *proctest.Process) {
	dir := proctest.SocketDir(t)
	cfg := daemon.Config{Data: filepath.Join(dir, "data"), Socket: filepath.Join(dir, "sock")}
	t.Setenv("RPCOOL_SOCKET", cfg.Socket)
	return spawn(t, "daemon", daemonproc.Arg(cfg)).Expect("ready"), spawn(t, "server").Expect("ready")
}

// inChild reports whether this process is the test's own, and so may be confined.
// If not, it starts a daemon and a server, and runs the test in one that is.
func inChild(t *testing.T) bool {
	t.Helper()
	if _, ok := proctest.Rerunning(); ok {
		return true
	}
	requireMappingQueries(t)
	start(t)
	proctest.RequirePass(t, proctest.Rerun(t, ""))
	return false
}

// inConfinedChild is inChild for a test that is confined throughout.
func inConfinedChild(t *testing.T) bool {
	t.Helper()
	if !inChild(t) {
		return false
	}
	require.NoError(t, seal.Confine(bounded(t)))
	return true
}

func requireMappingQueries(t *testing.T) {
	t.Helper()
	maps, err := ledger.NewMaps(ledger.OpenMaps())
	proctest.Need(t, err)
	require.NoError(t, maps.Close())
}

func underRaceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

func dial(t *testing.T) *rpcool.Conn {
	conn := must(rpcool.Dial(bounded(t), channel))
	closeAtEnd(t, conn)
	return conn
}

func must[T any](v T, err error) T { return proctest.Must(v, err) }

// failure keeps only the error of a call.
func failure[T any](_ T, err error) error { return err }
