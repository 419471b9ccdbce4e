//go:build system

package clustertest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/proctest"
)

const (
	repository = "../.."
	// patience bounds every wait, so it only matters when a test fails. Half of it must
	// outlast a pause, which lasts until another host has swept the window.
	patience = 3 * time.Minute
)

// run returns a command's standard output. An error has its standard error.
func run(name string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 3*patience) // a cold build
	defer cancel()
	out, err := exec.CommandContext(ctx, name, args...).Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		err = fmt.Errorf("%s %s: %w\n%s", name, strings.Join(args, " "), err, exit.Stderr)
	}
	return strings.TrimSpace(string(out)), err
}

func mustRun(t *testing.T, name string, args ...string) string {
	t.Helper()
	out, err := run(name, args...)
	require.NoError(t, err, out)
	return out
}

func docker(t *testing.T, args ...string) string {
	t.Helper()
	return mustRun(t, "docker", args...)
}

func dockerAtEnd(t *testing.T, args ...string) {
	t.Cleanup(func() {
		_, err := run("docker", args...)
		assert.NoError(t, err)
	})
}

// needs skips the test if the command fails. In CI that is a failure.
func needs(t *testing.T, name string, args ...string) {
	t.Helper()
	_, err := run(name, args...)
	proctest.Need(t, err)
}

// buildImages runs `make image`, and returns the name that it gave.
func buildImages(t *testing.T) string {
	needs(t, "docker", "info")
	name := "rpcool-test-" + strings.ToLower(rand.Text()[:10])
	dockerAtEnd(t, "rmi", "--force", name, name+"-sidecar")
	mustRun(t, "make", "-C", repository, "image", "IMAGE="+name)
	return name
}

func logs(container string) string {
	out, _ := exec.Command("docker", "logs", "--timestamps", "--tail=200", container).CombinedOutput() // which has any error
	return string(out)
}

// await polls, on the test's goroutine, until check returns nil.
func await(t *testing.T, check func() error) {
	t.Helper()
	for end := time.Now().Add(patience); ; time.Sleep(100 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		require.True(t, time.Now().Before(end) && !t.Failed(), "gave up waiting: %v", err)
	}
}

// unless returns an error unless ok.
func unless(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}
