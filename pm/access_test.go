package pm_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/pm"
)

// These users and groups need not exist.
const (
	ownerUID, strangerUID = 61001, 61002
	ownerGID, strangerGID = 62001, 62002
)

// puppetAs starts a puppet as another user.
func puppetAs(t *testing.T, uid, gid uint32, groups ...uint32) *childProcess {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Skip("only root can run a child as another user")
	}
	c, err := startChild(t, &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: gid, Groups: groups}}, "puppet")
	if errors.Is(err, syscall.EPERM) || errors.Is(err, syscall.EINVAL) {
		t.Skipf("this root cannot become user %d: %v", uid, err)
	}
	require.NoError(t, err)
	t.Cleanup(c.stop)
	return c
}

func storeFaults(p *int64) (faulted bool) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { _, faulted = recover().(interface{ Addr() uintptr }) }()
	*p = -1
	return false
}

// overstep tries to write with all that a read-only opener has, and names each way that works.
func (p *puppet) overstep(ctx context.Context) (worked error) {
	refused := func(way string, err error) {
		if err == nil {
			worked = errors.Join(worked, fmt.Errorf("%s works", way))
		}
	}
	if !storeFaults(&p.pile.Height) {
		refused("a store", nil)
	}
	page := mem.Bytes(mem.Addr(p.pile)&^(mem.PageBytes-1), mem.PageBytes)
	refused("mprotect", unix.Mprotect(page, unix.PROT_READ|unix.PROT_WRITE))
	refused("MADV_REMOVE", unix.Madvise(page, unix.MADV_REMOVE))

	session, err := control.Open(ctx, control.SocketPath())
	if err != nil {
		return err
	}
	m, err := session.OpenPool(ctx, control.PoolSpec{Name: p.pool.Name(), ReadOnly: true})
	if err != nil {
		return err
	}
	for name, f := range map[string]*os.File{"the image": m.Heap.File, "the board": m.Board, "the pin": m.Pin, "the shelf": m.Shelf} {
		if f == nil {
			continue
		}
		fd := int(f.Fd())
		_, err := unix.Mmap(fd, 0, mem.PageBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		refused("mmap of "+name, err)
		_, err = unix.Pwrite(fd, []byte{0xff}, 0)
		refused("pwrite to "+name, err)
		refused("ftruncate of "+name, unix.Ftruncate(fd, 0))
		refused("a hole in "+name, unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, mem.PageBytes))
		if os.Geteuid() == strangerUID { // the daemon's own user can reach its files anyway
			refused("fchmod of "+name, unix.Fchmod(fd, 0o666))
			_, err = os.OpenFile(fmt.Sprint("/proc/self/fd/", fd), os.O_RDWR, 0)
			refused("reopening "+name, err)
		}
	}
	// The daemon applies a log with its own rights.
	_, err = session.NewLog(ctx)
	refused("asking for an undo log", err)
	return errors.Join(worked, session.Close())
}

func TestReadOnlyOpenerHasNoWayToWrite(t *testing.T) {
	short.Skip(t, "permissions")
	eachModeAtSite(t, func(t *testing.T, _ *daemonSite, mode pm.Durability) {
		createPile(t, "pile", inMode(mode, pm.WithMode(0o644)), 100)
		pool := open(t, "pile")
		test := func(t *testing.T, reader *childProcess) {
			reader.do("read", "pile")
			for _, order := range []string{"add 100", "stall-parallel"} {
				require.ErrorIs(t, reader.try(order), pm.ErrDenied)
			}
			reader.do("overstep")
			reader.do("verify", 1)
			requirePile(t, pool, 1)
		}
		t.Run("owner", func(t *testing.T) { test(t, spawnChild(t, nil, "puppet")) })
		t.Run("stranger", func(t *testing.T) { test(t, puppetAs(t, strangerUID, strangerGID)) })
	})
}

