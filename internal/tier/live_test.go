package tier_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/daemon"
	"example.com/rpcool/heap"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/member"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/pm"
)

const patience = time.Minute

func must[T any](v T, err error) T { return proctest.Must(v, err) }

// host is a daemon with two tiers.
type host struct {
	t   *testing.T
	cfg daemon.Config
	d   *daemon.Daemon
}

func newHost(t *testing.T, fastChunks uint64) *host {
	dir := must(os.MkdirTemp("", "tier")) // short enough for a socket
	h := &host{t: t, cfg: daemon.Config{
		Data: filepath.Join(dir, "data"), Socket: filepath.Join(dir, "sock"),
		Tiers: daemon.Tiers{FastBytes: fastChunks * puddle.ChunkBytes, Slow: filepath.Join(dir, "slow")},
		Log:   slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn})),
	}}
	h.d = must(daemon.Start(t.Context(), h.cfg))
	t.Cleanup(func() { require.NoError(t, errors.Join(h.d.Close(), os.RemoveAll(dir))) })
	return h
}

func (h *host) restart() {
	require.NoError(h.t, h.d.Close())
	h.d = must(daemon.Start(h.t.Context(), h.cfg))
}

func (h *host) ask(request func(context.Context, *control.Session) error) error {
	s := must(control.Open(h.t.Context(), h.cfg.Socket))
	return errors.Join(request(h.t.Context(), s), s.Close())
}

func (h *host) tiers(name string) (st control.TierStatus) {
	require.NoError(h.t, h.ask(func(ctx context.Context, s *control.Session) error {
		st = *must(s.DescribePool(ctx, name, false)).Tiers
		return nil
	}))
	return st
}

func (h *host) pin(name string, pinned bool) error {
	return h.ask(func(ctx context.Context, s *control.Session) error { return s.PinPool(ctx, name, pinned) })
}

// slab fills a puddle. Its first and last words are equal.
type slab [(puddle.Pages - puddle.FirstPage) * 512]int64

type shelf struct{ Slabs [24]*slab }

type store struct {
	*pm.Pool
	*shelf
	h *host
}

func (h *host) open(name string, opts ...pm.Option) store {
	pool, err := pm.Open(h.t.Context(), name, append(opts, pm.WithSocket(h.cfg.Socket), pm.WithMaxSize(256<<20))...)
	if errors.Is(err, pm.ErrUnsupported) {
		proctest.Lacks(h.t, "set TMPDIR to a directory on a disk: %v", err)
	}
	require.NoError(h.t, err)
	h.t.Cleanup(func() { require.NoError(h.t, pool.Close()) })
	return store{pool, must(pm.Root[shelf](pool, "main")), h}
}

// fill makes n slabs, each in a transaction of its own.
func (s store) fill(n int) {
	for i := range n {
		require.NoError(s.h.t, s.Update(s.h.t.Context(), func(tx *pm.Tx) error {
			b := must(heap.New[slab](tx))
			b[1] = int64(i)
			pm.Set(tx, &s.Slabs[i], b)
			return nil
		}))
	}
}

func (s store) bump(i int) error {
	return s.Update(context.Background(), func(tx *pm.Tx) error {
		b := s.Slabs[i]
		pm.Set(tx, &b[0], b[0]+1)
		pm.Set(tx, &b[len(b)-1], b[0])
		return nil
	})
}

func (s store) counts() (counts []int64, _ error) {
	err := s.View(context.Background(), func() error {
		for i, b := range s.Slabs {
			if b != nil && (b[0] != b[len(b)-1] || b[1] != int64(i)) {
				return fmt.Errorf("slab %d is torn", i)
			} else if b != nil {
				counts = append(counts, b[0])
			}
		}
		return nil
	})
	return counts, err
}

func isSlow[T any](s store, p *T) bool {
	m := member.Of(s.Pool)
	return m.Tiers.AnySlow(uintptr(unsafe.Pointer(p))-m.Base, 1)
}

func (s store) allIn(slow bool, slabs ...int) bool {
	return !slices.ContainsFunc(slabs, func(i int) bool { return isSlow(s, s.Slabs[i]) != slow })
}

func (h *host) until(what string, done func() bool) {
	h.t.Helper()
	for end := time.Now().Add(patience); !done(); time.Sleep(50 * time.Microsecond) {
		require.True(h.t, time.Now().Before(end), what)
	}
}

func eachMode(t *testing.T, test func(t *testing.T, d pm.Option)) {
	for _, d := range []pm.Durability{pm.DiskSync, pm.ForcedCacheFlush} {
		t.Run(d.String(), func(t *testing.T) { test(t, pm.WithDurability(d)) })
	}
}

