package seal_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/seal"
)

// newPage returns a buffer with an argument in it.
func newPage(conn *rpcool.Conn) (*rpcool.Buffer, *page) {
	buf := must(conn.NewBuffer(4 * mem.PageBytes))
	return buf, must(heap.New[page](buf))
}

func dialConfined(ctx context.Context) *rpcool.Conn {
	if err := seal.Confine(ctx); err != nil {
		panic(err)
	}
	return must(rpcool.Dial(ctx, channel))
}

// startHold leaves a handler holding a new argument.
func startHold(ctx context.Context, conn *rpcool.Conn) (rpcool.Pending[none], *page) {
	buf, in := newPage(conn)
	call := must(hold.Start(ctx, buf, in))
	must(awaitHold.Invoke(ctx, conn, nil))
	fmt.Println("holding")
	return call, in
}

func runHolder(ctx context.Context, _ []string) error {
	startHold(ctx, dialConfined(ctx))
	<-ctx.Done()
	return nil
}

// holdings is what a process has that a confined client could leak. Go keeps idle
// threads, so those that count are the ones in a guard's poll.
type holdings struct{ Descriptors, SharedMappings, PollingThreads int }

func glob(p *proctest.Process, pattern string) []string {
	return must(filepath.Glob(fmt.Sprintf("/proc/%d/%s", p.Pid(), pattern)))
}

func holdingsOf(p *proctest.Process) (h holdings) {
	for _, target := range proctest.Descriptors(p.Pid()) {
		if !filepath.IsAbs(target) || strings.HasPrefix(target, "/memfd:") || strings.HasPrefix(target, "/proc/") {
			h.Descriptors++ // etcd's files come and go
		}
	}
	for _, path := range glob(p, "task/*/syscall") {
		call, _ := os.ReadFile(path) // the thread may have ended
		if number, _, _ := strings.Cut(string(call), " "); number == fmt.Sprint(unix.SYS_POLL) || number == fmt.Sprint(unix.SYS_PPOLL) {
			h.PollingThreads++
		}
	}
	h.SharedMappings = bytes.Count(must(os.ReadFile(glob(p, "maps")[0])), []byte("memfd:"))
	return h
}

func TestAConfinedClientsDeathFreesEverything(t *testing.T) {
	requireMappingQueries(t)
	daemon, server := start(t)
	state := func() [2]holdings { return [2]holdings{holdingsOf(daemon), holdingsOf(server)} }
	before := state()
	for range 8 {
		client := spawn(t, "holder").Expect("holding")
		require.Eventually(t, func() bool { return holdingsOf(daemon).PollingThreads > before[0].PollingThreads }, patience, time.Millisecond)
		client.Kill()
		require.EventuallyWithT(t, func(t *assert.CollectT) { assert.Equal(t, before, state()) }, patience, 5*time.Millisecond)
	}
}

func runSurvivor(ctx context.Context, _ []string) error {
	conn := dialConfined(ctx)
	kept, keptIn := newPage(conn)
	if err := errors.Join(kept.Seal(), failure(isConfined.Call(ctx, kept, keptIn))); err != nil {
		return err
	}
	call, in := startHold(ctx, conn)
	if err := failure(call.Wait()); !errors.Is(err, rpcool.ErrPeerGone) {
		return fmt.Errorf("got %v, want ErrPeerGone", err)
	}
	fmt.Println("writable:", store(mem.Addr(in), 1), store(mem.Addr(keptIn), 1))
	return conn.Close()
}

func TestTheServersDeathReleasesAConfinedClientsSeals(t *testing.T) {
	requireMappingQueries(t)
	_, server := start(t)
	client := spawn(t, "survivor").Expect("holding")
	server.Kill()
	client.Expect("writable: true true")
}

func TestAConfinedHeapGrows(t *testing.T) {
	if !inConfinedChild(t) {
		return
	}
	ctx, conn := bounded(t), dial(t)
	require.True(t, conn.Confined())
	kept, in := newPage(conn)
	require.NoError(t, kept.Seal())
	for size := 1 << 10; size <= heapBytes/8; size *= 2 {
		ones := bytes.Repeat([]byte{1}, size)
		buf := must(conn.NewBuffer(size + mem.PageBytes))
		require.Equal(t, size, *must(count.Call(ctx, buf, must(heap.Clone(buf, &ones)))))
		require.NoError(t, buf.Close())
		require.Equal(t, size, *must(count.Invoke(ctx, conn, &ones)))

		// Memory that cannot be given back must still come out as zeros.
		fresh := must(heap.Slice[byte](conn.Heap(), size))
		require.Equal(t, size, bytes.Count(fresh, []byte{0}))
		require.True(t, *must(isConfined.Call(ctx, kept, in)))
	}
}

func runHeir(ctx context.Context, _ []string) error {
	if err := seal.Confine(ctx); !errors.Is(err, rpcool.ErrUnsupported) {
		return fmt.Errorf("got %v, want ErrUnsupported", err)
	}
	conn := must(rpcool.Dial(ctx, channel))
	buf, in := newPage(conn)
	for range 100 {
		if *must(isConfined.Call(ctx, buf, in)) || conn.Confined() || !store(mem.Addr(in), 1) {
			return errors.New("the connection is confined, or its seal stayed")
		}
	}
	fmt.Println("done")
	return conn.Close()
}

func TestAChildOfAConfinedProcess(t *testing.T) {
	if !inConfinedChild(t) {
		return
	}
	buf, in := newPage(dial(t))
	spawn(t, "heir").Expect("done").Stop()
	require.True(t, *must(isConfined.Call(bounded(t), buf, in)))
}

// runOrphan goes on once its input has ended, by when the daemon has.
func runOrphan(ctx context.Context, _ []string) error {
	conn := dialConfined(ctx)
	buf, in := newPage(conn)
	must(isConfined.Call(ctx, buf, in))
	fmt.Println("connected")
	<-ctx.Done()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	if err := failure(isConfined.Call(ctx, buf, in)); !errors.Is(err, rpcool.ErrNoDaemon) {
		return fmt.Errorf("got %v, want ErrNoDaemon", err)
	}
	if store(mem.Addr(in), 1) {
		return errors.New("the seal was released")
	}
	return errors.Join(failure(watchIsolated.Invoke(ctx, conn, &message{Text: make([]byte, 1<<20)})), conn.Close())
}

func TestAfterTheDaemonEnds(t *testing.T) {
	requireMappingQueries(t)
	for name, end := range map[string]func(*proctest.Process){"stopped": (*proctest.Process).Stop, "killed": (*proctest.Process).Kill} {
		t.Run(name, func(t *testing.T) {
			daemon, _ := start(t)
			client := spawn(t, "orphan").Expect("connected")
			end(daemon)
			client.Stop()
		})
	}
}

func TestConfinementNeedsNoPrivilege(t *testing.T) {
	short.Skip(t, "permissions")
	requireMappingQueries(t)
	if os.Getuid() != 0 {
		t.Skip("the other tests are running without privilege")
	}
	const nobody = 65534
	for _, test := range []string{"TestAConfinedHeapGrows", "TestAConfinedClientCannotAnswerForTheDaemon"} {
		cmd := proctest.Tests(test)
		cmd.Dir, cmd.Env = "/", append(cmd.Env, "TMPDIR=/tmp")
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
		proctest.RequirePassOf(t, cmd, test)
	}
}
