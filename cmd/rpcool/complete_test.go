package main

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/spf13/cobra"
	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/pm"
)

// ask does what the shells' scripts do. The last argument is the word under the cursor.
func (u user) ask(args ...string) (words []string, directive string) {
	lines := strings.Fields(u.succeeds(append([]string{cobra.ShellCompNoDescRequestCmd}, args...)...))
	return lines[:len(lines)-1], lines[len(lines)-1]
}

// completes returns the words on offer, where files are not.
func (u user) completes(args ...string) []string {
	u.t.Helper()
	words, directive := u.ask(args...)
	require.Equal(u.t, fmt.Sprint(":", cobra.ShellCompDirectiveNoFileComp), directive, args)
	return words
}

func TestCompletesPools(t *testing.T) {
	u := newUser(t)
	require.Empty(t, u.completes("pool", "info", ""), "with no daemon")
	d := u.startDaemon()
	for _, name := range []string{"bank", "shop/cart", "shop/orders"} {
		require.NoError(t, u.openPool(name, pm.Create()).Close())
	}
	for line, want := range map[string]string{
		"pool info ":            "bank shop/cart shop/orders",
		"pool check shop/":      "shop/cart shop/orders",
		"pool check bank ":      "",
		"pool rm shop/cart ":    "bank shop/orders",
		"pool chmod 064":        "0640 0644",
		"pool chmod 0640 b":     "bank",
		"pool chmod 0640 bank ": "",
	} {
		require.ElementsMatch(t, strings.Fields(want), u.completes(strings.Split(line, " ")...), line)
	}
	require.Equal(t, []string{"bank"}, newUser(t).completes("--socket", u.socket, "pool", "info", "b"))
	d.Pause()
	require.Empty(t, u.completes("pool", "info", "--timeout=1h", ""), "with a stopped daemon")
}

func TestCompletesHostsThatAreGone(t *testing.T) {
	etcd := startEtcd(t)
	u := newUser(t)
	u.startDaemon(etcd, "--host-name=twin")
	for _, name := range []string{"gone", "twin"} {
		other := newUser(t)
		d := other.startDaemon(etcd, "--host-name", name)
		require.NoError(t, other.openPool("p", pm.Create()).Close())
		require.NoError(t, d.stop(syscall.SIGTERM))
	}
	u.awaitHost("gone", "left")
	var names []string
	require.Eventually(t, func() bool { names = u.completes("host", "rm", ""); return len(names) == 2 }, time.Minute, 50*time.Millisecond)
	require.Contains(t, names, "gone")
	for _, name := range names { // "twin" would be refused
		u.succeeds("host", "rm", name)
	}
}

func TestCompletesFlagValues(t *testing.T) {
	u := newUser(t)
	require.Equal(t, []string{"512MiB", "512GiB", "512TiB"}, u.completes("daemon", "--user-quota", "512"))
	require.Equal(t, []string{"1.5GiB"}, u.completes("daemon", "--process-quota=1.5G"))
	require.Equal(t, []string{"1ms", "1s", "1m"}, u.completes("pool", "ls", "--timeout", ""))
	require.Contains(t, u.completes("daemon", "--pod-group", "ro"), "root")
	require.Empty(t, u.completes("daemon", "--host-name", ""))
	require.Empty(t, u.completes("status", ""))
	for flag, want := range map[string]cobra.ShellCompDirective{
		"--data": cobra.ShellCompDirectiveFilterDirs, "--socket": cobra.ShellCompDirectiveDefault, "--tls-key": cobra.ShellCompDirectiveDefault,
	} {
		_, directive := u.ask("daemon", flag, "")
		require.Equal(t, fmt.Sprint(":", want), directive, flag)
	}
	require.Contains(t, u.fails("completion", "csh"), `unknown command "csh"`)
}

// Only bash is on every host.
func TestBashCompletes(t *testing.T) {
	bash, err := exec.LookPath("bash")
	proctest.Need(t, err)
	u := newUser(t)
	u.startDaemon()
	require.NoError(t, u.openPool("bank", pm.Create()).Close())
	cmd := u.command()
	require.NoError(t, os.Symlink(cmd.Path, filepath.Join(u.home, "rpcool")))
	// The function stands in for the package bash-completion, which splits the line.
	cmd.Path, cmd.Args = bash, []string{"bash", "-c", `PATH=$HOME:$PATH; source <(rpcool completion bash)
		_get_comp_words_by_ref() { words=(rpcool pool info b); cword=3; cur=b; prev=info; }
		__start_rpcool; echo "${COMPREPLY[@]}"`}
	out, err := cmd.Output()
	require.NoError(t, err)
	require.Equal(t, "bank\n", string(out))
}

// A new command fails this until it has --json, or is named as one that lists nothing.
func TestEveryListingHasJSON(t *testing.T) {
	listsNothing := []string{"completion", "daemon", "gen", "host evict", "host rm", "instrument", "pool chmod", "pool clone", "pool export", "pool import", "pool pin", "pool unpin", "pool rm", "vet"}
	u := newUser(t)
	u.startDaemon()
	require.NoError(t, u.openPool("NAME", pm.Create()).Close())
	var listings []string
	var walk func(*cobra.Command)
	walk = func(cmd *cobra.Command) {
		path := strings.TrimPrefix(cmd.CommandPath(), "rpcool ")
		if slices.Contains(listsNothing, path) {
			return
		}
		for _, sub := range cmd.Commands() {
			walk(sub)
		}
		if !cmd.HasSubCommands() {
			require.NotNil(t, cmd.Flag("json"), "`rpcool %s` has no --json", path)
			out := u.succeeds(slices.Concat(strings.Fields(path), strings.Fields(cmd.Use)[1:], []string{"--json"})...)
			require.True(t, json.Valid([]byte(out)), "`rpcool %s` printed %s", path, out)
			require.NotRegexp(t, `(?m)\bnull,?$`, out, path)
			listings = append(listings, path)
		}
	}
	walk(newRootCommand())
	require.Subset(t, listings, []string{"status", "pool info"})
}
