package rpcool_test

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/daemon"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/proctest/daemonproc"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/rpcool"
)

func startHost(t *testing.T, cfg daemon.Config) *process {
	p := spawn(t, "host", daemonproc.Arg(cfg))
	p.expect("ready")
	return p
}

// nearAndFar returns hosts for clients and for the server. Only the second runs.
func nearAndFar(t *testing.T) (near, far daemon.Config, farDaemon *daemon.Daemon) {
	p := startTwoHosts(t, false)
	near, nearDaemon, err := anotherHost(t, p.Client, "near")
	require.NoError(t, err)
	require.NoError(t, nearDaemon.Close())
	far, farDaemon, err = anotherHost(t, p.Server, "far")
	require.NoError(t, err)
	t.Setenv("RPCOOL_SOCKET", near.Socket)
	t.Setenv(serverSocketVariable, far.Socket)
	return near, far, farDaemon
}

// stored counts the files in one of a host's directories.
func stored(cfg daemon.Config, dir string) int {
	return len(must(os.ReadDir(filepath.Join(cfg.Data, dir))))
}

func TestALoanOutlastsTheClientsDaemon(t *testing.T) {
	short.Skip(t, "processes")
	near, far, _ := nearAndFar(t)
	d, server := startHost(t, near), startServer(t)
	waited, orphaned := dial(t), dial(t)
	startHold(t, server, waited, 1)
	startHold(t, server, orphaned, 2)
	require.NoError(t, waited.Close())
	d.kill()
	require.NoError(t, orphaned.Close())

	startHost(t, near).stop()
	startHost(t, near)
	extents := func() int {
		for _, h := range must(hostsOf(t, near)) {
			if h.Self {
				return h.Extents
			}
		}
		return 0
	}
	time.Sleep(400 * time.Millisecond) // for a wrong release to happen
	require.Equal(t, 2, extents())
	require.Equal(t, 2, stored(near, "loans"))

	local := must(rpcool.Dial(bounded(t), channel, rpcool.WithSocket(far.Socket)))
	closeAtEnd(t, local)
	must(release.Invoke(bounded(t), local, nil))
	require.Eventually(t, func() bool { return extents() == 1 }, patience, 20*time.Millisecond)
	require.Zero(t, stored(near, "loans"))
	require.Equal(t, 1, stored(near, "runs"))
}

func TestADialFailsIfItsLoanCannotBeStored(t *testing.T) {
	short.Skip(t, "refusals")
	p := startTwoHosts(t, false)
	startServer(t)
	require.NoError(t, os.WriteFile(filepath.Join(p.Client.Data, "loans"), nil, 0o600))
	require.ErrorContains(t, failure(rpcool.Dial(bounded(t), channel)), "data directory")
}

func TestALoanEndsThoughTheServersHostNoLongerListens(t *testing.T) {
	short.Skip(t, "processes")
	near, far, farDaemon := nearAndFar(t)
	startHost(t, near)
	server, conn := startServer(t), dial(t)
	startHold(t, server, conn, 1)
	returned := func() bool { return stored(near, "loans") == 0 }
	require.NoError(t, farDaemon.Close())
	require.NoError(t, conn.Close())
	require.Never(t, returned, 200*time.Millisecond, 10*time.Millisecond, "while the host has no daemon")

	far.Network.Listen = ""
	closeAtEnd(t, must(daemon.Start(bounded(t), far)))
	local := must(rpcool.Dial(bounded(t), channel, rpcool.WithSocket(far.Socket), rpcool.WaitForServer()))
	closeAtEnd(t, local)
	require.Never(t, returned, 500*time.Millisecond, 10*time.Millisecond, "while the handler runs")
	must(release.Invoke(bounded(t), local, nil))
	require.Eventually(t, returned, patience, 10*time.Millisecond)
}

func TestALoanOutlastsAStoppedServersDaemon(t *testing.T) {
	short.Skip(t, "processes")
	near, far, farDaemon := nearAndFar(t)
	startHost(t, near)
	server, conn := startServer(t), dial(t)
	server.Pause()
	defer server.kill()
	require.NoError(t, farDaemon.Close())
	closeAtEnd(t, must(daemon.Start(bounded(t), far)))
	require.NoError(t, conn.Close())
	returned := func() bool { return stored(near, "loans") == 0 }
	require.Never(t, returned, 400*time.Millisecond, 10*time.Millisecond)
	server.Resume()
	require.Eventually(t, returned, patience, 10*time.Millisecond)
}

func TestAHostThatBorrowsNoMoreLeavesNothingBehind(t *testing.T) {
	short.Skip(t, "processes")
	near, _, farDaemon := nearAndFar(t)
	startHost(t, near)
	startServer(t)
	require.NoError(t, dial(t).Close())
	require.Eventually(t, func() bool { return stored(near, "loans") == 0 }, patience, 10*time.Millisecond)
	require.NoError(t, farDaemon.Close())
	require.Eventually(t, func() bool {
		return !slices.ContainsFunc(must(hostsOf(t, near)), func(h control.Host) bool { return h.Label == "far" })
	}, patience, 10*time.Millisecond)
}

func hostsOf(t *testing.T, cfg daemon.Config) ([]control.Host, error) {
	s := must(control.Open(bounded(t), cfg.Socket))
	defer func() { _ = s.Close() }() // it holds nothing
	return s.Hosts(bounded(t))
}
