package rpcool_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/paging"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/internal/twohosts"
	"example.com/rpcool/rpcool"
)

// access names some words: Count of them, from First, Step apart.
type access struct {
	Words              []int64
	First, Count, Step int
	Add                int64
	List               *node
}

// apply adds to the words, and returns their sum with the list's.
func (a *access) apply() (total int64) {
	for i := range a.Count {
		word := &a.Words[a.First+i*a.Step]
		if a.Add != 0 {
			*word += a.Add
		}
		total += *word
	}
	for n := a.List; n != nil; n = n.Next {
		total += n.Value
	}
	return total
}

var (
	touch     = rpcool.NewMethod[access, int64]("Touch")
	touchCopy = rpcool.NewMethod[access, int64]("TouchCopy") // Isolated
	save      = rpcool.NewMethod[access, int64]("Save")      // gives the words to a system call
	stall     = rpcool.NewMethod[access, int64]("Stall")     // copies them after SIGUSR1, while the collector runs
)

func runPageServer(ctx context.Context, args []string) error {
	opts := []rpcool.ListenOption{rpcool.WithHeapSize(128 << 20)}
	if len(args) == 0 {
		opts = append(opts, rpcool.WithPaging())
	}
	srv, err := rpcool.Listen(ctx, channel, opts...)
	if err != nil {
		return err
	}
	apply := func(_ *rpcool.Call, a *access) (*int64, error) { return new(a.apply()), nil }
	touch.Handle(srv, apply, rpcool.Trusted)
	touchCopy.Handle(srv, apply)
	save.Handle(srv, func(_ *rpcool.Call, a *access) (*int64, error) {
		f := must(os.CreateTemp("", "words"))
		n, err := f.Write(unsafe.Slice((*byte)(unsafe.Pointer(&a.Words[0])), 8*len(a.Words)))
		return new(int64(n)), errors.Join(err, f.Close(), os.Remove(f.Name()))
	}, rpcool.Trusted)
	proceed := make(chan os.Signal, 1)
	signal.Notify(proceed, syscall.SIGUSR1)
	stall.Handle(srv, func(_ *rpcool.Call, a *access) (*int64, error) {
		words := make([]int64, len(a.Words))
		fmt.Println("stalling")
		<-proceed
		time.AfterFunc(50*time.Millisecond, runtime.GC)
		defer fmt.Println("unwound")
		copy(words, a.Words) // which cannot be preempted
		fmt.Println("copied", words[0])
		return nil, nil
	}, rpcool.Trusted)
	fmt.Println("ready")
	return srv.Serve(ctx)
}

// pagedPair is a connection between two hosts whose daemons are processes, "near" and "far".
type pagedPair struct {
	*rpcool.Conn
	t      *testing.T
	server *process
	hosts  map[string]*process
	start  func(label string)
	words  []int64 // in the connection's heap; each is its index at first
}

func startPaged(t *testing.T, words int, flags ...string) *pagedPair {
	proctest.Need(t, paging.Available())
	cfg := startTwoHosts(t, false).Server
	dir := filepath.Dir(filepath.Dir(cfg.Data))
	p := &pagedPair{t: t, hosts: map[string]*process{}}
	p.start = func(label string) {
		cfg.Data, cfg.Socket = filepath.Join(dir, label, "data"), twohosts.Socket(dir, label)
		p.hosts[label] = startHost(t, cfg)
	}
	p.start("far")
	p.start("near")
	t.Setenv("RPCOOL_SOCKET", twohosts.Socket(dir, "near"))
	t.Setenv(serverSocketVariable, twohosts.Socket(dir, "far"))
	p.server = spawn(t, "pageserver", flags...)
	p.server.expect("ready")
	p.Conn = dial(t)
	p.words = must(heap.Slice[int64](p.Heap(), words))
	for i := range p.words {
		p.words[i] = int64(i)
	}
	require.EqualValues(t, 7, p.must(touch, access{First: 7, Count: 1}))
	require.Equal(t, len(flags) == 0, p.Paging())
	return p
}

func (p *pagedPair) call(m *rpcool.Method[access, int64], a access) (int64, error) {
	buf := must(p.NewBuffer(4 << 10))
	defer func() { assert.NoError(p.t, buf.Close()) }()
	in := must(heap.New[access](buf))
	if *in = a; a.Words == nil {
		in.Words = p.words
	}
	out, err := m.Call(bounded(p.t), buf, in)
	if out == nil {
		return 0, err
	}
	return *out, err
}

func (p *pagedPair) must(m *rpcool.Method[access, int64], a access) int64 { return must(p.call(m, a)) }