func TestModeDecidesWhichUsersMayOpen(t *testing.T) {
	short.Skip(t, "permissions")
	startDaemonSite(t)
	owner := puppetAs(t, ownerUID, ownerGID)
	users := []struct {
		*childProcess
		class string
		shift int
	}{
		{owner, "its owner", 6},
		{puppetAs(t, strangerUID, ownerGID), "its group", 3},
		{puppetAs(t, strangerUID, strangerGID, strangerGID+1, ownerGID), "its group", 3},
		{puppetAs(t, strangerUID, strangerGID, strangerGID+1), "others", 0},
	}
	for _, perm := range []int{0o600, 0o640, 0o660, 0o664, 0o666, 0o606, 0o622} {
		name := fmt.Sprintf("mode%o", perm)
		owner.do("create", name, perm)
		owner.do("close")
		for _, u := range users {
			// Create gives no rights over a pool that exists.
			for order, need := range map[string]int{"read " + name: 4, "open " + name: 6, fmt.Sprint("create ", name, " ", 0o666): 6} {
				err := u.try(order)
				if perm>>u.shift&need != need {
					require.ErrorIs(t, err, pm.ErrDenied, "%s by %s", order, u.class)
					require.ErrorContains(t, err, fmt.Sprintf("mode %04o) does not let %s", perm, u.class))
					continue
				}
				require.NoError(t, err, "%s by %s", order, u.class)
				if need == 6 {
					u.do("add", 100)
				}
				u.do("close")
			}
			if u.childProcess != owner {
				require.ErrorIs(t, u.try("remove", name), pm.ErrDenied)
			}
		}
		owner.do("remove", name)
	}
}

func TestPoolThatAnotherProcessMapsCannotBeRemoved(t *testing.T) {
	s := startDaemonSite(t)
	reader := spawnChild(t, nil, "puppet")
	reader.do("create", "pile", 0o600)
	reader.do("close")
	reader.do("read", "pile")
	requireBusy := func() {
		t.Helper()
		err := pm.Remove(patiently(t), "pile")
		require.ErrorIs(t, err, pm.ErrBusy)
		require.ErrorContains(t, err, fmt.Sprintf("process %d ", reader.pid()))
	}
	requireBusy()
	reader.do("verify", 0)
	s.killAndRestart()
	requireBusy()

	reader.kill()
	require.NoError(t, pm.Remove(patiently(t), "pile"))
	require.NoDirExists(t, s.poolDir("pile"))
	_, err := pm.Open(patiently(t), "pile")
	require.ErrorIs(t, err, pm.ErrNotFound)
}

func TestKilledOpenersLeaveTheDaemonNoDescriptors(t *testing.T) {
	short.Skip(t, "descriptors")
	t.Setenv("GOGC", "off") // or the daemon's collector would close what it leaks
	eachModeAtSite(t, func(t *testing.T, s *daemonSite, mode pm.Durability) {
		descriptors := func() int { return len(proctest.Descriptors(s.daemon.pid())) }
		rounds := func() {
			for _, orders := range [][]string{
				{"open pile"}, {"open pile", "stall"}, {"open pile", "stall-parallel"}, {"read pile", "stall-view"},
			} {
				c := spawnChild(t, nil, "puppet")
				for _, order := range orders {
					c.do(order)
				}
				c.kill()
			}
		}
		requireAtMost := func(before int) {
			t.Helper()
			awaitSuccess(t, func() error {
				if now := descriptors(); now > before {
					return fmt.Errorf("the daemon had %d descriptors, and has %d", before, now)
				}
				return nil
			})
		}
		createPile(t, "pile", inMode(mode), 100)
		idle := descriptors()
		rounds()
		requireAtMost(idle)

		// This time the pool stays active throughout.
		pool := open(t, "pile", pm.ReadOnly())
		active := descriptors()
		rounds()
		rounds()
		requireAtMost(active)
		requirePile(t, pool, 1)
		s.requireTidy()
	})
}
