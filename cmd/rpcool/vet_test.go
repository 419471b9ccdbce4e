package main

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/vet"
)

const renameFinding = "app.go:11:15: in Rename at record.go:4: shared data is given a string literal, which is Go memory; copy it with heap.String\n"

// inApp runs a program among the test packages, with the go command's environment and no daemon.
func inApp(t *testing.T, program string, args ...string) (stdout, stderr string, code int) {
	var out, errOut bytes.Buffer
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = "testdata/vet/app", &out, &errOut
	cmd.Env = append(cmd.Environ(), asCommand+"=1", "GORACE=atexit_sleep_ms=0", "GOGC=800") // or much of the time goes to collecting
	if err := cmd.Run(); err != nil {
		require.ErrorAs(t, err, new(*exec.ExitError))
	}
	return out.String(), errOut.String(), cmd.ProcessState.ExitCode()
}

func TestVet(t *testing.T) {
	exe, err := os.Executable()
	require.NoError(t, err)
	t.Run("clean", func(t *testing.T) {
		out, stderr, code := inApp(t, exe, "vet", "--json", "../middle")
		require.Zero(t, code, stderr)
		require.Equal(t, "[]\n", out)
	})
	t.Run("absent", func(t *testing.T) {
		out, stderr, code := inApp(t, exe, "vet", "./absent")
		require.Equal(t, 1, code)
		require.Empty(t, out)
		require.Contains(t, stderr, "cannot load the packages")
	})
	if testing.Short() {
		t.Skip("the rest read the standard library")
	}
	t.Run("text", func(t *testing.T) {
		out, stderr, code := inApp(t, exe, "vet", "--tests=false")
		require.Equal(t, 1, code)
		require.Equal(t, renameFinding, out)
		require.Contains(t, stderr, "findings: 1;")
	})
	t.Run("JSON, tags and tests", func(t *testing.T) {
		out, _, code := inApp(t, exe, "vet", "--json", "--tags", "extra", ".")
		require.Equal(t, 1, code)
		var findings []vet.Finding
		require.NoError(t, json.Unmarshal([]byte(out), &findings))
		var got []string
		for _, f := range findings {
			got = append(got, filepath.Base(f.File)+" "+f.Check)
		}
		require.Equal(t, []string{"app.go gopointer", "app_test.go type", "extra.go type"}, got)
	})
	t.Run("under go vet", func(t *testing.T) {
		_, stderr, code := inApp(t, "go", "vet", "-vettool="+exe, ".")
		require.Equal(t, 1, code)
		require.Contains(t, stderr, renameFinding)
		require.Contains(t, stderr, "app_test.go:5:12: Vector cannot share this type")
	})
}

func TestOnlyGoVetsArgumentsMakeItATool(t *testing.T) {
	require.True(t, isVetTool([]string{"-json", "/tmp/b001/vet.cfg"}))
	require.False(t, isVetTool([]string{"pool", "info", "vet.cfg"}))
	require.False(t, isVetTool([]string{"pool", "rm", "-flags"}))
}
