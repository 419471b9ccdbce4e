package main

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/control"
)

func (u user) open() *control.Session {
	u.t.Helper()
	s, err := control.Open(u.t.Context(), u.socket)
	require.NoError(u.t, err)
	u.t.Cleanup(func() { require.NoError(u.t, s.Close()) })
	return s
}

func (u user) listen(name string) (*control.Session, *control.Shared) {
	u.t.Helper()
	s := u.open()
	heap, err := s.Listen(u.t.Context(), control.ChannelSpec{Name: name, Shared: true, HeapBytes: 1 << 30, Depth: 8})
	require.NoError(u.t, err)
	u.t.Cleanup(func() { require.NoError(u.t, heap.File.Close()) })
	return s, heap
}

func TestDaemonNeedsNoFlagsAndStopsCleanly(t *testing.T) {
	u := newUser(t)
	for _, sig := range []syscall.Signal{syscall.SIGTERM, syscall.SIGINT} {
		d := u.startDaemon()
		u.listen("shop/cart")
		require.DirExists(t, filepath.Join(u.home, ".local/state/rpcool"))
		require.NoError(t, d.stop(sig), d.Stderr())
		require.NoFileExists(t, u.socket)
		require.NotRegexp(t, "WARN|ERROR", d.Stderr())
	}
}

func TestDaemonOpensOnlyUnixSockets(t *testing.T) {
	families := newUser(t).startDaemon().socketFamilies()
	require.NotEmpty(t, families)
	for _, family := range families {
		require.Regexp(t, "^UNIX", family)
	}
}

func TestSecondDaemonIsRefused(t *testing.T) {
	u := newUser(t)
	u.startDaemon("--data", "first")
	require.Contains(t, u.fails("daemon", "--data", "first", "--socket", filepath.Join(u.home, "other")), "first")
	require.Contains(t, u.fails("daemon", "--data", "second"), u.socket)
	u.listen("unharmed")
}

func TestRestartAfterKill(t *testing.T) {
	u := newUser(t)
	data := strings.Repeat("long", 50)
	d := u.startDaemon("--data", data)
	_, before := u.listen("shop/cart")
	require.Error(t, d.stop(syscall.SIGKILL))
	require.FileExists(t, u.socket)
	require.Contains(t, u.fails("status"), "rpcool daemon")

	u.startDaemon("--data", data)
	_, after := u.listen("shop/cart")
	require.False(t, before.Range.Overlaps(after.Range), "a heap that is still held was given out again")
}

func TestKillsDuringStartLeaveUsableData(t *testing.T) {
	const seed = 1
	random := rand.New(rand.NewPCG(seed, 0))
	began := time.Now()
	require.NoError(t, newUser(t).startDaemon().stop(syscall.SIGTERM))
	startup := time.Since(began)
	for range 8 {
		u := newUser(t)
		d := u.spawnDaemon()
		delay := time.Duration(random.Float64() * float64(startup))
		t.Logf("seed %d: killing after %v", seed, delay)
		time.Sleep(delay)
		require.Error(t, d.stop(syscall.SIGKILL))
		require.NoError(t, u.startDaemon().stop(syscall.SIGTERM))
	}
}

func TestDaemonsShareAnExternalEtcd(t *testing.T) {
	a, b := newUser(t), newUser(t)
	etcd := startEtcd(t)
	a.startDaemon(etcd)
	b.startDaemon(etcd)

	_, first := a.listen("a")
	_, second := b.listen("b")
	require.False(t, first.Range.Overlaps(second.Range))
	_, err := b.open().Listen(t.Context(), control.ChannelSpec{Name: "a", HeapBytes: 1 << 20, Depth: 1})
	require.ErrorContains(t, err, "name taken")
}

func TestMistakesAreExplained(t *testing.T) {
	u := newUser(t)
	file := filepath.Join(u.home, "file")
	require.NoError(t, os.WriteFile(file, []byte("precious"), 0o600))
	for want, args := range map[string][]string{
		"unknown command":   {"demon"},
		`"extra"`:           {"status", "extra"},
		"daemon --help":     {"daemon", "--port=1"},
		"--socket is empty": {"daemon", "--socket="},
		"--etcd is empty":   {"daemon", "--etcd="},
		"--data DIR":        {"daemon", "--data="},
		"not a directory":   {"daemon", "--data", file},
		file:                {"daemon", "--socket", file},
		"rpcool daemon":     {"status", "--json"},
	} {
		require.Contains(t, u.fails(args...), want)
	}
	content, err := os.ReadFile(file)
	require.NoError(t, err)
	require.Equal(t, "precious", string(content))
}
