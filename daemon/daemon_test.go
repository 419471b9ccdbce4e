package daemon

import (
	"context"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/proctest"
)

func must[T any](v T, err error) T { return proctest.Must(v, err) }

func newConfig(t *testing.T) Config {
	dir := proctest.SocketDir(t)
	return Config{Data: filepath.Join(dir, "data"), Socket: filepath.Join(dir, "sock")}
}

func start(t *testing.T, cfg Config) *Daemon {
	d, err := Start(t.Context(), cfg)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, d.Close()) })
	return d
}

func open(t *testing.T, cfg Config) *control.Session {
	s, err := control.Open(t.Context(), cfg.Socket)
	require.NoError(t, err)
	t.Cleanup(func() { _ = s.Close() }) // the test may have closed it
	return s
}

func share(t *testing.T, s *control.Session, name string) mem.Range {
	h, err := s.Listen(t.Context(), control.ChannelSpec{Name: name, Shared: true, HeapBytes: 1 << 30, Depth: 1})
	require.NoError(t, err)
	require.NoError(t, h.File.Close())
	return h.Range
}

func TestAddressesOutliveTheDaemonWhileAProcessHoldsThem(t *testing.T) {
	cfg := newConfig(t)
	first, survivor := start(t, cfg), open(t, cfg)
	held := share(t, survivor, "a")
	require.NoError(t, first.Close())

	second := start(t, cfg)
	require.False(t, held.Overlaps(share(t, open(t, cfg), "a")))
	require.False(t, second.forgetRuns())

	require.NoError(t, survivor.Close())
	require.Eventually(t, func() bool {
		runs, err := second.host.Leftovers(t.Context())
		return err == nil && len(runs) == 0
	}, time.Minute, 10*time.Millisecond)
}

func TestAServerThatDoesNotAnswerFillsItsBacklog(t *testing.T) {
	cfg := newConfig(t)
	start(t, cfg)
	server := open(t, cfg)
	share(t, server, "stopped")
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	results := make(chan error)
	for range control.Backlog + 1 {
		s := open(t, cfg)
		go func() {
			_, err := s.Dial(ctx, "stopped", "", nil)
			results <- err
		}()
	}
	require.ErrorIs(t, <-results, errs.Limit)
	require.NoError(t, server.Close())
	for range control.Backlog {
		require.ErrorIs(t, <-results, errs.PeerGone)
	}
	require.Empty(t, must(open(t, cfg).Status(ctx)).Connections)
}

func TestARefusedSessionKeepsItsAddressesUntilItCloses(t *testing.T) {
	cfg := newConfig(t)
	start(t, cfg)
	server, observer := open(t, cfg), open(t, cfg)
	_, err := server.Listen(t.Context(), control.ChannelSpec{Name: "a", HeapBytes: 1 << 20, Depth: 1})
	require.NoError(t, err)
	go func() {
		if l, err := server.Accept(); err == nil {
			_, _, _ = l.Close(), server.Ready(l.ID, nil), server.Release(l.ID) // a failure fails the Dial
		}
	}()
	client := open(t, cfg)
	l, err := client.Dial(t.Context(), "a", "", nil)
	require.NoError(t, err)
	require.NoError(t, l.Close())
	require.NoError(t, client.Describe(nil)) // only a server may
	_, err = client.Accept()
	require.ErrorIs(t, err, errs.Protocol)

	freed := func() bool {
		st, err := observer.Status(t.Context())
		return err == nil && len(st.Heaps) == 0
	}
	require.Never(t, freed, 200*time.Millisecond, 10*time.Millisecond)
	require.NoError(t, client.Close())
	require.Eventually(t, freed, time.Minute, 10*time.Millisecond)
}

func TestAPinCannotLockOutLaterSessions(t *testing.T) {
	cfg := newConfig(t)
	d := start(t, cfg)
	pin, err := d.pinRun(d.host.Run())
	require.NoError(t, err)
	require.Error(t, unix.FcntlFlock(pin.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}))
	require.NoError(t, unix.Flock(int(pin.Fd()), unix.LOCK_EX))
	open(t, cfg)
	require.NoError(t, pin.Close())
}

func TestAFileInTheSocketsPlaceIsKept(t *testing.T) {
	cfg := newConfig(t)
	require.NoError(t, os.WriteFile(cfg.Socket, []byte("mine"), 0o600))
	_, err := Start(t.Context(), cfg)
	require.ErrorContains(t, err, "not a socket")
	require.FileExists(t, cfg.Socket)
}
