//go:build system

package keys

import (
	"math/rand/v2"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/lab"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/proctest"
)

const (
	ownKeys = maxKeys - 1
)

// TestSystemKeys boots a guest. The tests below run in it.
func TestSystemKeys(t *testing.T) {
	guest := lab.Machine{}.Boot(t, "-test.v", "-test.run=^Test(Enable$|Guest)")
	guest.Await("--- PASS: TestGuestFence")
	guest.Wait()
}

func guestHeaps(t *testing.T, n int) []*Heap {
	t.Helper()
	lab.GuestOnly(t)
	return addHeaps(t, n)
}

// fresh reports whether this process is new for the test, and so has not
// called Enable. If not, it runs the test in one that is.
func fresh(t *testing.T) bool {
	t.Helper()
	lab.GuestOnly(t)
	if _, ok := proctest.Rerunning(); ok {
		return true
	}
	child := proctest.Rerun(t, "")
	child.Env = append(child.Env, "GOMAXPROCS=4")
	proctest.RequirePass(t, child)
	return false
}

func hasKey(h *Heap) bool { return key(h.state.Load()) != 0 }

func TestGuestFence(t *testing.T) {
	heaps := guestHeaps(t, 3)
	enter(t, heaps[1]).Leave() // heap 2 stays shut
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	before := readRights()

	outer := enter(t, heaps[0])
	assert.True(t, outer.Whole())
	assert.Equal(t, []int{0}, usable(heaps))
	for i, h := range heaps {
		inner := enter(t, h)
		assert.Equal(t, []int{i}, usable(heaps))
		inner.Leave()
		assert.Equal(t, []int{0}, usable(heaps))
	}
	outer.Leave()
	require.Len(t, usable(heaps), len(heaps))
	require.Equal(t, before, readRights())

	require.Zero(t, testing.AllocsPerRun(100, func() {
		f, _ := heaps[0].Enter() // a warm Enter cannot fail
		f.Leave()
	}))
}

func TestGuestRightsSurvive(t *testing.T) {
	heaps := guestHeaps(t, 2)
	defer enter(t, heaps[0]).Leave()
	for name, disturb := range map[string]func(){
		"collection": runtime.GC,
		"sleep":      func() { time.Sleep(time.Millisecond) },
		"recover":    func() { usable(heaps) },
		"preemption": func() {
			var collected atomic.Bool
			go func() { runtime.GC(); collected.Store(true) }()
			for !collected.Load() {
				load(mem.At[uint32](heaps[0].pages.Base))
			}
		},
	} {
		disturb()
		require.Equal(t, []int{0}, usable(heaps), name)
	}
}

func TestGuestGoroutinesOfAFence(t *testing.T) {
	heaps := guestHeaps(t, 3)
	defer enter(t, heaps[0]).Leave()
	var held, done sync.WaitGroup
	const goroutines = 40 // each holds a thread, so most threads are new
	held.Add(goroutines)
	for range goroutines {
		done.Go(func() {
			runtime.LockOSThread()
			assert.Len(t, usable(heaps), len(heaps))
			held.Done()
			held.Wait()
		})
		runtime.Gosched() // makes the fenced thread ask for another
	}
	done.Wait()
}

func TestGuestEviction(t *testing.T) {
	heaps := guestHeaps(t, ownKeys+1)
	for _, h := range heaps[:ownKeys] {
		enter(t, h).Leave()
	}
	enter(t, heaps[0]).Leave()
	defer enter(t, heaps[1]).Leave()
	defer enter(t, heaps[ownKeys]).Leave()
	for i, h := range heaps {
		require.Equal(t, i != 2, hasKey(h), "heap %d", i)
	}
	require.Equal(t, []int{ownKeys}, usable(heaps))
}

