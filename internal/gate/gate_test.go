package gate

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/mem"
)

const poolBytes = 64 << 20

// podRoster is that of an empty pool in a pod.
func podRoster(t *testing.T) *Roster {
	board, lobby := AcrossBytes(poolBytes)
	b, err := unix.Mmap(-1, 0, int(board+lobby), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_ANONYMOUS)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, unix.Munmap(b)) })
	return NewRoster(Across(mem.Addr(&b[0]), mem.Addr(&b[board]), poolBytes))
}

func TestAWriterThatWaitsForAMoveLetsReadersPass(t *testing.T) {
	r := podRoster(t)
	r.across = false
	admit := func(host int) *Gate {
		token, err := r.Admit(1, host, false)
		require.NoError(t, err)
		return New(r.Shared, token)
	}
	mover, reader, writer := admit(MoverHost), admit(0), admit(0)
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	for _, way := range []struct {
		enter func(context.Context) error
		leave func()
	}{{writer.Enter, writer.Leave}, {writer.EnterParallel, writer.LeaveParallel}} {
		require.NoError(t, mover.EnterView(ctx))
		entered := make(chan error, 1)
		go func() { entered <- way.enter(ctx) }()
		for range 20 {
			time.Sleep(time.Millisecond)
			require.NoError(t, reader.EnterView(ctx))
			reader.LeaveView()
		}
		require.Empty(t, entered)
		mover.LeaveView()
		require.NoError(t, <-entered)
		require.False(t, reader.noWriter())
		way.leave()
	}
}
