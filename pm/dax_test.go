//go:build system

package pm_test

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/lab"
	"example.com/rpcool/pm"
	"example.com/rpcool/pm/fams"
)

const (
	daxDevice = "/dev/pmem0"
	daxMount  = "/mnt"

	daxAttach = `
		modprobe -a nfit nd_pmem ext4
		until [ -b ` + daxDevice + ` ]; do sleep 0.1; done
		mkdir ` + daxMount + "\n"
	daxFormat = `
		ndctl create-namespace -f -e namespace0.0 -m fsdax >/dev/null
		mkfs.ext4 -q -b 4096 ` + daxDevice + "\n"

	// ackMarker starts the line by which the guest tells the host of a commit.
	ackMarker = "acknowledged: "
	// busyLayerBytes makes the pool grow every few commits.
	busyLayerBytes = 200 << 10
	// stalledLayerBytes makes the stalled transaction outgrow its first log.
	stalledLayerBytes = 1 << 20
)

var acknowledged = flag.Int64("acknowledged", 0, "the last commit that the host heard of before it cut the power")

// TestSystemDAX boots two guests in turn on one NVDIMM. The tests below run in them.
func TestSystemDAX(t *testing.T) {
	machine := lab.Machine{Devices: []lab.Device{lab.NVDIMM(t, 256<<20)}, Setup: daxAttach + daxFormat}
	guest := machine.Boot(t, "-test.v", "-test.failfast", "-test.run=^TestGuestDAX(Pool|File|Absent|Withdrawn|UntilPowerCut)$")
	var last string
	for range 30 {
		last = guest.Await(ackMarker)
	}
	guest.PowerOff()

	machine.Setup = daxAttach
	guest = machine.Boot(t, "-test.v", "-test.run=^TestGuestDAXAfterPowerCut$", "-acknowledged="+last)
	guest.Await("--- PASS: TestGuestDAXAfterPowerCut")
	guest.Wait()
}

// mountedSite mounts a file system until the test ends, and returns a site with its data in dir there.
func mountedSite(t *testing.T, fsType, options, dir string) *daemonSite {
	t.Helper()
	lab.GuestOnly(t)
	require.NoError(t, unix.Mount(daxDevice, daxMount, fsType, 0, options))
	t.Cleanup(func() { require.NoError(t, unix.Unmount(daxMount, 0)) })
	s := newDaemonSite(t)
	s.data = filepath.Join(daxMount, dir)
	return s
}

var smapsEntry = regexp.MustCompile(`(?ms)^[0-9a-f]+-[0-9a-f]+ ([^\n]*)$.*?^VmFlags:([^\n]*)$`)

// requireMapSync requires this process to map files whose paths start with prefix, and always with MAP_SYNC.
func requireMapSync(t *testing.T, prefix string) {
	t.Helper()
	smaps, err := os.ReadFile("/proc/self/smaps")
	require.NoError(t, err)
	found := false
	for _, entry := range smapsEntry.FindAllStringSubmatch(string(smaps), -1) {
		if strings.Contains(entry[1], prefix) {
			require.Contains(t, strings.Fields(entry[2]), "sf", entry[1])
			found = true
		}
	}
	require.True(t, found, "nothing maps %s", prefix)
}

// storedBytes returns the size of a file's blocks.
func storedBytes(t *testing.T, path string) int64 {
	t.Helper()
	var st unix.Stat_t
	require.NoError(t, unix.Stat(path, &st))
	return st.Blocks * 512
}