func TestGuestPastTheKeys(t *testing.T) {
	heaps := guestHeaps(t, ownKeys+2)
	release := make(chan struct{})
	var held, done sync.WaitGroup
	held.Add(ownKeys)
	for i, h := range heaps[:ownKeys] {
		done.Go(func() {
			f, err := h.Enter()
			held.Done()
			if !assert.NoError(t, err) {
				return
			}
			defer f.Leave()
			<-release
			assert.True(t, f.Whole())
			assert.Equal(t, []int{i}, usable(heaps))
		})
	}
	held.Wait()
	late := heaps[ownKeys]
	first := enter(t, late)
	assert.False(t, first.Whole())
	assert.Equal(t, []int{ownKeys, ownKeys + 1}, usable(heaps))
	close(release)
	done.Wait()

	// There are keys to take now, but a new tag would deny the first fence its own heap.
	enter(t, late).Leave()
	assert.Contains(t, usable(heaps), ownKeys)
	first.Leave()

	again := enter(t, late)
	defer again.Leave()
	require.True(t, again.Whole())
	require.Equal(t, []int{ownKeys}, usable(heaps))
}

func TestGuestManyHeaps(t *testing.T) {
	heaps := guestHeaps(t, 40)
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(4))
	for _, workers := range []int{ownKeys, 32} {
		var whole, partial atomic.Int64
		var done sync.WaitGroup
		misses := cache.clock.Load()
		for seed := range uint64(workers) {
			done.Go(func() {
				random := rand.New(rand.NewPCG(seed, 0))
				for range 60 {
					own, other := random.IntN(len(heaps)), random.IntN(len(heaps))
					f, err := heaps[own].Enter()
					if !assert.NoError(t, err) {
						return
					}
					runtime.Gosched()
					assert.False(t, faults(heaps[own].pages.Base, write))
					if f.Whole() {
						whole.Add(1)
						assert.Equal(t, own != other, faults(heaps[other].pages.Base, read))
					} else {
						partial.Add(1)
					}
					f.Leave()
					assert.Len(t, usable(heaps), len(heaps))
				}
			})
		}
		done.Wait()
		misses = cache.clock.Load() - misses
		t.Logf("%d workers: %d whole fences, %d others, %d misses", workers, whole.Load(), partial.Load(), misses)
		require.Greater(t, misses, uint64(len(heaps)))
		if workers <= ownKeys {
			require.Zero(t, partial.Load())
		}
	}
}

func TestGuestRemove(t *testing.T) {
	heaps := guestHeaps(t, 2)
	f := enter(t, heaps[0])
	assert.Panics(t, heaps[0].Remove)
	f.Leave()
	heaps[0].Remove()
	_, err := heaps[0].Enter()
	require.ErrorIs(t, err, errs.Closed)
	require.Len(t, usable(heaps), 2)

	defer enter(t, heaps[1]).Leave() // with the key that heap 0 had
	require.Equal(t, []int{1}, usable(heaps))
}

func TestGuestRetaggingFails(t *testing.T) {
	heaps := guestHeaps(t, ownKeys+1)
	_, err := Add(mem.Range{Base: heaps[0].pages.Base + 1, Size: mem.PageBytes})
	require.ErrorIs(t, err, unix.EINVAL)

	// With a hole in the heap, only the first page takes a new key.
	hole := mem.Pointer(heaps[0].pages.Base + mem.PageBytes)
	require.NoError(t, unix.MunmapPtr(hole, mem.PageBytes))
	_, failure := heaps[0].Enter()
	_, err = unix.MmapPtr(-1, 0, hole, mem.PageBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_ANONYMOUS|unix.MAP_FIXED_NOREPLACE)
	require.NoError(t, err)
	require.ErrorIs(t, failure, unix.ENOMEM)

	for _, h := range heaps[1:] {
		f := enter(t, h)
		assert.True(t, faults(heaps[0].pages.Base, read))
		f.Leave()
	}
	defer enter(t, heaps[0]).Leave()
	require.Equal(t, []int{0}, usable(heaps))
}

