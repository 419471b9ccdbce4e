package main

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/store"
	"example.com/rpcool/pm"
)

// fan is many pointers to one number.
type fan struct {
	Hub    *int64
	Spokes []*int64
}

func (u user) withFan(name string, use func(*pm.Pool, *fan), opts ...pm.Option) {
	u.t.Helper()
	pool, err := pm.Open(u.t.Context(), name, append(opts, pm.WithSocket(u.socket))...)
	require.NoError(u.t, err)
	f, err := pm.Root[fan](pool, "main")
	require.NoError(u.t, err)
	use(pool, f)
	require.NoError(u.t, pool.Close())
}

func (u user) makeFan(name string, spokes int) {
	u.withFan(name, func(pool *pm.Pool, f *fan) {
		require.NoError(u.t, pool.Update(u.t.Context(), func(tx *pm.Tx) error {
			hub, hubErr := heap.Clone(tx, new(int64(spokes)))
			list, err := heap.Slice[*int64](tx, spokes)
			for i := range list {
				list[i] = hub
			}
			pm.Set(tx, f, fan{hub, list})
			return errors.Join(hubErr, err)
		}))
	}, pm.Create(), pm.WithDurability(pm.ProcessCrash))
}

func (u user) requireFan(name string, spokes int) {
	u.t.Helper()
	u.withFan(name, func(_ *pm.Pool, f *fan) {
		require.Equal(u.t, []int{spokes, spokes}, []int{int(*f.Hub), len(f.Spokes)})
		for i, p := range f.Spokes {
			if p != f.Hub {
				u.t.Fatalf("pointer %d is %p, not %p", i, p, f.Hub)
			}
		}
	})
}

func glob(t *testing.T, pattern ...string) []string {
	names, err := filepath.Glob(filepath.Join(pattern...))
	require.NoError(t, err)
	return names
}

func TestExportImportAndClone(t *testing.T) {
	u := newUser(t)
	u.startDaemon()
	u.makeFan("a", 1000)
	const file = "-my backup é.export"
	require.Empty(t, u.succeeds("pool", "export", "--", "a", file))
	info, err := os.Stat(filepath.Join(u.home, file))
	require.NoError(t, err)
	require.EqualValues(t, 0o600, info.Mode())
	require.Empty(t, u.succeeds("pool", "import", "--", file, "from/file"))
	require.Empty(t, u.succeeds("pool", "clone", "a", "cloned"))

	out, in := u.command("pool", "export", "a", "-"), u.command("pool", "import", "-", "from/pipe")
	in.Stdin, err = out.StdoutPipe()
	require.NoError(t, errors.Join(err, out.Start(), in.Run(), out.Wait()))
	for _, name := range []string{"from/file", "cloned", "from/pipe"} {
		u.requireFan(name, 1000)
	}

	u.withFan("a", func(_ *pm.Pool, a *fan) {
		u.withFan("cloned", func(pool *pm.Pool, f *fan) {
			require.NoError(t, pool.Update(t.Context(), func(tx *pm.Tx) error {
				pm.Set(tx, &f.Hub, a.Hub)
				return nil
			}))
		})
	})
	require.Regexp(t, `fan.Hub, at 0x\w+ in the pool "cloned", points into the pool "a"`, u.fails("pool", "export", "--", "cloned", file))
	require.Empty(t, glob(t, u.home, ".rpcool*"))
	u.succeeds("pool", "import", "--", file, "older") // the failure left that file alone
	u.succeeds("pool", "export", "cloned", "both", "--with", "a")
	require.Contains(t, u.fails("pool", "import", "both", "c2"), `also has the pool "a"`)
	require.Contains(t, u.fails("pool", "import", "both", "c2", "--with", "a"), `there is a pool "a" already`)
	u.succeeds("pool", "import", "both", "c2", "--with", "a=a2")
	u.succeeds("pool", "clone", "c2", "c3", "--with", "a2=a3")
	u.withFan("a3", func(_ *pm.Pool, a *fan) {
		u.withFan("c3", func(_ *pm.Pool, f *fan) { require.Same(t, a.Hub, f.Hub) })
	})

	for why, args := range map[string][]string{
		"no pool":             {"export", "absent", "x"},
		"no such file":        {"import", "absent", "x"},
		"is a directory":      {"export", "a", "."},
		"no space left":       {"export", "a", "/dev/full"},
		"the export is empty": {"import", "-", "x"},
		"bytes allowed":       {"import", "both", "x", "--with", "a=y", "--max-size", "1MiB"},
		"give a size":         {"import", "both", "x", "--max-size", "much"},
		"twice":               {"clone", "c2", "x", "--with", "a2=y", "--with", "a2=z"},
		"already":             {"clone", "a", "a"},
	} {
		require.Contains(t, u.fails(append([]string{"pool"}, args...)...), why)
	}
	require.Empty(t, glob(t, u.home, "x"))
}

