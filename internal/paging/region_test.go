package paging

import (
	"errors"
	"io"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/window"
)

// startIdle returns a region of maxRun pages. Its pager does only what the test calls.
func startIdle(t *testing.T, server bool) (*Region, *Pager) {
	proctest.Need(t, Available())
	heap := mem.Range{Base: window.Base + 1<<30, Size: maxRun * mem.PageBytes}
	require.NoError(t, window.Reserve())
	file, err := window.NewFile("heap", heap.Size)
	require.NoError(t, err)
	mapping, err := window.Map(file, heap)
	require.NoError(t, err)
	var p *Pager
	g, err := Start(heap, server, func(faults *os.File) (socket, flags *os.File, err error) {
		if p, socket, flags, err = NewPager(Config{server, heap, heap, file}, faults); err == nil {
			flags, err = duplicate(flags.Fd(), false)
		}
		return socket, flags, err
	})
	require.NoError(t, err)
	p.wire, p.overdue = io.Discard, time.NewTimer(Patience)
	t.Cleanup(func() {
		require.NoError(t, errors.Join(p.faults.Close(), p.socket.Close(), p.flags.Close(), g.Close(), mapping.Close(), file.Close()))
	})
	return g, p
}

// store has the kernel write b at the region's start, since a goroutine in a fault would
// hold up the collector. The pager serves one fault for it.
func store(t *testing.T, p *Pager, b byte) {
	r, w, err := os.Pipe()
	require.NoError(t, err)
	_, err = w.Write([]byte{b})
	require.NoError(t, errors.Join(err, w.Close()))
	done := make(chan error, 1)
	go func() {
		_, err := r.Read(mem.Bytes(p.Region.Base, 1))
		done <- errors.Join(err, r.Close())
	}()
	f, err := p.faults.next()
	require.NoError(t, err)
	require.NoError(t, p.serve(f))
	select {
	case err := <-done:
		require.NoError(t, err)
	case <-time.After(Patience):
		require.Fail(t, "the write is still in its fault")
	}
}

func TestAPageThatAnEarlierPagerProtectedCanBeWritten(t *testing.T) {
	g, p := startIdle(t, false)
	require.NoError(t, p.faults.protect(g.Range))
	store(t, p, 7)
}

func TestALongRunIsWrittenWithoutAFaultForEachPage(t *testing.T) {
	g, p := startIdle(t, false)
	require.NoError(t, p.faults.protect(g.Range))
	require.NoError(t, errors.Join(p.open(run{0, maxRun}), p.settled()))
	require.NoError(t, g.await(t.Context()))
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var before, after unix.Rusage
	require.NoError(t, unix.Getrusage(unix.RUSAGE_THREAD, &before))
	clear(mem.Bytes(g.Base, g.Size))
	require.NoError(t, unix.Getrusage(unix.RUSAGE_THREAD, &after))
	require.Less(t, after.Minflt-before.Minflt, int64(maxRun/2))
}

func TestAProgramThatIsBehindStillGetsItsAnswer(t *testing.T) {
	g, p := startIdle(t, false)
	require.NoError(t, errors.Join(p.settled(), p.settled())) // the second holds up its reader
	for range 10_000 {
		require.NoError(t, p.open(run{0, maxRun}))
	}
	require.NoError(t, p.settled())
	for range 3 {
		require.NoError(t, g.await(t.Context()))
	}
}

func TestALateWantTakesNothingFromAClosedRegion(t *testing.T) {
	g, p := startIdle(t, true)
	page := run{0, 1}
	p.grow(1)
	require.NoError(t, p.want(0, 1, false))
	require.NoError(t, p.take(&message{kindGive, page, 0, new(buffer)}))
	require.NoError(t, g.Close())
	store(t, p, 7) // as the objects of a call arrive
	ended := p.take(&message{kind: kindWant, run: page})
	var first [1]byte
	_, err := p.File.ReadAt(first[:], 0)
	require.NoError(t, err)
	require.EqualValues(t, 7, first[0])
	require.ErrorIs(t, ended, io.EOF)
}

func TestAProcessHasOnlySoManyRegions(t *testing.T) {
	g, _ := startIdle(t, false)
	for range cap(regions) - 1 {
		regions <- struct{}{}
	}
	_, err := Start(g.Range, false, nil)
	require.ErrorIs(t, err, errs.Limit)
	for range cap(regions) - 1 {
		<-regions
	}
	require.NoError(t, g.Close())
	_, err = Start(mem.Range{}, false, nil)
	require.Error(t, err)
	require.Empty(t, regions)
}
