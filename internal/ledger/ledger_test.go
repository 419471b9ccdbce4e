package ledger

import (
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/window"
)

// A change here needs a new control.Version.
func TestLayout(t *testing.T) {
	var l Ledger
	var e entry
	require.Equal(t, []uintptr{0, 4, 64, 320, 336, 2368, 2496, 2560}, []uintptr{
		unsafe.Offsetof(l.Confined), unsafe.Offsetof(l.Deserted), unsafe.Offsetof(l.grants),
		unsafe.Offsetof(l.methodCount), unsafe.Offsetof(l.methods), unsafe.Offsetof(l.used), unsafe.Offsetof(l.reach), unsafe.Offsetof(l.entries),
	})
	require.Equal(t, []uintptr{0, 8, 12, 16}, []uintptr{
		unsafe.Offsetof(e.word), unsafe.Offsetof(e.holds), unsafe.Offsetof(e.broken), unsafe.Sizeof(e),
	})
	require.EqualValues(t, 143_360, FileBytes)
	require.EqualValues(t, ioctlProcmapQuery>>16&0x3fff, unsafe.Sizeof(procmapQuery{}))
}

var largestHeap = mem.Range{Base: window.End - 256<<30, Size: 256 << 30}

func TestClaimLayout(t *testing.T) {
	require.Equal(t, []Claim{0x4000_0000_0000_0000, 0x8000_0000_0000_0000}, []Claim{Kept, Unchanged})
	for claim, bytes := range map[Claim]mem.Range{
		0x0000_0030_0000_0005: {Base: largestHeap.Base + 3*mem.PageBytes, Size: 40},
		0x0000_0008_0000_0000: largestHeap,
		0x3fff_fff0_0000_0200: {Base: largestHeap.End() - mem.PageBytes, Size: mem.PageBytes},
	} {
		require.Equal(t, claim, NewClaim(largestHeap, bytes))
		require.Equal(t, bytes, claim.Bytes(largestHeap))
	}
}

func TestASpanHoldsAnyPagesOfAHeap(t *testing.T) {
	var s span
	for _, r := range []mem.Range{{}, largestHeap, {Base: 1<<47 - mem.PageBytes, Size: mem.PageBytes}} {
		s.store(r)
		require.Equal(t, r, s.load())
	}
	s.store(mem.Range{Base: window.Base, Size: mem.PageBytes + 8})
	require.Equal(t, mem.Range{Base: window.Base, Size: 2 * mem.PageBytes}, s.load())
}

func FuzzClaimBytes(f *testing.F) {
	for bit := range 64 {
		f.Add(uint64(1) << bit)
		f.Add(^uint64(0) >> bit)
	}
	f.Fuzz(func(t *testing.T, word uint64) {
		c := Claim(word)
		bytes := c.Bytes(largestHeap)
		require.True(t, largestHeap.Base <= bytes.Base && bytes.Base <= bytes.End(), "%v wraps", bytes)
		require.Zero(t, bytes.Base%mem.PageBytes|bytes.Size%8)
		require.Equal(t, c&^(Kept|Unchanged), NewClaim(largestHeap, bytes))
	})
}

