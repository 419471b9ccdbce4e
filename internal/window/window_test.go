package window

import (
	"os"
	"runtime/debug"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/proctest"
)

const page = mem.PageBytes

var heap = mem.Range{Base: Base + 1<<30, Size: 16 * page}

func newFile(t *testing.T) *os.File {
	f, err := NewFile("heap", heap.Size)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, f.Close()) })
	return f
}

func mapHeap(t *testing.T, f *os.File) {
	m, err := Map(f, heap)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, m.Close()) })
}

var sink byte

func faults(access func()) (faulted bool) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { faulted = recover() != nil }()
	access()
	return false
}

func readable(addr uintptr) bool { return !faults(func() { sink = *mem.At[byte](addr) }) }

// inChild reports whether this is a new process, whose window is absent. If not,
// it runs the test in one, with files from descriptor 3 on.
func inChild(t *testing.T, files ...*os.File) bool {
	if _, ok := proctest.Rerunning(); ok {
		return true
	}
	cmd := proctest.Rerun(t, "")
	cmd.ExtraFiles = files
	proctest.RequirePass(t, cmd)
	return false
}

func TestContains(t *testing.T) {
	for addr, want := range map[uintptr]bool{0: false, Base - 1: false, Base: true, End - 1: true, End: false} {
		require.Equal(t, want, Contains(addr), "%#x", addr)
	}
}

func TestEmptyIsReadOnly(t *testing.T) {
	require.NoError(t, Reserve())
	require.True(t, readable(Empty))
	require.True(t, faults(func() { *mem.At[byte](Empty) = 1 }))
	require.False(t, readable(Empty+page))
}

func TestReserveSparesAnotherMapping(t *testing.T) {
	if !inChild(t) {
		return
	}
	require.NoError(t, mmap(heap, unix.PROT_READ, reserveFlags|unix.MAP_FIXED_NOREPLACE, -1))
	require.ErrorIs(t, Reserve(), errs.Window)
	require.True(t, readable(heap.Base))
	require.NoError(t, unix.MunmapPtr(mem.Pointer(heap.Base), heap.Size))
	require.NoError(t, Reserve())
}

func TestPointerCrossesProcesses(t *testing.T) {
	f := newFile(t)
	if inChild(t, f) {
		mapHeap(t, os.NewFile(3, "heap"))
		p := mem.At[int](heap.Base + page)
		*p, *mem.At[*int](heap.Base) = 42, p
		return
	}
	mapHeap(t, f)
	require.Equal(t, 42, **mem.At[*int](heap.Base))
}

func TestLastCloseReserves(t *testing.T) {
	f := newFile(t)
	first, err := Map(f, heap)
	require.NoError(t, err)
	second, err := Map(f, heap)
	require.NoError(t, err)
	require.NoError(t, first.Close())
	require.True(t, readable(heap.Base))
	require.NoError(t, second.Close())
	require.False(t, readable(heap.Base))
	require.ErrorIs(t, mmap(heap, unix.PROT_READ, reserveFlags|unix.MAP_FIXED_NOREPLACE, -1), unix.EEXIST)
	mapHeap(t, newFile(t))
}

func TestMapRefuses(t *testing.T) {
	mapHeap(t, newFile(t))
	other := newFile(t)
	for r, want := range map[mem.Range]errs.Kind{
		heap: errs.Window,
		{Base: heap.End() - page, Size: 2 * page}:  errs.Window,
		{Base: heap.End(), Size: 0}:                errs.Protocol,
		{Base: heap.End() + 8, Size: page}:         errs.Protocol,
		{Base: heap.End(), Size: page + 8}:         errs.Protocol,
		{Base: heap.End(), Size: heap.Size + page}: errs.Protocol,
		{Base: heap.End(), Size: 1<<64 - page}:     errs.Protocol,
		{Base: Empty, Size: page}:                  errs.Protocol,
		{Base: End - page, Size: 2 * page}:         errs.Protocol,
	} {
		_, err := Map(other, r)
		require.ErrorIs(t, err, want, r)
	}
}

func TestFileSizeIsSealed(t *testing.T) {
	f := newFile(t)
	require.ErrorIs(t, f.Truncate(0), unix.EPERM)
	require.ErrorIs(t, f.Truncate(1<<30), unix.EPERM)
	_, err := unix.FcntlInt(f.Fd(), unix.F_ADD_SEALS, unix.F_SEAL_FUTURE_WRITE)
	require.ErrorIs(t, err, unix.EPERM)
}

func TestCommitAndDiscard(t *testing.T) {
	f := newFile(t)
	mapHeap(t, f)
	resident := func() uintptr {
		var st unix.Stat_t
		require.NoError(t, unix.Fstat(int(f.Fd()), &st))
		return uintptr(st.Blocks) * 512
	}
	require.Zero(t, resident())
	*mem.At[byte](heap.Base) = 7
	require.NoError(t, Commit(heap))
	require.Equal(t, heap.Size, resident())
	require.EqualValues(t, 7, *mem.At[byte](heap.Base))
	require.NoError(t, Discard(heap))
	require.Zero(t, resident())
	require.Zero(t, *mem.At[byte](heap.Base))
}

func TestCommitWithoutBackingIsAnError(t *testing.T) {
	f, err := os.Create(t.TempDir() + "/heap")
	require.NoError(t, err)
	defer func() { require.NoError(t, f.Close()) }()
	require.NoError(t, f.Truncate(int64(heap.Size)))
	mapHeap(t, f)
	require.NoError(t, f.Truncate(0))
	require.ErrorIs(t, Commit(heap), errs.Full)
}

func mmap(r mem.Range, prot, flags, fd int) error {
	_, err := unix.MmapPtr(fd, 0, mem.Pointer(r.Base), r.Size, prot, flags)
	return err
}
