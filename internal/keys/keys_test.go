package keys

import (
	"runtime/debug"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
)

const heapBytes = 2 * mem.PageBytes

// mapped returns fresh shared pages, which last until the test ends.
func mapped(t *testing.T) mem.Range {
	t.Helper()
	b, err := unix.Mmap(-1, 0, heapBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_ANONYMOUS)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, unix.Munmap(b)) })
	return mem.Range{Base: mem.Addr(&b[0]), Size: heapBytes}
}

func addHeaps(t *testing.T, n int) []*Heap {
	t.Helper()
	require.NoError(t, Enable())
	heaps := make([]*Heap, n)
	for i := range heaps {
		h, err := Add(mapped(t))
		require.NoError(t, err)
		t.Cleanup(h.Remove)
		heaps[i] = h
	}
	return heaps
}

func enter(t *testing.T, h *Heap) Fence {
	t.Helper()
	f, err := h.Enter()
	require.NoError(t, err)
	return f
}

// faults reports whether access faults at addr. Any other panic goes on.
func faults(addr uintptr, access func(*uint32)) (faulted bool) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			if fault, ok := p.(interface{ Addr() uintptr }); !ok || fault.Addr() != addr {
				panic(p)
			}
			faulted = true
		}
	}()
	access(mem.At[uint32](addr))
	return false
}

//go:noinline
func load(p *uint32) uint32 { return *p }

func read(p *uint32)  { load(p) }
func write(p *uint32) { *p = 1 }

// usable returns the indexes of the heaps that this thread can read or write.
func usable(heaps []*Heap) []int {
	var indexes []int
	for i, h := range heaps {
		reads, writes := !faults(h.pages.Base, read), !faults(h.pages.End()-4, write)
		if reads || writes {
			indexes = append(indexes, i)
		}
	}
	return indexes
}

func TestEnable(t *testing.T) {
	err := Enable()
	require.Equal(t, err, Enable())
	if err != nil {
		t.Log(err)
		require.ErrorIs(t, err, errs.Unsupported)
		_, err = Add(mapped(t))
		require.ErrorIs(t, err, errs.Unsupported)
		return
	}
	heaps := addHeaps(t, 2)
	defer enter(t, heaps[0]).Leave()
	require.Equal(t, []int{0}, usable(heaps))
}

// It needs no keys, since such a fence must not touch the thread.
func TestAFencePastTheCrowdTakesNoThread(t *testing.T) {
	crowd.Add(maxCrowd)
	defer crowd.Add(-maxCrowd)
	for _, state := range []uint64{oneFence, oneFence + 1} {
		var h Heap
		h.state.Store(state)
		f, err := h.Enter()
		require.NoError(t, err)
		require.Zero(t, f)
		f.Leave()
		require.Equal(t, state, h.state.Load())
		require.EqualValues(t, maxCrowd, crowd.Load())
	}
}

func TestGuestCrowdIsCounted(t *testing.T) {
	if err := Enable(); err != nil {
		t.Skip(err)
	}
	h := addHeaps(t, 1)[0]
	outer := enter(t, h)
	require.Zero(t, crowd.Load())
	inner := enter(t, h)
	require.EqualValues(t, 1, crowd.Load())
	inner.Leave()
	outer.Leave()
	require.Zero(t, crowd.Load())
}
