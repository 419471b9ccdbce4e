package main

import (
	"bufio"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// instrumentWith returns the command, with a script in place of the go command's last step.
func instrumentWith(t *testing.T, script string, args ...string) (cmd *exec.Cmd, temp string) {
	exe, err := os.Executable()
	require.NoError(t, err)
	realGo, err := exec.LookPath("go")
	require.NoError(t, err)
	bin, temp := t.TempDir(), t.TempDir()
	script = "#!/bin/sh\ncase $1 in env|list) exec \"$REAL_GO\" \"$@\";; esac\n" + script
	require.NoError(t, os.WriteFile(filepath.Join(bin, "go"), []byte(script), 0o777))
	cmd = exec.CommandContext(t.Context(), exe, append([]string{"instrument"}, args...)...)
	cmd.Env = append(cmd.Environ(), asCommand+"=1", "GORACE=atexit_sleep_ms=0", "REAL_GO="+realGo, "TMPDIR="+temp, "PATH="+bin+":"+os.Getenv("PATH"))
	return cmd, temp
}

func TestInstrumentPassesOn(t *testing.T) {
	for script, status := range map[string]int{`trap 'exit 7' TERM`: 7, `:`: 128 + int(syscall.SIGTERM)} {
		cmd, temp := instrumentWith(t, script+`; read word; echo oops >&2; echo "$word $@"; while :; do sleep 0.01; done`, "run", "-tags", "mine", "unsafe", "--help")
		var stderr strings.Builder
		cmd.Stdin, cmd.Stderr = strings.NewReader("hello\n"), &stderr
		stdout, err := cmd.StdoutPipe()
		require.NoError(t, err)
		require.NoError(t, cmd.Start())
		line, _ := bufio.NewReader(stdout).ReadString('\n')
		require.NoError(t, cmd.Process.Signal(syscall.SIGTERM))
		_, err = io.Copy(io.Discard, stdout)
		require.NoError(t, err)
		require.Error(t, cmd.Wait())
		require.Equal(t, "oops\n", stderr.String())
		require.Regexp(t, `^hello run -tags=mine,rpcool_instrumented -overlay=\S+ unsafe --help\n$`, line)
		require.Equal(t, status, cmd.ProcessState.ExitCode())
		left, err := os.ReadDir(temp)
		require.NoError(t, err)
		require.Empty(t, left)
	}
}

func TestInstrumentOverlay(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new")
	cmd, _ := instrumentWith(t, "exit 1", "overlay", dir, "-tags=mine", "unsafe")
	out, err := cmd.Output()
	require.NoError(t, err)
	require.Equal(t, "-tags=mine,rpcool_instrumented\n-overlay="+dir+"/overlay.json\n", string(out))
	require.FileExists(t, dir+"/overlay.json")
	require.Contains(t, newUser(t).fails("instrument", "overlay", "./..."), "the directory to write comes first")
}