// parties is a sender, its warden and its receiver, in one process and with no filter.
type parties struct {
	*Warden
	*Receiver
	heapFile, ledgerFile *os.File
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// newParties starts with the whole heap sealed.
func newParties(t *testing.T) parties {
	maps, err := NewMaps(OpenMaps())
	proctest.Need(t, err)
	const size = 2 * maxGrants * mem.PageBytes
	p := parties{heapFile: must(window.NewSealableFile("heap", size)), ledgerFile: must(window.NewSealableFile("ledger", FileBytes))}
	mapped := must(unix.Mmap(int(p.heapFile.Fd()), 0, size, unix.PROT_READ, unix.MAP_SHARED))
	p.Receiver = NewReceiver(must(Map(p.ledgerFile, true)), maps)
	p.Warden = must(NewWarden(mem.Range{Base: mem.Addr(&mapped[0]), Size: size}, p.heapFile, p.ledgerFile, maps))
	p.Vouch()
	t.Cleanup(func() {
		for _, err := range []error{p.Warden.Close(), p.Ledger.Close(), p.Receiver.Close(), unix.Munmap(mapped), p.heapFile.Close(), p.ledgerFile.Close()} {
			require.NoError(t, err)
		}
	})
	return p
}

func (p parties) pages(first, n uintptr) mem.Range {
	return mem.Range{Base: p.Heap.Base + first*mem.PageBytes, Size: n * mem.PageBytes}
}

func protect(t *testing.T, r mem.Range, prot uintptr) { require.NoError(t, mprotect(r, prot)) }

const readWrite = unix.PROT_READ | unix.PROT_WRITE

func TestAGrantBlocksVerifyUntilItIsRetired(t *testing.T) {
	p := newParties(t)
	granted, first := p.pages(1, 2), p.pages(1, 1)
	require.NoError(t, p.Verify(granted))
	require.True(t, p.Grant(granted))
	require.False(t, p.Grant(p.pages(2, 2)), "it overlaps the first")
	require.NoError(t, p.Verify(p.pages(0, 1)))
	require.NoError(t, p.Verify(p.pages(3, 1)))

	p.Retire()
	require.ErrorIs(t, p.Verify(first), errs.Unsealed, "the mprotect has not begun")

	protect(t, first, readWrite)
	p.Retire()
	protect(t, first, unix.PROT_READ)
	require.ErrorIs(t, p.Verify(first), errs.Unsealed, "the mprotect has not finished")

	protect(t, granted, readWrite)
	p.Retire()
	require.ErrorContains(t, p.Verify(granted), "can still write")
	protect(t, granted, unix.PROT_READ)
	require.NoError(t, p.Verify(granted))
}

func TestTheReceiverWitnessesOnlyAGrantThatHasRun(t *testing.T) {
	p := newParties(t)
	granted := p.pages(1, 2)
	for range 2 { // the second grant takes the first one's place
		require.True(t, p.Grant(granted))
		p.Witness(&p.file)
		require.ErrorIs(t, p.Verify(granted), errs.Unsealed)

		protect(t, granted, readWrite)
		p.Witness(&p.file)
		protect(t, granted, unix.PROT_READ)
		require.NoError(t, p.Verify(granted))
	}
}

// The sender can put a writable mapping over a grant's last page while its mprotect is stalled.
func TestAnotherMappingDoesNotRetireAGrant(t *testing.T) {
	for name, flags := range map[string]int{"anonymous": unix.MAP_ANONYMOUS, "private copy of the heap": 0} {
		t.Run(name, func(t *testing.T) {
			p := newParties(t)
			require.True(t, p.Grant(p.pages(0, 2)))
			must(unix.MmapPtr(int(p.heapFile.Fd()), mem.PageBytes, mem.Pointer(p.pages(1, 1).Base), mem.PageBytes, readWrite, flags|unix.MAP_PRIVATE|unix.MAP_FIXED))
			p.Witness(&p.file)
			p.Retire()
			require.ErrorIs(t, p.Verify(p.pages(0, 1)), errs.Unsealed)
		})
	}
}

func TestAHoldBlocksAGrant(t *testing.T) {
	p := newParties(t)
	bytes := mem.Range{Base: p.pages(1, 1).Base, Size: 8}
	ticket, _, err := p.Hold(0, bytes, Finding{Root: bytes.Base})
	require.NoError(t, err)
	require.False(t, p.Grant(p.pages(1, 1)))
	require.False(t, p.Grant(p.Heap))
	require.NoError(t, p.Verify(bytes), "a refused grant leaves nothing behind")
	require.True(t, p.Grant(p.pages(0, 1)))
	p.Complete(ticket)
	require.True(t, p.Grant(p.pages(1, 1)))
}

func TestGrantsThatCouldNotBeRetiredAreRefused(t *testing.T) {
	p := newParties(t)
	protect(t, p.pages(1, 1), readWrite)
	require.False(t, p.Grant(p.pages(0, 2)), "its last page is writable already")
	require.False(t, p.Grant(p.pages(2*maxGrants-1, 2)), "it leaves the heap")
	for i := range uintptr(maxGrants) {
		require.True(t, p.Grant(p.pages(maxGrants+i, 1)))
	}
	require.False(t, p.Grant(p.pages(0, 1)), "the ledger is full")
	p.Revoke(p.pages(maxGrants, 1))
	require.True(t, p.Grant(p.pages(0, 1)))
}

func TestAReusedEntryNeverCoversWhatLiesBetween(t *testing.T) {
	p := newParties(t)
	var done atomic.Bool
	var holder sync.WaitGroup
	holder.Go(func() {
		defer done.Store(true)
		for i := range 100_000 {
			bytes := []mem.Range{p.pages(2, 2), p.pages(0, 1)}[i%2]
			ticket, _, _ := p.Hold(0, bytes, Finding{})
			p.Complete(ticket)
		}
	})
	defer holder.Wait()
	for !done.Load() {
		if p.Held(p.pages(1, 1)) {
			t.Fatal("the base of one seal was read with the size of another")
		}
	}
}

// newSender has three pages that it has sealed one by one, and whose middle one is held.
func newSender(t *testing.T, threshold int) (_ *Sender, _ *Receiver, held Ticket, pages [3]mem.Range) {
	p := newParties(t)
	memory := must(unix.Mmap(-1, 0, 3*mem.PageBytes, readWrite, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS))
	t.Cleanup(func() { require.NoError(t, unix.Munmap(memory)) })
	s := NewSender(p.Ledger, false, threshold)
	for i := range pages {
		pages[i] = mem.Range{Base: mem.Addr(&memory[i*mem.PageBytes]), Size: mem.PageBytes}
		require.NoError(t, s.Seal(pages[i]))
	}
	held, _, err := p.Hold(Kept, pages[1], Finding{})
	require.NoError(t, err)
	return s, p.Receiver, held, pages
}

func TestASealThatCouldNotBeReleasedJoinsNoBatch(t *testing.T) {
	s, r, held, pages := newSender(t, 1)
	require.ErrorIs(t, s.Release(pages[1].Base), errs.Busy)
	require.False(t, must(s.Finish(pages[0].Base)))
	r.Complete(held)
	require.False(t, must(s.Finish(pages[2].Base)))
	require.NoError(t, r.Verify(pages[1]), "its owner takes it to be sealed")
	require.NoError(t, s.Release(pages[1].Base))
	require.ErrorIs(t, r.Verify(pages[1]), errs.Unsealed)
}

// The server may come to a cancelled call only after its buffer was unsealed.
func TestABatchIsReleasedAroundPagesThatAreHeld(t *testing.T) {
	s, r, held, pages := newSender(t, 2)
	r.Complete(held)
	require.NoError(t, s.Release(pages[1].Base))
	_, _, err := r.Hold(Kept, pages[1], Finding{})
	require.NoError(t, err)
	require.True(t, must(s.Finish(pages[0].Base)))
	require.False(t, must(s.Finish(pages[2].Base)))
	require.ErrorIs(t, r.Verify(pages[0]), errs.Unsealed)
	require.ErrorIs(t, r.Verify(pages[2]), errs.Unsealed)
}