func (p *pagedPair) serverSharedKiB() (kib int) {
	_, rest, _ := strings.Cut(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/status", p.server.pid())))), "RssShmem:")
	must(fmt.Sscan(rest, &kib))
	return kib
}

func TestOnlyThePagesThatAreTouchedMove(t *testing.T) {
	short.Skip(t, "shared memory")
	const words = 4 << 20
	p := startPaged(t, words)
	require.EqualValues(t, 3*words/2, p.must(touch, access{Count: 4, Step: words / 4}))
	require.Less(t, p.serverSharedKiB(), 1024)
	require.EqualValues(t, 8*words, p.must(save, access{}))
	require.Greater(t, p.serverSharedKiB(), 8*words/1024)
	require.EqualValues(t, words*(words-1)/2, p.must(touchCopy, access{Count: words, Step: 1}))
}

func TestByDefaultAnArgumentIsSentWhole(t *testing.T) {
	short.Skip(t, "shared memory")
	p := startPaged(t, 1<<20, "unpaged")
	require.Greater(t, p.serverSharedKiB(), 8<<10)
}

// Each goroutine has its own words, and all have some on every page.
func TestPagedMemoryMatchesAModel(t *testing.T) {
	const words, goroutines = 1 << 17, 4
	p := startPaged(t, words)
	model := slices.Clone(p.words)
	var wg sync.WaitGroup
	for seed := range goroutines {
		wg.Go(func() {
			random := rand.New(rand.NewPCG(uint64(seed), 0))
			for step := range short.Pick(300, 75) {
				a := access{First: random.IntN(words>>random.IntN(8)/goroutines)*goroutines + seed, Step: goroutines << random.IntN(10), Add: random.Int64N(3)}
				a.Count = min(1+random.IntN(300), 1+(words-1-a.First)/a.Step)
				a.Words = model
				want := a.apply()
				var got int64
				var err error
				if a.Words = p.words; random.IntN(2) == 0 {
					got = a.apply()
				} else {
					got, err = p.call(touch, a)
				}
				if !assert.NoError(t, err) || !assert.Equal(t, want, got, "seed %d, step %d", seed, step) {
					return
				}
			}
		})
	}
	wg.Wait()
	require.True(t, slices.Equal(model, p.words))
	require.True(t, p.Paging())
}

func TestTwoEndsThatKeepWritingOnePageBothGetOn(t *testing.T) {
	p := startPaged(t, 1<<16)
	done := make(chan struct{})
	writes := background(func() error {
		for {
			select {
			case <-done:
				return nil
			default:
				p.words[1]++
			}
		}
	})
	for range 20 {
		p.must(touch, access{Count: 100_000, Add: 1})
	}
	close(done)
	require.NoError(t, writes())
	require.EqualValues(t, 2_000_000, p.words[0])
}

func TestPagedObjectsMayPointIntoBuffers(t *testing.T) {
	short.Skip(t, "shared memory")
	p := startPaged(t, 1<<16)
	first, last := must(heap.Clone(p.Heap(), &node{Value: 1})), must(heap.Clone(newBuffer(t, p.Conn), &node{Value: 10}))
	require.EqualValues(t, 1, p.must(touch, access{List: first}))
	first.Next = last
	require.EqualValues(t, 11, p.must(touch, access{List: first}))
	last.Value = 20
	require.EqualValues(t, 21, p.must(touchCopy, access{List: first}))
}

func TestFreedPagesAreZerosAtBothEnds(t *testing.T) {
	short.Skip(t, "shared memory")
	p := startPaged(t, 1<<16)
	for range 2 {
		block := must(heap.New[[4 << 20]int64](p.Heap()))
		require.EqualValues(t, 8, p.must(touch, access{Words: block[:], Count: 8, Step: 1 << 19, Add: 1}))
		require.NoError(t, heap.Free(p.Heap(), block))
	}
}

func TestAClientKeepsItsPagesWhenItsServerDies(t *testing.T) {
	p := startPaged(t, 1<<16)
	p.must(touch, access{Count: 1 << 16, Step: 1, Add: 5})
	p.server.kill()
	for i := range p.words {
		p.words[i]++
	}
	require.EqualValues(t, 6, p.words[0])
	require.EqualValues(t, 1<<16+5, p.words[1<<16-1])
	require.ErrorIs(t, failure(p.call(touch, access{})), rpcool.ErrPeerGone)
}

func TestAPagedConnectionOutlastsEitherDaemon(t *testing.T) {
	p := startPaged(t, 1<<16)
	all := access{Count: 1 << 16, Step: 1, Add: 1}
	exchange := func() {
		p.words[9] += 100
		want := (&access{Words: p.words, Count: 1 << 16, Step: 1}).apply() + 1<<16
		require.Equal(t, want, p.must(touch, all))
		require.Equal(t, want, (&access{Words: p.words, Count: 1 << 16, Step: 1}).apply())
	}
	for _, label := range []string{"near", "far"} {
		exchange()
		p.hosts[label].kill()
		exchange()
		require.False(t, p.Paging())
		p.start(label)
		for deadline := time.Now().Add(patience); !p.Paging(); time.Sleep(100 * time.Millisecond) {
			require.True(t, time.Now().Before(deadline))
			exchange()
		}
	}
	exchange()
}

func TestNoThreadStaysInAFault(t *testing.T) {
	if !proctest.Apart(t) {
		return
	}
	for name, end := range map[string]func(*pagedPair){
		"its own daemon dies": func(p *pagedPair) {
			p.hosts["far"].Pause()
			p.server.Signal(syscall.SIGUSR1)
			time.Sleep(300 * time.Millisecond) // for the collector to be waiting
			p.hosts["far"].kill()
		},
		"the other is silent": func(p *pagedPair) {
			p.hosts["near"].Pause()
			p.t.Cleanup(p.hosts["near"].Resume)
			p.server.Signal(syscall.SIGUSR1)
		},
	} {
		t.Run(name, func(t *testing.T) {
			p := startPaged(t, 1<<20)
			call := background(func() error { return failure(p.call(stall, access{})) })
			p.server.expect("stalling")
			end(p)
			p.server.expect("unwound") // it saw no zeros
			require.ErrorIs(t, call(), rpcool.ErrPeerGone)
		})
	}
}

func TestAWriteWaitsOnlySoLongForASilentHost(t *testing.T) {
	if !proctest.Apart(t) {
		return
	}
	p := startPaged(t, 1<<16)
	p.hosts["far"].Pause()
	p.words[7] = 70
	p.hosts["far"].Resume()
	require.EqualValues(t, 70, p.must(touch, access{First: 7, Count: 1}))
}

func TestCloseDoesNotWaitForPagingToBegin(t *testing.T) {
	p := startPaged(t, 1<<16)
	conn := dial(t)
	buf, in := must(conn.NewBuffer(4<<10)), must(heap.New[access](conn.Heap()))
	in.Words = must(heap.Slice[int64](conn.Heap(), 1<<16))
	p.hosts["near"].Pause()
	t.Cleanup(p.hosts["near"].Resume)
	ctx := within(t, paging.Patience)
	call := background(func() error { return failure(touch.Call(ctx, buf, in)) })
	time.Sleep(300 * time.Millisecond) // for the call to be waiting for its daemon
	require.NoError(t, conn.Close())
	require.ErrorIs(t, call(), rpcool.ErrClosed)
}

// This process is the client's daemon too, and so cannot have its pages moved.
func TestWherePagingIsDeniedArgumentsAreSentWithinABudget(t *testing.T) {
	short.Skip(t, "sizes")
	startTwoHosts(t, false)
	server := startServer(t, "-trusted", "-heap=4194304")
	conn := dial(t)
	in := must(heap.Clone(conn.Heap(), &node{Value: 1, Name: string(bytes.Repeat([]byte{'x'}, 3500<<10))}))
	var held []rpcool.Pending[node]
	for range 3 {
		held = append(held, must(hold.Start(bounded(t), newBuffer(t, conn), in)))
		server.expect("holding")
	}
	require.False(t, conn.Paging())
	err := failure(sum.Call(bounded(t), newBuffer(t, conn), in))
	require.ErrorIs(t, err, rpcool.ErrLimit)
	require.ErrorContains(t, err, "WithHeapSize")
	must(release.Invoke(bounded(t), conn, nil))
	for _, call := range held {
		must(call.Wait())
	}
	require.EqualValues(t, 1, *must(sum.Call(bounded(t), newBuffer(t, conn), in)))
}

func runPagedCaller(ctx context.Context, _ []string) error {
	conn := must(rpcool.Dial(ctx, channel))
	in := must(heap.Clone(conn.Heap(), &access{Words: slices.Repeat([]int64{9}, 1<<18)}))
	return failure(stall.Call(ctx, must(conn.NewBuffer(4<<10)), in))
}

func TestAHandlerKeepsThePagesOfAClientThatHasGone(t *testing.T) {
	p := startPaged(t, 1<<18)
	finish := func(want string) {
		time.Sleep(100 * time.Millisecond) // for a pager to end that should not
		p.server.Signal(syscall.SIGUSR1)
		p.server.expect(want)
		p.server.expect("unwound")
	}
	client := spawn(t, "pagedcaller")
	p.server.expect("stalling")
	client.kill()
	finish("copied 9")

	p.words[0] = 5
	buf := newBuffer(t, p.Conn)
	in := must(heap.New[access](buf))
	in.Words = p.words
	must(stall.Start(bounded(t), buf, in))
	p.server.expect("stalling")
	require.NoError(t, p.Close())
	finish("copied 5")
	for _, label := range []string{"near", "far"} {
		require.Eventually(t, func() bool {
			return !strings.Contains(fmt.Sprint(proctest.Descriptors(p.hosts[label].pid())), "rpcool-pager")
		}, patience, 10*time.Millisecond, label)
	}
}
