//go:build system

package installtest

import (
	"debug/elf"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/proctest"
)

func checkout(t *testing.T) string {
	need(t, "git", "make")
	root, err := filepath.Abs("../..")
	require.NoError(t, err)
	if _, err := os.Stat(filepath.Join(root, ".git")); err != nil {
		proctest.Lacks(t, "this is not a clone")
	}
	return root
}

func TestSystemClone(t *testing.T) {
	clone := filepath.Join(t.TempDir(), "rpcool")
	run(t, "", "git", "clone", "--quiet", "file://"+checkout(t), clone)
	run(t, clone, "make", "build")
	rpcool := filepath.Join(clone, "bin/rpcool")
	if run(t, clone, "git", "tag", "--points-at") == "" {
		require.Contains(t, run(t, clone, rpcool, "--version"), run(t, clone, "git", "rev-parse", "HEAD")[:12])
	}
	runExample(t, rpcool, clone)
}

func TestSystemDist(t *testing.T) {
	need(t, "dpkg-deb", "tar")
	root, dist := checkout(t), filepath.Join(t.TempDir(), "with space")
	run(t, root, "make", "dist", "VERSION=v1.2.3-rc1", "DIST="+dist)
	run(t, dist, "sha256sum", "--check", "SHA256SUMS")
	archive, deb := filepath.Join(dist, "rpcool-1.2.3-rc1-linux-amd64.tar.gz"), filepath.Join(dist, "rpcool_1.2.3~rc1_amd64.deb")

	t.Run("archive", func(t *testing.T) {
		prefix := t.TempDir()
		run(t, prefix, "tar", "-xzf", archive, "--strip-components=1", "--no-overwrite-dir")
		useTree(t, prefix, "/usr/local", "site-functions")
	})
	t.Run("package", func(t *testing.T) {
		require.Equal(t, "1.2.3~rc1\n", run(t, "", "dpkg-deb", "--field", deb, "Version"))
		for line := range strings.Lines(run(t, "", "dpkg-deb", "--contents", deb)) {
			require.Regexp(t, `^(-rw-r--r--|[-d]rwxr-xr-x|lrwxrwxrwx) root/root `, line)
		}
		dir := t.TempDir()
		run(t, dir, "dpkg-deb", "--raw-extract", deb, "root")
		dir = filepath.Join(dir, "root")
		run(t, dir, "md5sum", "--check", "--quiet", "DEBIAN/md5sums")
		require.FileExists(t, dir+strings.TrimSpace(read(t, dir, "DEBIAN/conffiles")))
		checkScripts(t, filepath.Join(dir, "DEBIAN"))
		useTree(t, filepath.Join(dir, "usr"), "/usr", "vendor-completions")
	})
	t.Run("bad version", func(t *testing.T) {
		cmd := command(t, root, "make", "dist", "VERSION=1/2", "DIST="+dist)
		cmd.Stderr = nil
		out, err := cmd.CombinedOutput()
		require.Error(t, err)
		require.Contains(t, string(out), "must start with a digit")
	})
}

// useTree uses what was unpacked in dir, and is meant for prefix.
func useTree(t *testing.T, dir, prefix, zsh string) {
	rpcool := filepath.Join(dir, "bin/rpcool")
	binary, err := elf.Open(rpcool)
	require.NoError(t, err)
	require.Nil(t, binary.Section(".interp"), "the binary is not static")
	require.NoError(t, binary.Close())
	require.Contains(t, run(t, dir, rpcool, "--version"), "version 1.2.3-rc1, go")
	for file, want := range map[string]string{
		"lib/systemd/system/rpcool.service":           "ExecStart=" + prefix + "/bin/rpcool daemon",
		"share/bash-completion/completions/rpcool":    "__start_rpcool",
		"share/zsh/" + zsh + "/_rpcool":               "#compdef rpcool",
		"share/fish/vendor_completions.d/rpcool.fish": "complete -c rpcool",
		"share/doc/rpcool/docs/install.md":            "# Installing",
		"share/doc/rpcool/copyright":                  "go.etcd.io/etcd/server/v3: LICENSE",
	} {
		require.Contains(t, read(t, dir, file), want)
	}
	runExample(t, rpcool, filepath.Join(dir, "share/rpcool/src"))
}

// checkScripts runs the maintainer scripts with a PATH that has only stand-ins, which record their calls.
func checkScripts(t *testing.T, control string) {
	const (
		account = "groupadd --system rpcool;useradd --system --gid rpcool --home-dir /var/lib/rpcool --no-create-home --shell /usr/sbin/nologin rpcool;"
		enable  = "deb-systemd-helper enable rpcool.service;"
		reload  = "systemctl --system daemon-reload;"
	)
	for _, c := range []struct {
		call, refused string // refused names the question that is answered with no
		systemd       bool
		want          string
	}{
		{"postinst configure", "getent", true, account + enable + reload + "deb-systemd-invoke start rpcool.service;"},
		{"postinst configure", "getent", false, account + enable},
		{"postinst configure 1.0", "", true, enable + reload + "deb-systemd-invoke restart rpcool.service;"},
		{"postinst configure 1.0", "was-enabled", false, "deb-systemd-helper update-state rpcool.service;"},
		{"prerm upgrade 2.0", "", true, ""},
		{"prerm remove", "", true, "deb-systemd-invoke stop rpcool.service;"},
		{"postrm remove", "", true, reload},
		{"postrm purge", "", true, "deb-systemd-helper purge rpcool.service;"},
	} {
		dir, args := t.TempDir(), strings.Fields(c.call)
		write := func(name, text string) {
			require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o700))
		}
		for _, name := range []string{"getent", "groupadd", "useradd", "systemctl", "deb-systemd-helper", "deb-systemd-invoke"} {
			write(name, `#!/bin/sh
				call="${0##*/} $*"
				case $call in
				getent*) [ "$REFUSED" != getent ] ;;
				*was-enabled*) [ "$REFUSED" != was-enabled ] ;;
				*) printf '%s;' "$call" >>calls ;;
				esac`)
		}
		booted := "absent"
		if c.systemd {
			booted = "."
		}
		write("calls", "")
		write("script", strings.NewReplacer("/run/systemd/system", booted).Replace(read(t, control, args[0])))
		cmd := command(t, dir, append([]string{"./script"}, args[1:]...)...)
		cmd.Env = []string{"PATH=" + dir, "REFUSED=" + c.refused}
		require.NoError(t, cmd.Run(), c.call)
		require.Equal(t, c.want, read(t, dir, "calls"), c.call)
	}
}