func TestHotDataMovesUpUnderReadersAndWriters(t *testing.T) {
	eachMode(t, func(t *testing.T, d pm.Option) {
		const size = 6
		h := newHost(t, size)
		s := h.open("p", pm.Create(), d)
		s.fill(len(s.Slabs))
		within := func() {
			// The prologue, and the file system's own blocks, do not count.
			require.Less(t, h.tiers("p").FastBytes, uint64(size*puddle.ChunkBytes+100<<10))
		}
		within()
		want := make([]int64, len(s.Slabs))
		for _, hot := range [][]int{{9, 15}, {3, 20}} {
			h.until("written slabs move up", func() bool {
				for _, i := range hot {
					require.NoError(t, s.bump(i))
					want[i]++
				}
				return s.allIn(false, hot...)
			})
			within()
			h.restart() // the pool stays open
		}

		// A reader outside any view sees every byte throughout.
		reader, stop := h.open("p", pm.ReadOnly()), make(chan struct{})
		var reading sync.WaitGroup
		reading.Go(func() {
			for {
				for _, i := range []int{11, 12, 13} {
					if got := reader.Slabs[i][1]; got != int64(i) {
						t.Errorf("slab %d read as %d", i, got)
						return
					}
				}
				select {
				case <-stop:
					return
				case <-time.After(20 * time.Microsecond):
				}
			}
		})
		h.until("slabs that are only read move up", func() bool { return s.allIn(false, 11, 12, 13) })
		close(stop)
		reading.Wait()
		within()
		require.Positive(t, h.tiers("p").DemotedBytes)

		var file bytes.Buffer
		require.NoError(t, errors.Join(pm.Export(t.Context(), &file, reader.Pool), reader.Close(), s.Close()))
		require.NoError(t, pm.Import(t.Context(), &file, "copy", d, pm.WithSocket(h.cfg.Socket)))
		h.restart()
		for _, name := range []string{"p", "copy"} {
			s := h.open(name)
			require.Equal(t, want, must(s.counts()))
			require.NoError(t, errors.Join(s.Check(t.Context()), s.Close(), pm.Remove(t.Context(), name, pm.WithSocket(h.cfg.Socket))))
		}
		require.Empty(t, must(os.ReadDir(h.cfg.Tiers.Slow)))
	})
}

func TestStreamsGoToTheSlowTier(t *testing.T) {
	eachMode(t, func(t *testing.T, d pm.Option) {
		s := newHost(t, 100).open("p", pm.Create(), d)
		s.fill(8)
		require.True(t, s.allIn(false, 0, 1, 2, 3, 4, 5, 6, 7), "each was waited for")
		var slow []bool
		for range 7 {
			require.NoError(t, s.Update(t.Context(), func(tx *pm.Tx) error {
				slow = append(slow, isSlow(s, &must(heap.Slice[byte](tx, 4<<20))[0]))
				return nil
			}))
		}
		require.Equal(t, []bool{false, false, false, false, true, true, true}, slow)
		require.NoError(t, s.Update(t.Context(), func(tx *pm.Tx) error {
			require.True(t, isSlow(s, must(heap.New[[300 << 10]byte](tx))), "the stream goes on, in a new puddle")
			require.False(t, isSlow(s, must(heap.New[[3]int16](tx))), "which a small object passes over")
			return nil
		}))
	})
}

func TestPinningAndClosedPools(t *testing.T) {
	h, d := newHost(t, 10), pm.WithDurability(pm.ProcessCrash)
	large := h.open("large", pm.Create(), d)
	large.fill(12)
	require.ErrorIs(t, h.pin("large", true), heap.ErrFull)
	require.NoError(t, large.Close())

	small := h.open("small", pm.Create(), d)
	require.NoError(t, h.pin("small", true))
	small.fill(7)
	h.until("the closed pool makes room", func() bool { return small.allIn(false, 0, 1, 2, 3, 4, 5, 6) })
	require.Less(t, h.tiers("large").FastBytes, uint64(3*puddle.ChunkBytes))
	large = h.open("large")
	h.until("the one chunk that is left goes to what is hot", func() bool {
		require.NoError(t, errors.Join(large.bump(4), large.bump(5), large.bump(6)))
		return !large.allIn(true, 4, 5, 6)
	})
	require.True(t, small.allIn(false, 0, 1, 2, 3, 4, 5, 6) && h.tiers("small").Pinned)
	require.NoError(t, h.pin("small", false))
	h.until("the rest follows", func() bool {
		require.NoError(t, errors.Join(large.bump(4), large.bump(5), large.bump(6)))
		return large.allIn(false, 4, 5, 6)
	})
}

func TestLeavingTheSlowTier(t *testing.T) {
	h := newHost(t, 2)
	s := h.open("p", pm.Create(), pm.WithDurability(pm.ProcessCrash))
	s.fill(5)
	require.NoError(t, errors.Join(s.bump(4), s.Close()))
	slow := h.cfg.Tiers.Slow
	refusal := func() error {
		h.restart()
		_, err := pm.Open(t.Context(), "p", pm.WithSocket(h.cfg.Socket))
		return err
	}
	h.cfg.Tiers = daemon.Tiers{}
	require.ErrorContains(t, refusal(), "--slow-tier")
	require.ErrorIs(t, h.pin("p", true), pm.ErrUnsupported)
	h.cfg.Tiers.Slow = slow + "-other"
	require.ErrorIs(t, refusal(), pm.ErrDamaged)

	h.cfg.Tiers.Slow = slow
	h.restart()
	require.NoError(t, h.open("p").Close())
	require.Empty(t, must(os.ReadDir(slow)))
	h.cfg.Tiers = daemon.Tiers{}
	h.restart()
	require.Equal(t, []int64{0, 0, 0, 0, 1}, must(h.open("p").counts()))
}