func TestGuestDAXPool(t *testing.T) {
	s := mountedSite(t, "ext4", "dax", "pool")
	s.start()
	pool := create(t, "p")
	require.Equal(t, pm.CacheFlush, pool.Durability())
	p := root[pile](t, pool)
	data, logs := filepath.Join(s.poolDir("p"), "data"), filepath.Join(s.poolDir("p"), "logs")
	const largeBytes = 12 << 20

	t.Log("commits and a rollback")
	for range 3 {
		update(t, pool, func(tx *pm.Tx) error { return p.add(tx, 100) })
	}
	requireMapSync(t, data)
	requireMapSync(t, logs)
	require.ErrorIs(t, pool.Update(t.Context(), func(tx *pm.Tx) error {
		require.NoError(t, p.drop(tx))
		require.NoError(t, p.add(tx, 3<<20))
		return errGiveUp
	}), errGiveUp)
	requirePile(t, pool, 3)
	small := stats(t, pool)

	t.Log("growth, which another process sees, and an object larger than a puddle")
	writer := puppetOn(t, "p")
	for range 40 {
		update(t, pool, func(tx *pm.Tx) error { return p.add(tx, busyLayerBytes) })
	}
	update(t, pool, func(tx *pm.Tx) error { return p.add(tx, largeBytes) })
	writer.do("verify", 44)
	require.Greater(t, storedBytes(t, data), int64(40*busyLayerBytes+largeBytes))

	t.Log("a log that grows")
	require.ErrorIs(t, pool.Update(t.Context(), func(tx *pm.Tx) error {
		fillBytes(pm.EditSlice(tx, p.Top.Bytes), 0xff)
		require.Greater(t, s.poolStatus("p").LogBytes, uint64(largeBytes))
		requireMapSync(t, data)
		requireMapSync(t, logs)
		return errGiveUp
	}), errGiveUp)
	requirePile(t, pool, 44)

	t.Log("a writer killed in a transaction")
	writer.do("stall")
	require.EqualValues(t, 45, p.Height)
	writer.kill()
	requirePile(t, pool, 44)

	t.Log("giving space back")
	for range 41 {
		update(t, pool, p.drop)
	}
	awaitSuccess(t, func() error {
		if held := storedBytes(t, data); held > small.PuddleBytes+2<<20 {
			return fmt.Errorf("%s still holds %d bytes", data, held)
		}
		return nil
	})
	update(t, pool, func(tx *pm.Tx) error { return p.add(tx, largeBytes) })
	requirePile(t, reopen(t, pool), 4)
	requireMapSync(t, data)
}

func openFile(t *testing.T, name string, opts ...fams.Option) *fams.File {
	t.Helper()
	f, err := fams.Open(filepath.Join(daxMount, name), 4096, opts...)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, f.Close()) })
	require.Equal(t, fams.CacheFlush, f.Durability())
	return f
}

func TestGuestDAXFile(t *testing.T) {
	mountedSite(t, "ext4", "dax", "")
	_, err := fams.Open(filepath.Join(daxMount, "protected"), 1, fams.WithTracking(fams.WriteProtect))
	require.ErrorIs(t, err, fams.ErrUnsupported)
	require.Equal(t, fams.CopiedPages, openFile(t, "default").Tracking())
	for _, tracking := range []fams.Tracking{fams.CopiedPages, fams.Marks} {
		f, want := openFile(t, tracking.String(), fams.WithTracking(tracking)), make([]byte, 3<<20)
		require.NoError(t, f.Grow(len(want)))
		for i, size := range []int{100, 1100 << 10, 5000, 1} { // the second is too large for the log
			require.True(t, bytes.Equal(want, f.Bytes())) // so pages are read before they are written
			fillBytes(want[len(want)-size:], byte(i+1))
			fillBytes(fams.MarkSlice(f.Bytes()[len(want)-size:]), byte(i+1))
			require.NoError(t, f.Sync())
		}
		*fams.Mark(&f.Bytes()[0])++
		require.NoError(t, f.Rollback())
		require.True(t, bytes.Equal(want, f.Bytes()))
		require.NoError(t, f.Close())
		f = openFile(t, tracking.String(), fams.WithTracking(fams.Marks))
		require.True(t, bytes.Equal(want, f.Bytes()))
		requireMapSync(t, filepath.Join(daxMount, tracking.String()))
	}
}

