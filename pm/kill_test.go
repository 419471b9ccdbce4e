package pm_test

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
)

// slowLayerBytes makes a rollback long enough for a waiter that is let in early to see it unfinished.
const slowLayerBytes = 8 << 20

func TestOpenReaderSeesAKilledWriterRolledBack(t *testing.T) {
	eachModeAtSite(t, func(t *testing.T, _ *daemonSite, mode pm.Durability) {
		createPile(t, "pile", inMode(mode))
		reader := open(t, "pile", pm.ReadOnly())
		p, ctx := root[pile](t, reader), patiently(t)
		for i, stall := range []string{"stall", "stall-parallel"} {
			height, writer := int64(i+1), puppetOn(t, "pile")
			writer.do("add", slowLayerBytes)
			writer.do(stall)
			require.Equal(t, height+1, p.Height, "the unfinished change is in the reader's mapping")

			view := inBackground(func() error { return reader.View(ctx, func() error { return p.verify(height) }) })
			requireStillWaiting(t, view)
			writer.kill()
			require.NoError(t, <-view)
			requirePile(t, reader, height)
		}
	})
}

func TestReaderSeesRepairAfterWriterAndDaemonAreKilled(t *testing.T) {
	short.Skip(t, "processes")
	eachModeAtSite(t, func(t *testing.T, s *daemonSite, mode pm.Durability) {
		createPile(t, "pile", inMode(mode))
		reader, writer := open(t, "pile", pm.ReadOnly()), puppetOn(t, "pile")
		p, ctx := root[pile](t, reader), patiently(t)
		writer.do("add", 100_000)
		writer.do("stall")
		view := inBackground(func() error { return reader.View(ctx, func() error { return p.verify(1) }) })
		s.daemon.kill()
		writer.kill()
		requireStillWaiting(t, view)

		s.start()
		require.NoError(t, <-view)
		require.NoError(t, puppetOn(t, "pile").try("add", 100))
		requirePile(t, reader, 2)
	})
}

func TestKilledHoldersMutexIsFreedAfterItsRollback(t *testing.T) {
	short.Skip(t, "processes")
	eachModeAtSite(t, func(t *testing.T, s *daemonSite, mode pm.Durability) {
		createPile(t, "pile", inMode(mode), slowLayerBytes)
		pool, holder := open(t, "pile"), puppetOn(t, "pile")
		p, ctx := root[pile](t, pool), patiently(t)
		holder.do("stall-parallel")
		entered := make(chan struct{})
		waiter := inBackground(func() error {
			return pool.UpdateParallel(ctx, func(tx *pm.Tx) error {
				close(entered)
				if err := tx.Lock(&p.Lock); err != nil {
					return err
				}
				if err := p.verify(1); err != nil {
					return err
				}
				return p.add(tx, 100)
			})
		})
		select {
		case <-entered:
		case err := <-waiter:
			t.Fatalf("the waiter's transaction did not start: %v", err)
		}

		s.daemon.freeze()
		defer s.daemon.signal(syscall.SIGCONT)
		holder.kill()
		requireStillWaiting(t, waiter)
		s.daemon.signal(syscall.SIGCONT)
		require.NoError(t, <-waiter)
		requirePile(t, pool, 2)
	})
}

func TestKilledReaderEndsItsView(t *testing.T) {
	short.Skip(t, "processes")
	eachModeAtSite(t, func(t *testing.T, _ *daemonSite, mode pm.Durability) {
		createPile(t, "pile", inMode(mode))
		pool, reader := open(t, "pile"), spawnChild(t, nil, "puppet")
		p, ctx := root[pile](t, pool), patiently(t)
		reader.do("read", "pile")
		reader.do("stall-view")
		writer := inBackground(func() error { return pool.Update(ctx, func(tx *pm.Tx) error { return p.add(tx, 100) }) })
		requireStillWaiting(t, writer)
		reader.kill()
		require.NoError(t, <-writer)
	})
}

