package main

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/pm"
)

func (u user) openPool(name string, opts ...pm.Option) *pm.Pool {
	u.t.Helper()
	pool, err := pm.Open(u.t.Context(), name, append(opts, pm.WithSocket(u.socket))...)
	require.NoError(u.t, err)
	u.t.Cleanup(func() { require.NoError(u.t, pool.Close()) })
	return pool
}

// failsAfterPrinting is fails for a command that prints what it can.
func (u user) failsAfterPrinting(args ...string) (stdout string) {
	u.t.Helper()
	out, err := u.command(args...).Output()
	var exit *exec.ExitError
	require.ErrorAs(u.t, err, &exit)
	require.Equal(u.t, 1, exit.ExitCode(), "%s", exit.Stderr)
	require.NotEmpty(u.t, exit.Stderr)
	return string(out)
}

func rootOf[T any](t *testing.T, pool *pm.Pool, name string) *T {
	t.Helper()
	root, err := pm.Root[T](pool, name)
	require.NoError(t, err)
	return root
}

func parse[T any](t *testing.T, out string) (v T) {
	t.Helper()
	require.NotContains(t, out, "null")
	require.NoError(t, json.Unmarshal([]byte(out), &v))
	return v
}

func TestPoolCommands(t *testing.T) {
	first := newUser(t)
	d := first.startDaemon()
	require.Empty(t, first.succeeds("pool", "ls"))
	require.JSONEq(t, "[]", first.succeeds("pool", "ls", "--json"))

	const name, rootName = "shop/orders", "a\tb\n\x1b[2J"
	pool := first.openPool(name, pm.Create(), pm.WithDurability(pm.ProcessCrash), pm.WithMode(0o640))
	root := rootOf[node](t, pool, rootName)
	require.NoError(t, pool.Update(t.Context(), func(tx *pm.Tx) (err error) {
		pm.Edit(tx, root).Next, err = heap.New[node](tx)
		return err
	}))
	step := func(name string, test func(t *testing.T, u user)) {
		t.Run(name, func(t *testing.T) { test(t, first.in(t)) })
	}

	step("ls", func(t *testing.T, u user) {
		row := fmt.Sprintf(`shop/orders +process-crash +%d +%d +0640 .* 1 +ok\n`, os.Getuid(), os.Getgid())
		require.Regexp(t, "^POOL .*\n"+row+"$", u.succeeds("pool", "ls"))
		require.Regexp(t, row, u.succeeds("status"))
		pools := parse[[]control.PoolStatus](t, u.succeeds("pool", "ls", "--json"))
		require.Len(t, pools, 1)
		require.Equal(t, name, pools[0].Name)
	})

	step("info", func(t *testing.T, u user) {
		info := parse[poolInfo](t, u.succeeds("pool", "info", name, "--json"))
		require.Len(t, info.Openers, 1)
		require.Equal(t, os.Getpid(), info.Openers[0].PID)
		require.NotZero(t, info.Bytes)
		require.NotZero(t, info.LogBytes)
		require.EqualValues(t, 2, info.Contents.Objects)
		require.Len(t, info.Contents.Puddles, 1)
		require.Len(t, info.Contents.Types, 1)
		require.Len(t, info.Contents.Roots, 1)
		require.Equal(t, rootName, info.Contents.Roots[0].Name)
		require.Equal(t, fmt.Sprintf("%p", root), fmt.Sprintf("%#x", info.Contents.Roots[0].Address))

		out := u.succeeds("pool", "info", name)
		for _, want := range []string{
			fmt.Sprintf("owner +uid %d", os.Getuid()), "mode +0640", "durability +process-crash", fmt.Sprintf("address +%#x, 16 GiB", info.Address),
			"data +2.1 MiB", "logs +[0-9]+ KiB", fmt.Sprintf("openers +pid %d ", os.Getpid()), "PUDDLE.*\n0x.* 2.0 MiB", "TYPE.*\n1 .*node",
			fmt.Sprintf(`"a\\tb\\n\\x1b\[2J" +%p .*node`, root),
		} {
			require.Regexp(t, want, out)
		}
		require.NotContains(t, out, "\x1b")
	})

	step("check", func(t *testing.T, u user) {
		require.Regexp(t, "is sound\n.*puddles 1, objects 2 .*pointers 1\n", u.succeeds("pool", "check", name))
		require.Equal(t, checkReport{Name: name, Sound: true, Problems: []string{}, Puddles: 1, Objects: 2, ObjectBytes: 112, Pointers: 1},
			parse[checkReport](t, u.succeeds("pool", "check", name, "--json")))
	})

	step("a held lock", func(t *testing.T, u user) {
		holder := fmt.Sprintf("after 300ms .*process %d holds.*--timeout", os.Getpid())
		require.NoError(t, pool.Update(t.Context(), func(*pm.Tx) error {
			require.Regexp(t, holder, u.fails("pool", "check", name, "--json", "--timeout", "300ms"))
			require.Regexp(t, "(?s)mode +0640.*"+holder, u.failsAfterPrinting("pool", "info", name, "--timeout", "300ms"))
			u.succeeds("pool", "ls")
			return nil
		}))
	})

	step("a stopped daemon", func(t *testing.T, u user) {
		d.Pause()
		defer d.Resume()
		for _, args := range [][]string{{"ls"}, {"info", name}, {"check", name}, {"chmod", "600", name}, {"rm", "a", "b"}} {
			require.Regexp(t, "^[^\n]*raise --timeout\n$", u.fails(append([]string{"pool", "--timeout=50ms"}, args...)...))
		}
	})

	step("chmod", func(t *testing.T, u user) {
		require.Empty(t, u.succeeds("pool", "chmod", "400", name))
		_, err := pm.Open(t.Context(), name, pm.WithSocket(u.socket))
		require.ErrorIs(t, err, pm.ErrDenied)
		u.succeeds("pool", "check", name)
		u.succeeds("pool", "chmod", "0", name)
		require.Regexp(t, "(?s)mode +0000.*problem +permission denied", u.failsAfterPrinting("pool", "info", name))
		u.succeeds("pool", "chmod", "0600", name)
	})

	step("mistakes", func(t *testing.T, u user) {
		require.Contains(t, u.succeeds("pool"), "chmod")
		for want, args := range map[string][]string{
			`unknown command "list"`:   {"list"},
			`"extra"`:                  {"ls", "extra"},
			"pool info NAME":           {"info"},
			"pool check NAME":          {"check", "a", "b"},
			"pool rm NAME...":          {"rm"},
			"pool chmod MODE NAME":     {"chmod", name},
			"octal":                    {"chmod", "u+w", name},
			"only read and write bits": {"chmod", "755", name},
			`no pool "a"`:              {"info", "a"},
			`no pool "b"`:              {"check", "b", "--json"},
			`no pool "c"`:              {"chmod", "600", "c"},
			"bad name":                 {"rm", "../x"},
			"positive duration":        {"check", name, "--timeout=0"},
			"rpcool daemon":            {"ls", "--socket", u.socket + "2"},
		} {
			require.Contains(t, u.fails(append([]string{"pool"}, args...)...), want)
		}
	})

	step("rm", func(t *testing.T, u user) {
		require.NoError(t, u.openPool("idle", pm.Create()).Close())
		require.Regexp(t, fmt.Sprintf(`process %d has the pool.*\n.*no pool "absent"`, os.Getpid()), u.fails("pool", "rm", name, "absent", "idle"))
		require.NotContains(t, u.succeeds("pool", "ls"), "idle")
		require.NoError(t, pool.Close())
		require.Empty(t, u.succeeds("pool", "rm", name))
		require.Empty(t, u.succeeds("pool", "ls"))
	})
}

func TestEscape(t *testing.T) {
	require.Equal(t, `"it's" é\t\n\x1b\u009b\u202e`+"\ufffd", escape("\"it's\" é\t\n\x1b\u009b\u202e\xff"))
}
