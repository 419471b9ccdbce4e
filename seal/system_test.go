//go:build system

package seal_test

import (
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/lab"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/rpcool"
)

// TestSystemKeyedHandlers boots a guest, which runs the test below.
func TestSystemKeyedHandlers(t *testing.T) {
	guest := lab.Machine{}.Boot(t, "-test.v", "-test.run=^TestGuest")
	guest.Await("--- PASS: TestGuestHandlersLoseOtherHeaps")
	guest.Wait()
}

func TestGuestHandlersLoseOtherHeaps(t *testing.T) {
	lab.GuestOnly(t)
	start(t)
	const connections = 20 // a processor has 16 keys
	var conns [connections]*rpcool.Conn
	var secrets [connections]uint64
	for i := range conns {
		conns[i] = dial(t)
		secrets[i] = uint64(mem.Addr(must(heap.Clone(conns[i].Heap(), new(uint64(i))))))
	}
	for range 2 {
		for i, conn := range conns {
			ctx := bounded(t)
			require.True(t, *must(isKeyed.Invoke(ctx, conn, &secrets[i])))
			require.EqualValues(t, i, *must(peek.Invoke(ctx, conn, &secrets[i])))
			for _, ahead := range []int{1, connections - 1} { // one that has lost its key, and one that has it
				require.ErrorIs(t, failure(peek.Invoke(ctx, conn, &secrets[(i+ahead)%connections])), rpcool.ErrPanic)
			}
		}
	}
}

func run(name string, args ...string) error {
	return failure(proctest.Run(exec.Command(name, args...)))
}

func TestSystemConfinementUnderDockersDefaultProfile(t *testing.T) {
	requireMappingQueries(t)
	proctest.Need(t, run("docker", "info"))
	dir, name := t.TempDir(), "rpcool-seal-test-"+strings.ToLower(rand.Text())
	t.Setenv("CGO_ENABLED", "0")
	require.NoError(t, run("go", "test", "-c", "-vet=off", "-o", filepath.Join(dir, "test"), "."))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "Dockerfile"), []byte("FROM scratch\nCOPY test /test\n"), 0o600))
	require.NoError(t, run("docker", "build", "--force-rm", "--tag", name, dir))
	t.Cleanup(func() { require.NoError(t, run("docker", "rmi", name)) })
	for _, test := range []string{"TestAConfinedHeapGrows", "TestAConfinedClientCannotAnswerForTheDaemon"} {
		proctest.RequirePassOf(t, exec.Command("docker", "run", "--rm", "--network=none", "--user=65534:65534", "--tmpfs=/tmp:mode=1777",
			name, "/test", "-test.v", "-test.timeout=5m", "-test.run=^"+test+"$"), test)
	}
}
