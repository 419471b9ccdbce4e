package main

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/orchestrator"
	"example.com/rpcool/pm"
)

func startEtcd(t *testing.T) (flag string) {
	dir := filepath.Join(newUser(t).home, "etcd")
	e, err := orchestrator.Embed(t.Context(), dir)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, e.Close()) })
	return "--etcd=unix://" + filepath.Join(dir, "etcd.sock")
}

// awaitHost returns the host with that label once it has the state, or is gone if that is "".
func (u user) awaitHost(label, state string) (found control.Host) {
	u.t.Helper()
	require.Eventually(u.t, func() bool {
		found = control.Host{}
		for _, h := range parse[[]control.Host](u.t, u.succeeds("host", "ls", "--json")) {
			if h.Label == label {
				found = h
			}
		}
		return found.State == state
	}, time.Minute, 50*time.Millisecond)
	return found
}

func TestHostCommands(t *testing.T) {
	etcd := startEtcd(t)
	a, b, apart := newUser(t), newUser(t), newUser(t)
	const label = "b\x1b[2J"
	a.startDaemon(etcd, "--host-name=a")
	lost := b.startDaemon(etcd, "--host-name", label, "--lease=2s")
	apart.startDaemon(etcd, "--host-name=c", "--etcd-prefix=/other")
	require.NoError(t, b.openPool("p", pm.Create()).Close())
	require.True(t, a.awaitHost("a", "live").Self)
	id := a.awaitHost(label, "live").ID
	require.Len(t, parse[[]control.Host](t, a.succeeds("host", "ls", "--json")), 2)
	require.Regexp(t, `(?m)^b\\x1b\[2J +`+id+` +live +- +1 `, a.succeeds("host", "ls"))
	require.Contains(t, a.fails("host", "evict", label), "is live")
	require.Contains(t, a.fails("host", "evict", "c"), "there is no host")

	require.Error(t, lost.stop(syscall.SIGKILL))
	require.Equal(t, 1, a.awaitHost(label, "lost").Extents)
	require.Equal(t, []string{id}, a.completes("host", "evict", ""), "a name that is not plain gives way to the id")
	a.succeeds("host", "evict", label)
	require.Eventually(t, func() bool { return a.awaitHost(label, "evicted").Extents == 0 }, time.Minute, 50*time.Millisecond)
	require.Equal(t, 1, a.awaitHost(label, "evicted").PoolExtents)
	a.succeeds("host", "rm", id)
	a.awaitHost(label, "")

	b.startDaemon(etcd, "--host-name", label)
	b.succeeds("pool", "check", "p")
}

func TestHostsWithPoolsOfTheirOwnJoinACluster(t *testing.T) {
	etcd := startEtcd(t)
	a, b := newUser(t), newUser(t)
	for i, u := range []user{a, b} { // alone, each puts its pool at the same address
		d := u.startDaemon()
		pool := u.openPool("p", pm.Create())
		root := rootOf[int](t, pool, "n")
		require.NoError(t, pool.Update(t.Context(), func(tx *pm.Tx) error {
			pm.Set(tx, root, i+1)
			return nil
		}))
		require.NoError(t, pool.Close())
		require.NoError(t, d.stop(syscall.SIGTERM))
	}
	requireValue := func(u user, want int) {
		pool := u.openPool("p")
		require.Equal(t, want, *rootOf[int](t, pool, "n"))
		require.NoError(t, pool.Close())
	}
	a.startDaemon(etcd, "--host-name=first")
	second := b.startDaemon(etcd)
	requireValue(a, 1)
	stayed, moved := parse[[]control.PoolStatus](t, a.succeeds("pool", "ls", "--json"))[0], parse[[]control.PoolStatus](t, b.succeeds("pool", "ls", "--json"))[0]
	require.True(t, moved.Relocating && !stayed.Relocating && moved.Address != stayed.Address)
	require.Contains(t, b.succeeds("pool", "ls"), "relocated when first opened")
	requireValue(b, 2)
	require.NoError(t, b.openPool("new", pm.Create()).Close())

	require.NoError(t, second.stop(syscall.SIGTERM))
	require.Regexp(t, `pool moved.*first`, second.Stderr())
	b.startDaemon()
	requireValue(b, 2)
}

func TestClusterFlagsAreChecked(t *testing.T) {
	u := newUser(t)
	etcd := startEtcd(t)
	text, empty := filepath.Join(u.home, "text"), filepath.Join(u.home, "empty")
	require.NoError(t, os.WriteFile(text, []byte("words\n"), 0o600))
	require.NoError(t, os.WriteFile(empty, nil, 0o600))
	for want, args := range map[string][]string{
		"holds no certificate":     {etcd, "--etcd-ca", text},
		"--etcd-cert and":          {etcd, "--etcd-cert", text, "--etcd-key", text},
		"missing [etcd-key]":       {etcd, "--etcd-cert", text},
		"empty is empty":           {etcd, "--etcd-user=u", "--etcd-password-file", empty},
		"are for an external etcd": {"--etcd-user=u", "--etcd-password-file", text},
		"use whole seconds":        {etcd, "--lease=2500ms"},
		"the fence program":        {"--fence", text},
		"give a size above 0":      {"--user-quota=0"},
		"such as 512MiB":           {"--process-quota=much"},
		"missing [pod-device]":     {"--pod=rack"},
		"no such group":            {"--pod-group=no such"},
		"has room for no heap":     {etcd, "--pod=rack", "--pod-device", text},
		"missing [tls-cert]":       {"--tls-ca", text},
		"missing [tls-ca]":         {"--tls-cert", text, "--tls-key", text},
		"missing [tls-key]":        {"--tls-ca", text, "--tls-cert", text},
		"--tls-ca: ":               {"--tls-ca", text, "--tls-cert", text, "--tls-key", text},
		"missing port":             {"--listen=127.0.0.1"},
		"not on the loopback":      {"--listen=:0"},
		"give --advertise too":     {"--listen=:0", "--plaintext"},
		"none to listen on":        {"--advertise=127.0.0.1:7070"},
		"address here: missing":    {"--listen=127.0.0.1:0", "--advertise=here"},
	} {
		require.Contains(t, u.fails(append([]string{"daemon"}, args...)...), want)
	}
}

func TestQuotaFlags(t *testing.T) {
	u := newUser(t)
	u.startDaemon("--process-quota=1.5GiB", "--user-quota=2GiB")
	u.listen("a")
	_, err := u.open().Listen(t.Context(), control.ChannelSpec{Name: "b", Shared: true, HeapBytes: 1 << 30, Depth: 1})
	require.ErrorContains(t, err, "may have 1.5 GiB")
	require.Regexp(t, `1\.0 GiB +2\.0 GiB`, u.succeeds("status"))
}
