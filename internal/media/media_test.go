package media

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/proctest"
)

func TestStoredNumbers(t *testing.T) {
	require.Equal(t, []Mode{0, 1, 2, 3, 4}, []Mode{Auto, DiskSync, CacheFlush, ProcessCrash, ForcedCacheFlush})
	require.Zero(t, Seal(0))
	require.Equal(t, []byte{1, 0, 0, 0, 0, 0, 0x21, 0x10}, Seal(1).Bytes())
	require.EqualValues(t, 0x20e4_313233343536, Seal(0x313233343536), `CRC-16/XMODEM of "123456"`)
}

func TestWordNoticesThreeBits(t *testing.T) {
	for _, value := range []uint64{0, 1, 1 << 47, 1<<WordBits - 1, 0x123456789abc} {
		w := Seal(value)
		require.True(t, w.Sound())
		require.Equal(t, value, w.Value())
		for i := range 64 {
			for j := range i + 1 {
				for k := range j + 1 { // equal indexes give the changes of one and two bits
					if change := Word(1)<<i | 1<<j | 1<<k; (w ^ change).Sound() {
						t.Fatalf("%#x with the bits %#x changed passes its check", w, change)
					}
				}
			}
		}
	}
}

// guardedPage returns random bytes between two pages that fault.
func guardedPage(t *testing.T) []byte {
	all, err := unix.Mmap(-1, 0, 3*mem.PageBytes, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, unix.Munmap(all)) })
	page := all[mem.PageBytes : 2*mem.PageBytes]
	require.NoError(t, unix.Mprotect(page, unix.PROT_READ|unix.PROT_WRITE))
	for i := range page {
		page[i] = byte(rand.Uint32())
	}
	return page
}

func TestFlushesKeepTheBytes(t *testing.T) {
	features := extendedFeatures()
	for _, c := range []struct {
		name    string
		with    instruction
		present bool
	}{{"CLFLUSH", clflush, true}, {"CLFLUSHOPT", clflushopt, features>>23&1 != 0}, {"CLWB", clwb, features>>24&1 != 0}} {
		t.Run(c.name, func(t *testing.T) {
			if !c.present {
				t.Skip("this processor lacks it")
			}
			require.GreaterOrEqual(t, best, c.with)
			defer func(old instruction) { best = old }(best)
			best = c.with
			page := guardedPage(t)
			want := bytes.Clone(page)
			for _, r := range []mem.Range{{Size: 4096}, {Size: 1}, {Base: 63, Size: 2}, {Base: 4095, Size: 1}, {Base: 4096}} {
				CPU{}.Flush(mem.Addr(&page[0])+r.Base, r.Size)
				CPU{}.Fence()
				require.Equal(t, want, page)
			}
		})
	}
}

func TestStreamAndPutWriteOnlyTheirBytes(t *testing.T) {
	src := guardedPage(t)
	for _, c := range []struct{ to, from, size uintptr }{{0, 0, 0}, {64, 3, 64}, {4096 - 192, 4096 - 192, 192}, {0, 0, 4096}} {
		dst := guardedPage(t)
		want := bytes.Clone(dst)
		copy(want[c.to:], src[c.from:][:c.size])
		CPU{}.Stream(mem.Addr(&dst[c.to]), mem.Addr(&src[c.from]), c.size)
		CPU{}.Fence()
		require.Equal(t, want, dst)

		copy(want[8:], Seal(7).Bytes())
		CPU{}.Put(mem.Addr(&dst[8]), uint64(Seal(7)))
		CPU{}.Fence()
		require.Equal(t, want, dst)
	}
}

func tempFile(t *testing.T, dir string) *os.File {
	f, err := os.CreateTemp(dir, "rpcool-media")
	require.NoError(t, err)
	require.NoError(t, os.Remove(f.Name()))
	t.Cleanup(func() { require.NoError(t, f.Close()) })
	return f
}

func requireChoices(t *testing.T, f *os.File, best Mode, medium string) {
	for asked := range modeCount + 1 {
		got, err := Choose(f, asked)
		switch asked {
		case Auto, best:
			require.NoError(t, err)
			require.Equal(t, best, got)
		case ProcessCrash, ForcedCacheFlush:
			require.NoError(t, err)
			require.Equal(t, asked, got)
		default:
			require.ErrorIs(t, err, errs.Unsupported)
			require.ErrorContains(t, err, medium+", which cannot give the durability "+asked.String())
		}
	}
}

func TestChooseInMemory(t *testing.T) {
	var fs unix.Statfs_t
	if unix.Statfs("/dev/shm", &fs) != nil || fs.Type != unix.TMPFS_MAGIC {
		t.Skip("/dev/shm is not a tmpfs")
	}
	requireChoices(t, tempFile(t, "/dev/shm"), ProcessCrash, "in memory")
}

func TestChooseOnADisk(t *testing.T) {
	dir := t.TempDir()
	f := tempFile(t, dir)
	if best, _ := Choose(f, Auto); best != DiskSync {
		proctest.Lacks(t, "%s is not on an ordinary disk", filepath.Dir(dir))
	}
	requireChoices(t, f, DiskSync, "an ordinary disk")
}

func TestReadGivesZerosPastTheEnd(t *testing.T) {
	f := OS{File: tempFile(t, t.TempDir())}
	require.NoError(t, f.Write([]byte("abc"), 0))
	require.NoError(t, f.Reserve(0, 4))
	b := []byte("......")
	require.NoError(t, f.Read(b, 1))
	require.Equal(t, "bc\x00\x00\x00\x00", string(b))
}
