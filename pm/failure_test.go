package pm_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/plog"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/shelf"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/pm"
)

// runPoolCreator takes a prefix and a durability, and answers for each pool that it makes.
func runPoolCreator(ctx context.Context, args []string) error {
	for i := 0; ctx.Err() == nil; i++ {
		pool, err := pm.Open(ctx, fmt.Sprint(args[0], i), pm.Create(), pm.WithDurability(pm.Durability(numberArg(args[1]))))
		if errors.Is(err, pm.ErrNoDaemon) {
			break
		} else if err != nil {
			return err
		}
		tellParent(nil)
		if err := pool.Close(); err != nil {
			return err
		}
	}
	<-ctx.Done()
	return nil
}

func TestKillDuringCreateLeavesAWholePoolOrNone(t *testing.T) {
	short.Skip(t, "processes")
	eachModeAtSite(t, func(t *testing.T, s *daemonSite, mode pm.Durability) {
		createPile(t, "first", inMode(mode))
		pools := 1
		requireWhole := func(name string, opts ...pm.Option) {
			pool := open(t, name, inMode(mode, opts...)...)
			root[pile](t, pool)
			requirePile(t, pool, 0)
			require.NoError(t, pool.Close())
			pools++
		}
		for round := range short.Pick(4, 2) {
			prefix := fmt.Sprint("round", round, "/")
			creator := spawnChild(t, nil, "creator", prefix, int(mode))
			require.NoError(t, creator.answer())
			began := time.Now()
			require.NoError(t, creator.answer())
			time.Sleep(rand.N(min(time.Since(began), 100*time.Millisecond) + 1))
			if round%2 == 0 {
				creator.kill()
			} else {
				s.daemon.kill()
				creator.kill()
				s.start()
			}
			made := 2 + len(creator.Rest())
			for i := range made {
				requireWhole(fmt.Sprint(prefix, i))
			}
			// This finds the unanswered pool or makes it, and fails on a part of one.
			requireWhole(fmt.Sprint(prefix, made), pm.Create())
		}
		s.requireTidy()
		stored, err := os.ReadDir(filepath.Join(s.data, "pools"))
		require.NoError(t, err)
		require.Len(t, stored, pools)
		require.Len(t, s.status().Pools, pools)
	})
}

// requireSurvivesFilling has writer fill an empty pile's pool with ever smaller
// layers, then empty it and fill it again.
func requireSurvivesFilling(t *testing.T, name string, writer *childProcess) {
	t.Helper()
	reader := open(t, name, pm.ReadOnly())
	var height int64
	for _, size := range []int{3 << 20, 300 << 10, 20 << 10} {
		err := writer.try("add", size)
		for ; err == nil; err = writer.try("add", size) {
			height++
			require.Less(t, height, int64(1000), "the pool never fills")
		}
		require.ErrorIs(t, err, heap.ErrFull)
		require.Regexp(t, `needs \d+ more bytes.* has \d+ free`, err.Error())
		requirePile(t, reader, height)
	}
	require.Positive(t, height)

	// A program that comes later can make room too.
	writer.do("close")
	require.NoError(t, reader.Close())
	writer.do("open", name)
	for range height {
		writer.do("drop")
	}
	writer.do("add", 3<<20)
	writer.kill()
	requirePile(t, open(t, name, pm.ReadOnly()), 1)
}

func TestPoolAtItsMaxSizeRollsBack(t *testing.T) {
	short.Skip(t, "sizes")
	eachModeAtSite(t, func(t *testing.T, _ *daemonSite, mode pm.Durability) {
		createPile(t, "pile", inMode(mode, pm.WithMaxSize(16<<20)))
		requireSurvivesFilling(t, "pile", puppetOn(t, "pile"))
	})
}

func TestFileSizeLimitRollsBack(t *testing.T) {
	short.Skip(t, "sizes")
	eachModeAtSite(t, func(t *testing.T, _ *daemonSite, mode pm.Durability) {
		createPile(t, "pile", inMode(mode))
		writer := puppetOn(t, "pile")
		writer.do("limit-files", 12<<20)
		requireSurvivesFilling(t, "pile", writer)
	})
}

func TestLogWithoutRoomRollsBack(t *testing.T) {
	short.Skip(t, "sizes")
	for _, mode := range []pm.Durability{pm.ProcessCrash, pm.ForcedCacheFlush} { // DiskSync's undo logs are in memory
		t.Run(mode.String(), func(t *testing.T) {
			startDaemonSite(t)
			createPile(t, "pile", inMode(mode), 100, 4<<20)
			writer := puppetOn(t, "pile")
			writer.do("limit-files", 1<<20)
			err := writer.try("stall") // which logs the top layer
			require.ErrorIs(t, err, heap.ErrFull)
			require.Regexp(t, `undo log .* needs \d+ more bytes.* has \d+ free`, err.Error())
			writer.do("verify", 2)
			writer.do("drop")
			requirePile(t, open(t, "pile", pm.ReadOnly()), 1)
		})
	}
}

