package pm_test

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/pm"
)

func TestAPoolGoesOnWithoutItsDaemon(t *testing.T) {
	eachModeAtSite(t, func(t *testing.T, s *daemonSite, mode pm.Durability) {
		createPile(t, "pile", inMode(mode))
		reader, writer := open(t, "pile", pm.ReadOnly()), puppetOn(t, "pile")
		for height := range int64(3) {
			s.daemon.kill()
			writer.do("add", 3<<20)
			require.NoError(t, reader.View(patiently(t), func() error { return root[pile](t, reader).verify(height + 1) }))
			s.start()
			requirePile(t, reader, height+1)
		}
		require.Len(t, s.poolStatus("pile").Openers, 2)

		writer.do("stall")
		writer.kill()
		requirePile(t, reader, 3)
		require.NoError(t, reader.Close())
		s.requireTidy()
		s.killAndRestart()
		requirePile(t, open(t, "pile"), 3)
	})
}

func TestARestartKeepsOnlyTheDecisionsOfLivingWriters(t *testing.T) {
	s := startDaemonSite(t)
	decisions := func() []string { return sure(filepath.Glob(filepath.Join(s.data, "decisions", "*"))) }
	span := func(pools ...*pm.Pool) {
		require.NoError(t, pm.UpdateAll(patiently(t), pools, func(txs []*pm.Tx) error {
			return errors.Join(root[list](t, pools[0]).push(txs[0], 1), root[list](t, pools[1]).push(txs[1], 1))
		}))
	}
	a, b := create(t, "a"), create(t, "b")
	span(a, b)
	living := decisions()
	require.Len(t, living, 1)
	otherA, otherB := open(t, "a"), open(t, "b")
	span(otherA, otherB)
	require.Len(t, decisions(), 2)

	s.daemon.kill()
	require.NoError(t, errors.Join(otherA.Close(), otherB.Close()))
	s.start()
	require.Eventually(t, func() bool { return len(decisions()) < 2 }, time.Minute, time.Millisecond)
	span(a, b)
	require.Equal(t, living, decisions())
	require.NoError(t, errors.Join(a.Close(), b.Close()))
	s.requireTidy()
}

func TestAWriterWaitsForTheNextDaemonToFold(t *testing.T) {
	s := startDaemonSite(t)
	createPile(t, "pile", inMode(pm.DiskSync))
	pool := open(t, "pile")
	p, ctx := root[pile](t, pool), patiently(t)
	add := func() error { return pool.Update(ctx, func(tx *pm.Tx) error { return p.add(tx, 33<<20) }) }
	s.daemon.kill()
	require.NoError(t, add())
	require.NoError(t, add())
	third := inBackground(add)
	requireStillWaiting(t, third)
	s.start()
	require.NoError(t, <-third)

	require.NoError(t, pool.Close())
	s.killAndRestart()
	requirePile(t, open(t, "pile"), 3)
}

func TestAMemberThatIsStoppedOverARestartIsNotRolledBack(t *testing.T) {
	eachModeAtSite(t, func(t *testing.T, s *daemonSite, mode pm.Durability) {
		createPile(t, "pile", inMode(mode), 100)
		for _, survives := range []bool{true, false} {
			reader, writer := open(t, "pile", pm.ReadOnly()), puppetOn(t, "pile")
			writer.do("stall")
			writer.freeze()
			s.killAndRestart()
			require.NoError(t, open(t, "pile").Close(), "the reader has brought the pool back")
			view := inBackground(func() error { return reader.View(patiently(t), func() error { return nil }) })
			requireStillWaiting(t, view)
			if survives {
				writer.signal(syscall.SIGCONT)
				writer.do("go on")
			}
			writer.kill()
			require.NoError(t, <-view)
			requirePile(t, reader, 2)
			require.NoError(t, reader.Close())
		}
	})
}

// A daemon of another protocol version refuses members too.
func TestAMemberThatIsRefusedStopsAndLetsThePoolBeRecovered(t *testing.T) {
	eachModeAtSite(t, func(t *testing.T, s *daemonSite, mode pm.Durability) {
		createPile(t, "pile", inMode(mode), 100)
		writer := puppetOn(t, "pile")
		writer.do("add", 100)
		s.daemon.kill()
		require.NoError(t, os.Remove(filepath.Join(s.poolDir("pile"), "active")))
		s.start()
		requirePile(t, open(t, "pile"), 2)
		require.ErrorIs(t, writer.try("add", 100), pm.ErrNoDaemon)
	})
}