func TestKillsDuringImportAndRelocation(t *testing.T) {
	const spokes = 2 << 20
	u := newUser(t)
	data := filepath.Join(u.home, "data")
	d := u.startDaemon("--data", data)
	u.makeFan("a", spokes)
	file := []byte(u.succeeds("pool", "export", "a", "-"))

	// halfway returns an import that has been given half of the file.
	halfway := func() (_ *exec.Cmd, rest func()) {
		cmd := u.command("pool", "import", "-", "b")
		in, err := cmd.StdinPipe()
		require.NoError(t, errors.Join(err, cmd.Start()))
		_, err = in.Write(file[:len(file)/2])
		require.NoError(t, err)
		require.Len(t, glob(t, data, "batches", "*"), 1)
		return cmd, func() {
			_, err := in.Write(file[len(file)/2:])
			require.NoError(t, errors.Join(err, in.Close()))
		}
	}
	nothingLeft := func() bool { return len(glob(t, data, "batches", "*")) == 0 && len(glob(t, data, "pools", "*")) == 1 }
	cmd, _ := halfway()
	require.NoError(t, cmd.Process.Kill())
	require.Error(t, cmd.Wait())
	require.Eventually(t, nothingLeft, time.Minute, time.Millisecond)

	cmd, rest := halfway()
	require.Error(t, d.stop(syscall.SIGKILL))
	rest()
	require.Error(t, cmd.Wait())
	d = u.startDaemon("--data", data)
	require.True(t, nothingLeft())

	// The daemon is killed once it has rewritten the first spoke, and has yet to reach the last.
	dir := store.Store(data).Dir(store.Key("b"))
	for torn := false; !torn; {
		cmd = u.command("pool", "import", "-", "b")
		cmd.Stdin = bytes.NewReader(file)
		require.NoError(t, cmd.Run())
		f, err := os.Open(filepath.Join(string(dir), "data"))
		require.NoError(t, err)
		spoke := func(off int64) (word [8]byte) {
			_, err := f.ReadAt(word[:], off)
			require.NoError(t, err)
			return word
		}
		const first, last = 5 << 20, 19 << 20
		old := spoke(first)
		s, err := control.Open(t.Context(), u.socket)
		require.NoError(t, err)
		go func() {
			if m, err := s.OpenPool(t.Context(), control.PoolSpec{Name: "b"}); err == nil { // the kill was late
				_ = control.CloseFiles(m.Files()...) // they were not used
			}
		}()
		for end := time.Now().Add(time.Minute); spoke(first) == old; {
			require.True(t, time.Now().Before(end))
		}
		require.Error(t, d.stop(syscall.SIGKILL))
		torn = spoke(last) == old
		require.NoError(t, errors.Join(f.Close(), s.Close()))
		d = u.startDaemon("--data", data)
		if !torn {
			u.succeeds("pool", "rm", "b")
		}
	}
	u.requireFan("b", spokes)
	u.succeeds("pool", "check", "b")
}