func TestGrowthIsVisibleInOtherProcesses(t *testing.T) {
	short.Skip(t, "processes")
	eachModeAtSite(t, func(t *testing.T, _ *daemonSite, mode pm.Durability) {
		createPile(t, "pile", inMode(mode))
		reader, one, other := open(t, "pile", pm.ReadOnly()), puppetOn(t, "pile"), puppetOn(t, "pile")
		before := stats(t, reader).PuddleBytes
		for i, size := range []int{1 << 20, 1 << 20, 1 << 20, 9 << 20} {
			one.do("add", size)
			other.do("verify", i+1)
			requirePile(t, reader, int64(i+1))
			one, other = other, one
		}
		require.Greater(t, stats(t, reader).PuddleBytes, before+10<<20)

		// Each gives back what the other grew by, and then grows into that.
		one.do("drop")
		other.do("drop")
		one.do("add", 5<<20)
		other.do("verify", 3)
		requirePile(t, reader, 3)
	})
}

func TestDaemonShutdownLosesNoCommit(t *testing.T) {
	eachModeAtSite(t, func(t *testing.T, s *daemonSite, mode pm.Durability) {
		createPile(t, "pile", inMode(mode))
		var height int64
		stalledWriter := func() *childProcess {
			writer := puppetOn(t, "pile")
			writer.do("add", 100_000)
			writer.do("stall")
			height++
			s.daemon.signal(syscall.SIGTERM)
			return writer
		}
		requireStored := func() {
			pool := open(t, "pile", pm.ReadOnly())
			requirePile(t, pool, height)
			require.NoError(t, pool.Close())
			s.requireTidy()
		}

		// A writer is killed during the shutdown.
		stalledWriter().kill()
		<-s.daemon.Ended()
		s.daemon.stop()
		s.start()
		requireStored()

		// A transaction outlasts one daemon, and the next does not roll it back.
		writer := stalledWriter()
		<-s.daemon.Ended()
		s.daemon.stop()
		s.start()
		pool := open(t, "pile")
		view := inBackground(func() error { return pool.View(patiently(t), func() error { return nil }) })
		requireStillWaiting(t, view)
		writer.do("go on")
		require.NoError(t, <-view)
		writer.do("add", 100)
		height += 2
		writer.kill()
		require.NoError(t, pool.Close())
		requireStored()
	})
}

func TestLosingEtcdLosesNoPool(t *testing.T) {
	short.Skip(t, "processes")
	s := startDaemonSite(t)
	roots := map[string]*pile{}
	for _, mode := range softwareModes {
		name := mode.String()
		createPile(t, name, inMode(mode), 100, 3<<20)
		pool := open(t, name)
		roots[name] = root[pile](t, pool)
		require.NoError(t, pool.Close())
	}
	writer := puppetOn(t, pm.ProcessCrash.String())
	writer.do("stall")
	s.daemon.kill()
	writer.kill()
	require.DirExists(t, filepath.Join(s.data, "etcd"))
	require.NoError(t, os.RemoveAll(filepath.Join(s.data, "etcd")))
	s.start()

	// The newcomers ask for addresses before any old pool is opened.
	createPile(t, "new", nil, 100)
	server, err := rpcool.Listen(patiently(t), "new", rpcool.WithSharedHeap())
	require.NoError(t, err)
	defer func() { require.NoError(t, server.Close()) }()
	var taken []mem.Range
	status := s.status()
	for _, p := range status.Pools {
		taken = append(taken, mem.Range{Base: uintptr(p.Address), Size: uintptr(p.Reserved)})
	}
	for _, h := range status.Heaps {
		taken = append(taken, mem.Range{Base: uintptr(h.Address), Size: uintptr(h.Reserved)})
	}
	require.Len(t, taken, len(roots)+2)
	for i, r := range taken {
		for _, earlier := range taken[:i] {
			require.False(t, r.Overlaps(earlier), "%v overlaps %v", r, earlier)
		}
	}
	for name, was := range roots {
		pool := open(t, name)
		require.Same(t, was, root[pile](t, pool))
		requirePile(t, pool, 2)
	}
}

// etcd compacts its log once it has applied 100 entries, which at a start races
// with the election that the daemon calls.
func TestDaemonRestartsAfterManyGrants(t *testing.T) {
	short.Skip(t, "processes")
	s := startDaemonSite(t)
	createPile(t, "pile", nil, 100)
	for range 100 {
		server, err := rpcool.Listen(patiently(t), "busy", rpcool.WithSharedHeap())
		require.NoError(t, err)
		require.NoError(t, server.Close())
	}
	for range short.Pick(12, 2) {
		s.killAndRestart()
	}
	requirePile(t, open(t, "pile"), 1)
}
