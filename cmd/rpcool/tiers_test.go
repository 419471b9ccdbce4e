package main

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/member"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/pm"
)

// tieredFixture is a data directory whose cleanPool is partly in the directory "slow" there, and in a transaction.
const tieredFixture = "testdata/tiers-1.tar.gz"

func (u user) slow() string { return filepath.Join(u.data(), "slow") }

func (u user) startTieredDaemon(all files, fast string, more ...string) *daemonProcess {
	u.t.Helper()
	all.write(u.t, u.data())
	return u.startDaemon(append(more, "--data", u.data(), "--fast-tier", fast, "--slow-tier", u.slow())...)
}

func (u user) readTiers() files {
	all := readFiles(u.t, u.data())
	names, err := fs.Glob(os.DirFS(u.data()), "slow/*")
	require.NoError(u.t, err)
	for _, name := range names {
		all[name], err = os.ReadFile(filepath.Join(u.data(), name))
		require.NoError(u.t, err)
	}
	return all
}

func readTieredFixture(t *testing.T) files {
	u := newUser(t)
	require.NoError(t, os.MkdirAll(filepath.Join(u.data(), "decisions"), 0o700))
	require.NoError(t, exec.CommandContext(t.Context(), "tar", "-xzmf", tieredFixture, "--no-same-owner", "-C", u.data()).Run())
	return u.readTiers()
}

func TestWriteTieredFixture(t *testing.T) {
	if !*writeFixture {
		t.Skip("needs -write-fixture")
	}
	u, ctx := newUser(t), t.Context()
	d := u.startTieredDaemon(nil, "2MiB")
	pool := u.openPool(cleanPool, pm.Create(), pm.WithMaxSize(16<<20), pm.WithDurability(pm.ForcedCacheFlush))
	l, c := rootOf[list](t, pool, "main"), rootOf[containers](t, pool, "containers")
	for l.Count < fixtureNodes {
		require.NoError(t, pool.Update(ctx, l.push))
	}
	require.NoError(t, pool.Update(ctx, c.fill))
	require.NoError(t, d.stop(syscall.SIGTERM)) // so nothing moves
	require.True(t, member.Of(pool).Tiers.AnySlow(mem.Addr(&c.Blob[0])-member.Of(pool).Base, 1))
	require.NoError(t, os.Remove(filepath.Join(u.data(), poolDir(cleanPool), "active")))
	var all files
	abandoned := errors.New("abandoned")
	require.ErrorIs(t, pool.Update(ctx, func(tx *pm.Tx) error {
		clear(pm.EditSlice(tx, c.Blob[:100]))
		pm.Set(tx, &l.Head.Value, -1)
		all = u.readTiers()
		return abandoned
	}), abandoned)
	f, err := os.OpenFile(tieredFixture, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	require.NoError(t, err, "a fixture never changes")
	_, err = f.Write(all.archive(t))
	require.NoError(t, errors.Join(err, f.Close()))
}

func TestTierFlags(t *testing.T) {
	u := newUser(t)
	file := filepath.Join(u.home, "file")
	require.NoError(t, os.WriteFile(file, nil, 0o600))
	for want, flags := range map[string][]string{
		"pass --slow-tier DIR":    {"--fast-tier", "1GiB"},
		"which is 2 MiB":          {"--fast-tier", "1MiB", "--slow-tier", u.slow()},
		"the slow tier " + file:   {"--fast-tier", "1GiB", "--slow-tier", file},
		`"0" for "--fast-tier"`:   {"--fast-tier", "0", "--slow-tier", u.slow()},
		`"big" for "--fast-tier"`: {"--fast-tier", "big", "--slow-tier", u.slow()},
	} {
		out, err := u.command(append([]string{"daemon", "--data", u.data()}, flags...)...).CombinedOutput()
		require.Error(t, err)
		require.Contains(t, string(out), want)
	}
}

func TestCommandsOnATieredPool(t *testing.T) {
	short.Skip(t, "commands")
	u := newUser(t)
	d := u.startTieredDaemon(readTieredFixture(t), "2MiB")
	u.requireWhole(cleanPool)
	info := u.succeeds("pool", "info", cleanPool)
	require.Regexp(t, `tiers +.* fast, \d.* MiB slow; moved .*\npinned +false\n`, info)
	require.Regexp(t, `(?s)PUDDLE .* TIER\n.* 3.0 MiB +\w+ +slow\n`, info)
	require.Contains(t, u.fails("pool", "pin", cleanPool), "raise --fast-tier")
	require.Contains(t, u.fails("pool", "pin", "absent"), "absent")
	require.Contains(t, u.succeeds("pool", "dump", cleanPool, "--root", "main"), "node 19")
	u.succeeds("pool", "gc", cleanPool)
	u.succeeds("pool", "clone", cleanPool, "clone") // which is relocated, and then split
	clone := u.openPool("clone")
	rootOf[containers](t, clone, "containers").requireFilled(t)
	require.NoError(t, errors.Join(clone.Check(t.Context()), clone.Close(), d.stop(syscall.SIGTERM)))

	d = u.startTieredDaemon(nil, "64MiB")
	require.Empty(t, u.succeeds("pool", "pin", cleanPool))
	require.NoError(t, d.stop(syscall.SIGTERM))
	u.startTieredDaemon(nil, "64MiB")
	u.openPool(cleanPool, pm.ReadOnly())
	status := func() poolInfo { return parse[poolInfo](t, u.succeeds("pool", "info", cleanPool, "--json")) }
	for st := status().Tiers; st.SlowBytes > 100<<10 || st.PromotedBytes == 0; st = status().Tiers {
		require.True(t, st.Pinned)
	}
	require.Empty(t, u.succeeds("pool", "unpin", cleanPool))
	require.False(t, status().Tiers.Pinned)
	u.requireWhole(cleanPool)
}

// The daemon must refuse such a pool and keep the slow tier's data.
func TestDamagedTiers(t *testing.T) {
	short.Skip(t, "files")
	sound := readTieredFixture(t)
	places := path.Join(poolDir(cleanPool), "places")
	var slow string
	for name := range sound {
		if strings.HasPrefix(name, "slow/") {
			slow = name
		}
	}
	last := len(sound[places]) - 1
	for name, c := range map[string]struct {
		file     string
		contents []byte // nil if it is missing
		want     string
	}{
		"short places":   {places, sound[places][:last], "places, byte 63: the file is cut short"},
		"changed places": {places, append(sound[places][:last:last], 0xff), "places, byte 56: the place of a chunk fails its check"},
		"zeroed places":  {places, make([]byte, last+1), "places, byte 0"},
		"lost places":    {places, nil, `restore its file "places"`},
		"short slow":     {slow, sound[slow][:8<<20], "the file is cut short"},
	} {
		t.Run(name, func(t *testing.T) {
			u, all := newUser(t), maps.Clone(sound)
			if all[c.file] = c.contents; c.contents == nil {
				delete(all, c.file)
			}
			u.startTieredDaemon(all, "2MiB")
			_, err := pm.Open(t.Context(), cleanPool, pm.WithSocket(u.socket))
			require.ErrorIs(t, err, pm.ErrDamaged)
			require.ErrorContains(t, err, c.want)
			left, err := os.ReadFile(filepath.Join(u.data(), slow))
			require.NoError(t, err)
			require.True(t, string(left) == string(all[slow]), "the slow tier has changed")
		})
	}
}