func TestGuestOlderThreads(t *testing.T) {
	if !fresh(t) {
		return
	}
	signal.Notify(make(chan os.Signal, 1), unix.SIGUSR1) // starts a thread that blocks most signals
	var pipe [2]int
	require.NoError(t, unix.Pipe(pipe[:]))
	var heaps atomic.Pointer[[]*Heap]
	wake := make(chan struct{})
	waits := []func(){
		func() { <-wake },
		func() {
			_, err := unix.Read(pipe[0], make([]byte, 1))
			assert.NoError(t, err)
		},
		func() {
			for heaps.Load() == nil {
			}
		},
	}
	var done sync.WaitGroup
	start := func(wait func()) {
		locked := make(chan struct{})
		done.Go(func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			close(locked)
			wait()
			if all := heaps.Load(); all != nil {
				assert.Len(t, usable(*all), len(*all))
			}
		})
		<-locked
	}
	for _, wait := range waits {
		start(wait)
	}
	idle := make(chan struct{})
	for range 8 {
		start(func() { <-idle })
	}
	close(idle)
	done.Go(func() { // threads come and go during Enable
		for heaps.Load() == nil {
			go runtime.LockOSThread()
			time.Sleep(20 * time.Millisecond)
		}
	})

	all := addHeaps(t, ownKeys+1)
	for _, h := range all {
		enter(t, h).Leave()
	}
	heaps.Store(&all)
	for range 20 { // takes up the idle threads, and makes more
		start(func() { <-wake })
	}
	close(wake)
	require.NoError(t, unix.Close(pipe[1]))
	done.Wait()
}

// takeKeys allocates every free key.
func takeKeys() []key {
	var keys []key
	for {
		k, _, errno := unix.RawSyscall(unix.SYS_PKEY_ALLOC, 0, disableAccess, 0)
		if errno != 0 {
			return keys
		}
		keys = append(keys, key(k))
	}
}

func TestGuestTooFewKeys(t *testing.T) {
	if !fresh(t) {
		return
	}
	free(takeKeys()[:minKeys-1])
	require.ErrorIs(t, Enable(), errs.Unsupported)
	require.Len(t, takeKeys(), minKeys-1)
}

func TestGuestFewestKeys(t *testing.T) {
	if !fresh(t) {
		return
	}
	runtime.LockOSThread()
	others := takeKeys()
	free(others[:minKeys])
	heaps := addHeaps(t, 3)
	for i, h := range slices.Backward(heaps) {
		f := enter(t, h)
		assert.Equal(t, []int{i}, usable(heaps))
		f.Leave()
	}
	for _, k := range others[minKeys:] {
		require.NotZero(t, readRights()&k.bits(), "key %d is not ours to open", k)
	}
}

func TestGuestSignalTaken(t *testing.T) {
	if !fresh(t) {
		return
	}
	theirs := action{flags: saOnstack}
	theirs.handler, _ = handlerCode()
	require.NoError(t, sigaction(&theirs, nil))
	require.ErrorContains(t, Enable(), "its own handler")
	var now action
	require.NoError(t, sigaction(nil, &now))
	require.Equal(t, theirs, now)
}

func TestGuestSignalBlocked(t *testing.T) {
	if !fresh(t) {
		return
	}
	runtime.LockOSThread()
	set := unix.Sigset_t{Val: [16]uint64{1 << (openSignal - 1)}}
	require.NoError(t, unix.PthreadSigmask(unix.SIG_BLOCK, &set, nil))
	result := make(chan error)
	go func() { result <- Enable() }()
	err := <-result
	require.ErrorIs(t, err, errs.Unsupported)
	require.ErrorContains(t, err, "did not answer")
	require.Len(t, takeKeys(), maxKeys+1)

	var now action
	require.NoError(t, sigaction(nil, &now))
	require.Zero(t, now.handler)
	require.NoError(t, unix.PthreadSigmask(unix.SIG_UNBLOCK, &set, nil)) // a pending signal would be fatal
}