func TestFullFileSystemRollsBack(t *testing.T) {
	short.Skip(t, "sizes")
	for _, mode := range []pm.Durability{pm.ProcessCrash, pm.ForcedCacheFlush} { // tmpfs cannot give DiskSync
		t.Run(mode.String(), func(t *testing.T) {
			const mountBytes = 12 << 20
			s := newDaemonSite(t)
			var err error
			s.daemon, err = startChild(t, proctest.MayMount(), "daemon", s.data, mountBytes)
			if err == nil {
				err = s.daemon.answer()
			}
			if err != nil {
				proctest.Lacks(t, "a small file system needs a user namespace that may mount one: %v", err)
			}
			createPile(t, "pile", inMode(mode))
			filler := fmt.Sprintf("/proc/%d/root%s/pools/filler", s.daemon.pid(), s.data)
			fill := func() { require.ErrorIs(t, os.WriteFile(filler, make([]byte, mountBytes), 0o600), syscall.ENOSPC) }
			fill()
			first := puppetOn(t, "pile") // a writer can open it even now
			require.NoError(t, os.Remove(filler))
			requireSurvivesFilling(t, "pile", first)

			// Once something else has taken the last block, rolling back and freeing need none.
			victim, writer := puppetOn(t, "pile"), puppetOn(t, "pile")
			writer.do("add", 100)
			victim.do("stall")
			fill()
			victim.kill()
			writer.do("verify", 2)
			require.ErrorIs(t, writer.try("add", 3<<20), heap.ErrFull)
			writer.do("drop")
			writer.do("drop")
			writer.do("add", 100)
			requirePile(t, open(t, "pile", pm.ReadOnly()), 1)
		})
	}
}

// requireWaitNames requires a deadline to end wait, with an error that names
// holder. A deadline that passes before the wait begins is tried again, longer.
func requireWaitNames(t *testing.T, holder *childProcess, what string, wait func(context.Context) error) {
	t.Helper()
	for limit := 20 * time.Millisecond; ; limit *= 2 {
		ctx, cancel := context.WithTimeout(t.Context(), limit)
		err := wait(ctx)
		cancel()
		require.ErrorIs(t, err, context.DeadlineExceeded)
		if strings.Contains(err.Error(), "process") || limit > childPatience/4 {
			require.ErrorContains(t, err, fmt.Sprintf("process %d ", holder.pid()))
			require.ErrorContains(t, err, what)
			return
		}
	}
}

func TestContextEndsAWaitAndNamesTheHolder(t *testing.T) {
	eachModeAtSite(t, func(t *testing.T, s *daemonSite, mode pm.Durability) {
		createPile(t, "pile", inMode(mode), 100)
		pool, holder := open(t, "pile"), puppetOn(t, "pile")
		p := root[pile](t, pool)
		lock := func(tx *pm.Tx) error { return tx.Lock(&p.Lock) }
		exclusive := func(ctx context.Context) error { return pool.Update(ctx, lock) }
		parallel := func(ctx context.Context) error { return pool.UpdateParallel(ctx, lock) }
		view := func(ctx context.Context) error { return pool.View(ctx, func() error { return nil }) }
		const poolLock = "the pool's lock"

		holder.do("stall")
		requireWaitNames(t, holder, poolLock, exclusive)
		requireWaitNames(t, holder, poolLock, parallel)
		requireWaitNames(t, holder, poolLock, view)
		holder.do("go on")

		holder.do("stall-view")
		requireWaitNames(t, holder, poolLock, exclusive)
		requireWaitNames(t, holder, poolLock, parallel)
		holder.do("go on")

		holder.do("stall-parallel")
		requireWaitNames(t, holder, poolLock, exclusive)
		requireWaitNames(t, holder, "the mutex", parallel)
		requireWaitNames(t, holder, poolLock, view)
		holder.do("go on")
		require.NoError(t, errors.Join(exclusive(patiently(t)), parallel(patiently(t)), pool.Close()))

		holder.do("stall")
		holder.freeze()
		s.killAndRestart()
		requireWaitNames(t, holder, "an earlier daemon", func(ctx context.Context) error {
			_, err := pm.Open(ctx, "pile")
			return err
		})
		holder.kill()
		requirePile(t, open(t, "pile"), 3)
	})
}

