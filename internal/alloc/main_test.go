package alloc

import (
	"fmt"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/window"
)

const (
	kib  = 1 << 10
	mib  = 1 << 20
	page = mem.PageBytes

	heapBase = window.Base + 1<<30
)

func TestMain(m *testing.M) {
	proctest.Main(proctest.Roles{"victim": runVictim})
	m.Run()
}

// testHeap has inaccessible addresses on both sides, so leaving it is a crash.
type testHeap struct {
	mem.Range
	file *os.File
}

func newHeap(tb testing.TB, size uintptr) testHeap {
	f, err := window.NewFile("heap", size)
	require.NoError(tb, err)
	m, err := window.Map(f, mem.Range{Base: heapBase, Size: size})
	require.NoError(tb, err)
	tb.Cleanup(func() {
		require.NoError(tb, m.Close())
		require.NoError(tb, f.Close())
	})
	return testHeap{m.Range, f}
}

func (h testHeap) lane(id uint32) *Lane { return NewLane(h.Range, id) }
func (h testHeap) data() mem.Range      { return h.lane(1).table.data }

func (h testHeap) residentBytes(tb testing.TB) int {
	var st unix.Stat_t
	require.NoError(tb, unix.Fstat(int(h.file.Fd()), &st))
	return int(st.Blocks * 512)
}

// check verifies the table of a heap at rest, and returns each owner's pages.
func (h testHeap) check(tb testing.TB) map[uint32]uintptr {
	t := h.lane(1).table
	require.NoError(tb, window.Commit(mem.Range{Base: h.Base, Size: t.data.Base - h.Base}))
	backed := func(p uintptr) bool {
		off := int64(t.addr(p) - h.Base)
		at, err := unix.Seek(int(h.file.Fd()), off, unix.SEEK_DATA)
		return err == nil && at == off
	}
	held := map[uint32]uintptr{}
	for p := uintptr(0); p < t.pages; p++ {
		w := t.load(p)
		if w != 0 && p > 0 && t.load(p-1) == 0 {
			tb.Fatalf("page %d follows an untouched page", p)
		}
		if w.isFree() {
			if (w&committed != 0) != backed(p) {
				tb.Fatalf("free page %d has the wrong committed bit: %#x", p, w)
			}
			continue
		}
		require.True(tb, w.published(), "page %d: %#x", p, w)
		for i := range w.count() {
			if !backed(p+i) || i > 0 && t.load(p+i)&^committed != makeWord(w.owner(), tail, i) {
				tb.Fatalf("page %d of the run at %d is unbacked or wrong: %#x", i, p, t.load(p+i))
			}
		}
		held[w.owner()] += w.count()
		p += w.count() - 1
	}
	return held
}

func mustAlloc(tb testing.TB, l *Lane, size uintptr) uintptr {
	addr, err := l.Alloc(size)
	require.NoError(tb, err)
	return addr
}

func mustSpan(tb testing.TB, l *Lane, size uintptr) mem.Range {
	r, err := l.Span(size)
	require.NoError(tb, err)
	return r
}

// churn allocates and frees at random. It fills each allocation with a mark,
// and so notices when two overlap or one is discarded.
type churn struct {
	lane *Lane
	rand *rand.Rand
	live []marked
}

type marked struct {
	mem.Range
	mark uint64
	span bool
}

func newChurn(l *Lane, seed uint64) *churn {
	return &churn{lane: l, rand: rand.New(rand.NewPCG(seed, 0))}
}

func (c *churn) steps(n int) error {
	for range n {
		step := c.grow
		if c.rand.IntN(100) < len(c.live) {
			step = c.shrink
		}
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (c *churn) grow() (err error) {
	m := marked{mark: c.rand.Uint64(), span: c.rand.IntN(4) == 0}
	m.Size = 8 + 8*uintptr(c.rand.IntN(1<<c.rand.IntN(16)))
	if m.span {
		m.Range, err = c.lane.Span(m.Size)
	} else {
		m.Base, err = c.lane.Alloc(m.Size)
	}
	if err != nil {
		return err
	}
	for addr := range m.places {
		*mem.At[uint64](addr) = m.mark
	}
	c.live = append(c.live, m)
	return nil
}

func (m marked) places(yield func(uintptr) bool) {
	for addr := m.Base; addr < m.End(); addr += page {
		if !yield(addr) {
			return
		}
	}
	yield(m.End() - 8)
}

func (c *churn) shrink() error {
	i, last := c.rand.IntN(len(c.live)), len(c.live)-1
	m := c.live[i]
	c.live[i], c.live = c.live[last], c.live[:last]
	for addr := range m.places {
		if *mem.At[uint64](addr) != m.mark {
			return fmt.Errorf("%v was overwritten at %#x", m.Range, addr)
		}
	}
	if c.lane.Owns(m.Base, m.Size) == m.span {
		return fmt.Errorf("wrong answer from Owns for %+v", m)
	}
	if m.span {
		return c.lane.FreeSpan(m.Base)
	}
	return c.lane.Free(m.Base)
}

func (c *churn) drain() error {
	for len(c.live) > 0 {
		if err := c.shrink(); err != nil {
			return err
		}
	}
	return nil
}