func TestGuestDAXAbsent(t *testing.T) {
	for fsType, best := range map[string]pm.Durability{"ext4": pm.DiskSync, "tmpfs": pm.ProcessCrash} {
		t.Run(fsType, func(t *testing.T) {
			mountedSite(t, fsType, "", "plain").start()
			_, err := pm.Open(t.Context(), "p", pm.Create(), pm.WithDurability(pm.CacheFlush))
			require.ErrorIs(t, err, pm.ErrUnsupported)
			require.Equal(t, best, create(t, "p").Durability())
		})
	}
}

// A pool that asked for no durability follows its medium. One that asked for CacheFlush does not.
func TestGuestDAXWithdrawn(t *testing.T) {
	t.Run("with", func(t *testing.T) {
		mountedSite(t, "ext4", "dax", "withdrawn").start()
		createPile(t, "any", nil, 100)
		createPile(t, "strict", inMode(pm.CacheFlush), 100)
	})
	t.Run("without", func(t *testing.T) {
		mountedSite(t, "ext4", "", "withdrawn").start()
		_, err := pm.Open(t.Context(), "strict")
		require.ErrorIs(t, err, pm.ErrUnsupported)
		pool := open(t, "any")
		require.Equal(t, pm.DiskSync, pool.Durability())
		p := root[pile](t, pool)
		update(t, pool, func(tx *pm.Tx) error { return p.add(tx, 100) })
	})
	t.Run("with again", func(t *testing.T) {
		mountedSite(t, "ext4", "dax", "withdrawn").start()
		requirePile(t, open(t, "strict"), 1)
		pool := open(t, "any")
		require.Equal(t, pm.CacheFlush, pool.Durability())
		requirePile(t, pool, 2)
	})
}

// TestGuestDAXUntilPowerCut leaves one pool in a transaction, and commits to
// another and to a failure-atomic file until the host cuts the power, at whatever step that falls on.
func TestGuestDAXUntilPowerCut(t *testing.T) {
	mountedSite(t, "ext4", "dax", "cut").start()
	createPile(t, "stalled", nil, 100, stalledLayerBytes)
	puppetOn(t, "stalled").do("stall")

	pool := create(t, "busy")
	p := root[pile](t, pool)
	file := openFile(t, "file")
	for range 250 {
		update(t, pool, func(tx *pm.Tx) error { return p.add(tx, busyLayerBytes) })
		require.NoError(t, file.Grow(4096*int(p.Height)))
		fillBytes(file.Bytes(), byte(p.Height))
		require.NoError(t, file.Sync())
		fmt.Println(ackMarker + fmt.Sprint(p.Height))
	}
	t.Fatal("the power stayed on")
}

func TestGuestDAXAfterPowerCut(t *testing.T) {
	s := mountedSite(t, "ext4", "dax", "cut")
	stored, err := os.ReadFile(filepath.Join(s.poolDir("stalled"), "data"))
	require.NoError(t, err)
	require.True(t, bytes.Contains(stored, bytes.Repeat([]byte{0xff}, stalledLayerBytes)), "there is nothing to roll back")

	s.start()
	requirePile(t, open(t, "stalled", pm.ReadOnly()), 2)
	s.requireTidy()

	pool := open(t, "busy")
	require.Equal(t, pm.CacheFlush, pool.Durability())
	p := root[pile](t, pool)
	height := p.Height
	t.Logf("%d commits were acknowledged, and %d recovered", *acknowledged, height)
	require.Positive(t, *acknowledged)
	require.GreaterOrEqual(t, height, *acknowledged)
	requirePile(t, pool, height)
	update(t, pool, func(tx *pm.Tx) error { return p.add(tx, busyLayerBytes) })
	requirePile(t, pool, height+1)

	synced := openFile(t, "file").Bytes()
	require.GreaterOrEqual(t, int64(synced[0]), *acknowledged)
	require.True(t, bytes.Equal(bytes.Repeat(synced[:1], 4096*int(synced[0])), synced))
}