// runLogForger takes a pool's name and offsets. It holds the pool's lock, with
// an undo log that would write 8 bytes at each.
func runLogForger(ctx context.Context, args []string) error {
	session, err := control.Open(ctx, control.SocketPath())
	if err != nil {
		return err
	}
	m, err := session.OpenPool(ctx, control.PoolSpec{Name: args[0]})
	if err != nil {
		return err
	}
	shared, err := gate.Map(m.Board, m.Lobby, m.Heap.Range.Size, false)
	if err != nil {
		return err
	}
	var header puddle.Header
	room := shelf.Shelf{OS: media.OS{File: m.Shelf}}.Room(gate.Token(m.Token), 0)
	if m.Mode != media.DiskSync {
		var file *os.File
		file, err = session.NewLog(ctx)
		room = plog.NewRoom(media.OS{File: file}, m.Mode)
	}
	if err = errors.Join(err, media.OS{File: m.Heap.File}.Read(header.Bytes(), 0), gate.New(shared, gate.Token(m.Token)).Enter(ctx)); err != nil {
		return err
	}
	log, err := plog.NewLane(room, header.Salt(), nil)
	if err != nil {
		return err
	}
	for _, offset := range args[1:] {
		_, addErr := log.Add(plog.Undo, uint64(numberArg(offset)), []byte("a forger"))
		err = errors.Join(err, addErr)
	}
	tellParent(err)
	<-ctx.Done()
	return session.Close()
}

func TestBadUndoLogQuarantinesItsPoolAlone(t *testing.T) {
	short.Skip(t, "damage")
	eachModeAtSite(t, func(t *testing.T, s *daemonSite, mode pm.Durability) {
		const poolBytes = 8 << 20
		createPile(t, "neighbour", inMode(mode), 100)
		neighbour := open(t, "neighbour")
		theirs := root[pile](t, neighbour)
		requireQuarantined := func(t *testing.T, err error) {
			t.Helper()
			require.ErrorIs(t, err, pm.ErrDamaged)
			require.ErrorContains(t, err, "quarantined")
		}
		requireRefused := func(t *testing.T, name string) {
			t.Helper()
			for _, opts := range [][]pm.Option{nil, {pm.ReadOnly()}, {pm.Create()}} {
				_, err := pm.Open(patiently(t), name, opts...)
				requireQuarantined(t, err)
				require.Regexp(t, `entry at byte \d+ writes outside its pool.*rpcool pool rm`, err.Error())
			}
		}
		dataOf := func(t *testing.T, name string) []byte {
			b, err := os.ReadFile(filepath.Join(s.poolDir(name), puddle.DataFile))
			require.NoError(t, err)
			return b
		}

		places := map[string]func(base uintptr) uintptr{
			"header":        func(uintptr) uintptr { return 0 },
			"over-the-end":  func(uintptr) uintptr { return poolBytes - 4 },
			"wrapping":      func(uintptr) uintptr { return ^uintptr(3) },
			"the-neighbour": func(base uintptr) uintptr { return mem.Addr(&theirs.Height) - base },
		}
		stored := map[string][]byte{}
		for name, place := range places {
			t.Run(name, func(t *testing.T) {
				pool := open(t, name, inMode(mode, pm.Create(), pm.WithMaxSize(poolBytes))...)
				p, base, ctx := root[pile](t, pool), uintptr(s.poolStatus(name).Address), patiently(t)
				// Sound entries on both sides show that none is applied before all are checked.
				sound := mem.Addr(&p.Height) - base
				forger := spawnChild(t, nil, "forger", name, sound, int64(place(base)), sound)
				require.NoError(t, forger.answer())
				stored[name] = dataOf(t, name)
				header := bytes.Clone(mem.Bytes(base, mem.PageBytes))

				writer := inBackground(func() error { return pool.Update(ctx, func(*pm.Tx) error { return nil }) })
				reader := inBackground(func() error { return pool.View(ctx, func() error { return nil }) })
				requireStillWaiting(t, writer)
				forger.kill()
				requireQuarantined(t, <-writer)
				requireQuarantined(t, <-reader)
				requireRefused(t, name)
				require.Contains(t, s.poolStatus(name).Problem, "quarantined")
				require.Zero(t, p.Height)
				require.True(t, bytes.Equal(header, mem.Bytes(base, mem.PageBytes)), "the header changed")
				require.True(t, bytes.Equal(stored[name], dataOf(t, name)), "the data file changed")
			})
		}
		update(t, neighbour, func(tx *pm.Tx) error { return theirs.add(tx, 100) })
		require.NoError(t, neighbour.Close())

		s.killAndRestart()
		requirePile(t, open(t, "neighbour"), 2)
		for name, before := range stored {
			if mode == pm.DiskSync { // the log went with the working copy that it was for
				pool := open(t, name)
				requirePile(t, pool, 0)
				require.NoError(t, pool.Close())
			} else {
				requireRefused(t, name)
				require.True(t, bytes.Equal(before, dataOf(t, name)), "the data file of %s changed", name)
			}
			require.NoError(t, pm.Remove(patiently(t), name))
			require.NoDirExists(t, s.poolDir(name))
			createPile(t, name, inMode(mode), 100)
		}
	})
}
