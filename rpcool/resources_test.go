package rpcool_test

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	clientv3 "go.etcd.io/etcd/client/v3"

	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/rpcooltest"
)

// holdings is what a process has that a connection could leak.
type holdings struct{ Descriptors, SharedMappings int }

func holdingsOf(pid int) holdings {
	// How many segments of its log etcd has open depends on when it last took a snapshot.
	fds := proctest.Descriptors(pid)
	maps.DeleteFunc(fds, func(_, target string) bool { return strings.HasSuffix(target, ".wal") })
	return holdings{
		Descriptors:    len(fds),
		SharedMappings: strings.Count(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/maps", pid)))), "memfd:"),
	}
}

// statOf returns a numeric field of /proc/PID/stat, counted as in proc(5).
func statOf(pid, field int) int {
	stat := string(must(os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))))
	return must(strconv.Atoi(strings.Fields(stat[strings.LastIndex(stat, ")")+1:])[field-3]))
}

func residentBytes(pid int) int { return statOf(pid, 24) * os.Getpagesize() }

func processorTime(pid int) time.Duration {
	return time.Duration(statOf(pid, 14)+statOf(pid, 15)) * 10 * time.Millisecond
}

// runCaller opens args[0] connections and calls once on each.
func runCaller(ctx context.Context, args []string) error {
	fmt.Println("dialling")
	for range must(strconv.Atoi(args[0])) {
		must(sum.Invoke(ctx, must(rpcool.Dial(ctx, channel)), list(3)))
	}
	fmt.Println("idle")
	<-ctx.Done()
	return nil
}

// Each client is killed part-way through a run of dials. The window holds 80
// heaps of this size, so leaked addresses soon make a dial fail.
func TestConnectAndKillLeaksNothing(t *testing.T) {
	short.Skip(t, "processes")
	const dials = 20
	clients := 150
	if testing.Short() || underRaceDetector() {
		clients = 6
	}
	d, data := startDaemon(t)
	server := startServer(t, fmt.Sprint("-heap=", 256<<30))
	etcd := must(clientv3.New(clientv3.Config{Endpoints: []string{"unix://" + findFile(t, data, "etcd.sock")}}))
	closeAtEnd(t, etcd)
	state := func() []any {
		keys := must(etcd.Get(t.Context(), "", clientv3.WithFromKey(), clientv3.WithCountOnly()))
		return []any{holdingsOf(d.pid()), holdingsOf(server.pid()), keys.Count}
	}
	before := state()

	var resident int
	var run time.Duration
	rng := rand.New(rand.NewPCG(3, 3))
	for i := range clients {
		client := spawn(t, "caller", strconv.Itoa(dials))
		client.expect("dialling")
		if began := time.Now(); i%2 == 0 {
			client.expect("idle")
			run = time.Since(began)
		} else {
			time.Sleep(time.Duration(rng.Int64N(int64(run))))
		}
		client.kill()
		if i == clients/3 {
			resident = residentBytes(server.pid())
		}
	}
	require.EventuallyWithT(t, func(c *assert.CollectT) { assert.Equal(c, before, state()) }, patience, 20*time.Millisecond)
	require.Less(t, residentBytes(server.pid()), resident+32<<20)
	requireServing(t, dial(t))
}

func findFile(t *testing.T, dir, name string) string {
	found := append(must(filepath.Glob(filepath.Join(dir, name))), must(filepath.Glob(filepath.Join(dir, "*", name)))...)
	require.Len(t, found, 1)
	return found[0]
}

func TestIdleConnectionsBurnNothing(t *testing.T) {
	short.Skip(t, "idle processes")
	if !proctest.Apart(t) {
		return
	}
	rpcooltest.Start(t)
	server := startServer(t)
	client := spawn(t, "caller", "200")
	client.expect("dialling")
	client.expect("idle")
	time.Sleep(200 * time.Millisecond) // for the pollers to park

	used := func() time.Duration { return processorTime(server.pid()) + processorTime(client.pid()) }
	before := used()
	time.Sleep(2 * time.Second)
	require.Less(t, used()-before, 200*time.Millisecond, "something spins or polls") // bench/ has the exact figure
}

// The rate of such a crowd, beside a Unix socket's, is in bench/.
func TestMoreBusyClientsThanCores(t *testing.T) {
	short.Skip(t, "processes")
	rpcooltest.Start(t)
	startServer(t, "-trusted")
	ctx := bounded(t)
	var wg sync.WaitGroup
	for range 8 * runtime.NumCPU() {
		buf := newBuffer(t, dial(t))
		wg.Go(func() {
			for range short.Pick(2000, 400) {
				if !assert.NoError(t, failure(noop.Call(ctx, buf, nil))) {
					return
				}
			}
		})
	}
	wg.Wait()
}

func underRaceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}
