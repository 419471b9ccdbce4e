//go:build system

package fams_test

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/pm/fams"
)

func command(args ...string) error {
	_, err := proctest.Run(exec.Command(args[0], args[1:]...))
	return err
}

func asRoot(args ...string) error {
	if os.Geteuid() != 0 {
		args = append([]string{"sudo", "-n"}, args...)
	}
	return command(args...)
}

func TestSystemFilesOnXFS(t *testing.T) {
	image, dir := filepath.Join(t.TempDir(), "image"), t.TempDir()
	require.NoError(t, errors.Join(os.WriteFile(image, nil, 0o600), os.Truncate(image, 320<<20)))
	proctest.Need(t, asRoot("mkfs.xfs", "-q", "-m", "reflink=1", image))
	proctest.Need(t, asRoot("mount", "-o", "loop", image, dir))
	t.Cleanup(func() { require.NoError(t, asRoot("umount", dir)) })
	require.NoError(t, asRoot("chown", fmt.Sprint(os.Geteuid()), dir))
	freeBytes := func() int {
		var fs unix.Statfs_t
		require.NoError(t, unix.Statfs(dir, &fs))
		return int(fs.Bfree) * int(fs.Bsize)
	}

	t.Run("versions", func(t *testing.T) {
		eachWay(t, func(t *testing.T, opts ...fams.Option) {
			path := filepath.Join(dir, rand.Text())
			f := open(t, path, 4<<20, opts...)
			must(rand.Read(fams.MarkSlice(f.Bytes())))
			var kept [][]byte
			for n := range 3 {
				require.NoError(t, f.Sync())
				kept = append(kept, slices.Clone(f.Bytes()))
				require.NoError(t, f.Grow(len(f.Bytes())+5000)) // neither is in this version
				must(rand.Read(fams.MarkSlice(f.Bytes()[n<<20:][:100])))
				before := freeBytes()
				_, shared, err := f.Keep()
				require.NoError(t, err)
				require.True(t, shared)
				require.Less(t, before-freeBytes(), 1<<20)
			}
			require.NoError(t, f.Sync())
			requireBytes(t, f.Bytes(), open(t, path, 0, fams.ReadOnly()).Bytes())
			for i, want := range kept {
				old := must(fams.OpenVersion(path, i+1))
				requireBytes(t, want, old.Bytes())
				require.NoError(t, old.Close())
			}
		})
	})

	t.Run("a full disk, when blocks are shared", func(t *testing.T) {
		path := filepath.Join(dir, "full")
		f := open(t, path, 16<<20)
		must(rand.Read(fams.MarkSlice(f.Bytes())))
		require.NoError(t, f.Sync())
		kept := slices.Clone(f.Bytes())
		v, _, err := f.Keep()
		require.NoError(t, err)
		empty := fillDisk(t, dir)
		either := [2][]byte{nil, kept}
		for part := range slices.Chunk(f.Bytes(), 512<<10) { // XFS keeps some room back
			must(rand.Read(fams.MarkSlice(part)))
			either = [2][]byte{either[1], slices.Clone(f.Bytes())}
			if err = f.Sync(); err != nil {
				break
			}
		}
		require.NoError(t, f.Close())
		got := open(t, path, 0, fams.ReadOnly()).Bytes()
		empty()
		require.ErrorIs(t, err, fams.ErrStorage)
		require.True(t, slices.Equal(got, either[0]) || slices.Equal(got, either[1]))
		f = open(t, path, 0)
		requireBytes(t, got, f.Bytes())
		*fams.Mark(&f.Bytes()[0])++
		require.NoError(t, f.Sync())
		requireBytes(t, kept, open(t, v.Path, 0, fams.ReadOnly()).Bytes())
	})

	// Shutting down drops all that is not on the disk, as a power failure would.
	t.Run("a shutdown", func(t *testing.T) {
		path, want := filepath.Join(dir, "shutdown"), new(rounds)
		for _, more := range []int{1, 3, 2, 5} {
			f := open(t, path, firstRoundBytes)
			for range more {
				require.NoError(t, syncRound(f))
			}
			synced := roundOf(f)
			*fams.Mark(&f.Bytes()[100])++
			require.NoError(t, asRoot("xfs_io", "-x", "-c", "shutdown", dir))
			require.ErrorIs(t, f.Sync(), fams.ErrStorage)
			requireStopped(t, f)
			_ = f.Close() // the file system fails that too
			require.NoError(t, errors.Join(asRoot("umount", dir), asRoot("mount", "-o", "loop", image, dir)))
			reader := open(t, path, 0, fams.ReadOnly())
			want.require(t, reader, synced)
			require.NoError(t, reader.Close())
		}
	})
}

const containerVariable = "FAMS_TEST_CONTAINER"

func TestSystemFilesUnderDockersDefaultProfile(t *testing.T) {
	if os.Getenv(containerVariable) != "" {
		_, err := fams.Open(tempPath(t), 1, fams.WithTracking(fams.WriteProtect))
		require.ErrorIs(t, err, fams.ErrUnsupported)
		require.Equal(t, fams.CopiedPages, open(t, tempPath(t), 1).Tracking())
		survivesKills(t)
		return
	}
	proctest.Need(t, command("docker", "info"))
	dir, name := t.TempDir(), "rpcool-fams-test-"+strings.ToLower(rand.Text())
	require.NoError(t, errors.Join( // the Makefile's build tags make this binary static
		os.WriteFile(filepath.Join(dir, "test"), must(os.ReadFile("/proc/self/exe")), 0o755),
		os.WriteFile(filepath.Join(dir, "Dockerfile"), []byte("FROM scratch\nCOPY test /test\n"), 0o600)))
	require.NoError(t, command("docker", "build", "--force-rm", "--tag", name, dir))
	t.Cleanup(func() { require.NoError(t, command("docker", "rmi", name)) })
	proctest.RequirePass(t, exec.Command("docker", "run", "--rm", "--network=none", "--user=65534:65534", "--tmpfs=/tmp:mode=1777", "--env="+containerVariable+"=1",
		name, "/test", "-test.v", "-test.timeout=5m", "-test.run=^"+t.Name()+"$"))
}
