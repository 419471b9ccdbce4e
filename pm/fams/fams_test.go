package fams_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/pm/fams"
)

func must[T any](v T, err error) T { return proctest.Must(v, err) }

func tempPath(t testing.TB) string { return filepath.Join(t.TempDir(), "a file é") }

// open opens a file until the test ends. It skips the test if the host lacks what the options ask for.
func open(t testing.TB, path string, size int, opts ...fams.Option) *fams.File {
	t.Helper()
	f, err := fams.Open(path, size, opts...)
	if errors.Is(err, fams.ErrUnsupported) {
		proctest.Need(t, err)
	}
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, f.Close()) })
	return f
}

var trackings = []fams.Tracking{fams.WriteProtect, fams.CopiedPages, fams.Marks}

// eachWay runs a test with each tracking, on a disk and with flushes.
func eachWay(t *testing.T, test func(t *testing.T, opts ...fams.Option)) {
	for _, tracking := range trackings {
		for _, d := range []fams.Durability{fams.DiskSync, fams.ForcedCacheFlush} {
			t.Run(fmt.Sprint(tracking, "/", d), func(t *testing.T) { test(t, fams.WithTracking(tracking), fams.WithDurability(d)) })
		}
	}
}

func requireBytes(t testing.TB, want, got []byte) {
	t.Helper()
	require.Equal(t, len(want), len(got), "the sizes")
	if !bytes.Equal(want, got) {
		i := 0
		for want[i] == got[i] {
			i++
		}
		t.Fatalf("byte %d is %d, not %d", i, got[i], want[i])
	}
}

// stored returns what a crash would now leave, through a copy of the file.
func stored(t testing.TB, path string) []byte {
	t.Helper()
	require.NoError(t, os.WriteFile(path+".copy", must(os.ReadFile(path)), 0o600))
	f := must(fams.Open(path+".copy", 0, fams.WithDurability(fams.ProcessCrash)))
	defer func() { require.NoError(t, f.Close()) }()
	return slices.Clone(f.Bytes())
}

func TestAgainstAModel(t *testing.T) {
	eachWay(t, func(t *testing.T, opts ...fams.Option) {
		path, rng, random := tempPath(t), rand.New(rand.NewPCG(1, 2)), rand.NewChaCha8([32]byte{})
		now := make([]byte, 1_500_001)
		f, synced := open(t, path, len(now), opts...), slices.Clone(now)
		for step := range short.Pick(150, 30) {
			switch choice := rng.IntN(20); {
			case choice < 10:
				size := 1 + rng.IntN([]int{1, 100, 100, 10_000, 400_000, len(now)}[rng.IntN(6)])
				off := []int{rng.IntN(len(now) - size + 1), len(now) - size}[step%5/4]
				_, _ = random.Read(now[off : off+size])
				if b := f.Bytes()[off : off+size]; copy(b, now[off:]) > 0 && f.Tracking() == fams.Marks {
					fams.MarkSlice(b)
				}
			case choice < 15:
				require.NoError(t, f.Sync())
				synced = slices.Clone(now)
			case choice == 15:
				base := &f.Bytes()[0]
				now = append(now, make([]byte, rng.IntN([]int{10, 100_000}[step%2]))...)
				require.NoError(t, f.Grow(len(now)))
				require.Same(t, base, &f.Bytes()[0])
			case choice == 16:
				require.NoError(t, f.Rollback())
				now = slices.Clone(synced)
			case choice == 17:
				require.NoError(t, f.Close())
				f, now = open(t, path, 1, opts...), slices.Clone(synced)
			case choice == 18:
				requireBytes(t, synced, stored(t, path))
			default:
				reader := open(t, path, 0, fams.ReadOnly())
				requireBytes(t, synced, reader.Bytes())
				require.NoError(t, reader.Close())
			}
			requireBytes(t, now, f.Bytes())
		}
	})
}

func TestTheKernelAndGoroutinesNeedNoMarks(t *testing.T) {
	for _, tracking := range trackings[:2] {
		t.Run(tracking.String(), func(t *testing.T) {
			path := tempPath(t)
			f := open(t, path, 64<<12, fams.WithTracking(tracking))
			b, random := f.Bytes(), must(os.Open("/dev/urandom"))
			defer func() { require.NoError(t, random.Close()) }()
			var writing sync.WaitGroup
			for part := range slices.Chunk(b, 16<<12) {
				writing.Go(func() {
					for i := range 2000 {
						part[i*521%len(part)]++
						if i%50 == 0 {
							must(random.Read(part[i*31%(len(part)-9):][:9]))
						}
						if i%100 == 0 {
							must(0, f.Sync())
						}
					}
				})
			}
			writing.Wait()
			require.NoError(t, f.Sync())
			requireBytes(t, b, stored(t, path))
		})
	}
}

func TestMarksBesideSyncs(t *testing.T) {
	path := tempPath(t)
	f := open(t, path, 4096, fams.WithTracking(fams.Marks), fams.WithDurability(fams.ProcessCrash))
	var writing sync.WaitGroup
	for line := range slices.Chunk(f.Bytes()[:256], 64) {
		writing.Go(func() {
			for i := range 3000 {
				line[i%64]++
				fams.MarkSlice(line)
				must(0, f.Sync())
			}
		})
	}
	writing.Wait()
	requireBytes(t, f.Bytes(), stored(t, path))
	require.Equal(t, 7, *fams.Mark(new(7)), "Go memory may be marked")
}

func TestVerifyReportsStoresWithoutMarks(t *testing.T) {
	for _, how := range []string{"option", "environment"} {
		path, opts := tempPath(t), []fams.Option{fams.WithTracking(fams.Marks), fams.Verify()}
		if how == "environment" {
			t.Setenv("RPCOOL_DEBUG", "1")
			opts = opts[:1]
		}
		f := open(t, path, 1<<20, opts...)
		b := f.Bytes()
		*fams.Mark(&b[5]) = 1
		require.NoError(t, f.Sync())
		*fams.Mark(&b[500]), b[5], b[70_001] = 1, 2, 3
		err := f.Sync()
		require.ErrorIs(t, err, fams.ErrUnmarked)
		require.ErrorContains(t, err, "in 2 places, first at the offsets [5 70001]")
		require.Zero(t, stored(t, path)[500])
		require.NoError(t, f.Sync())
		requireBytes(t, b, stored(t, path))
	}
}

func TestOpening(t *testing.T) {
	path := tempPath(t)
	_, err := fams.Open(path, 0)
	require.ErrorIs(t, err, fs.ErrNotExist)
	_, err = fams.Open(path+"/in/nothing", 1)
	require.ErrorIs(t, err, fs.ErrNotExist)
	for want, opts := range map[error][]fams.Option{
		fams.ErrLimit:       {fams.WithMaxSize(9)},
		fams.ErrUnsupported: {fams.WithDurability(fams.CacheFlush)},
		fs.ErrNotExist:      {fams.ReadOnly()},
	} {
		_, err = fams.Open(path, 10, opts...)
		require.ErrorIs(t, err, want)
	}
	for _, size := range []int{-1, 1<<40 + 1} {
		_, err = fams.Open(path, size)
		require.ErrorIs(t, err, fams.ErrLimit)
	}
	require.Empty(t, must(os.ReadDir(filepath.Dir(path))))

	f := open(t, path, 10, fams.WithMaxSize(5000))
	require.EqualValues(t, 0o600, must(os.Stat(path)).Mode())
	_, err = fams.Open(path, 10)
	require.ErrorIs(t, err, fams.ErrBusy)
	require.ErrorContains(t, err, fmt.Sprint("process ", os.Getpid()))
	require.ErrorIs(t, f.Grow(5001), fams.ErrFull)
	require.ErrorIs(t, f.Grow(-1), fams.ErrLimit)
	*fams.Mark(&f.Bytes()[9]) = 9
	require.NoError(t, errors.Join(f.Sync(), f.Close()))
	require.Nil(t, f.Bytes())
	require.ErrorIs(t, f.Sync(), fams.ErrClosed)

	require.NoError(t, open(t, path, 20).Close())
	reader := open(t, path, 0, fams.ReadOnly())
	require.Equal(t, append(append(make([]byte, 9), 9), make([]byte, 10)...), reader.Bytes())
	require.ErrorIs(t, reader.Sync(), fams.ErrReadOnly)
}

func TestAReaderBesideAWriterSeesOneSync(t *testing.T) {
	path := tempPath(t)
	f := open(t, path, 1<<20, fams.WithDurability(fams.ProcessCrash), fams.WithTracking(fams.Marks))
	stop := make(chan struct{})
	var writing sync.WaitGroup
	writing.Go(func() {
		for b := f.Bytes(); ; {
			for i := 0; i < len(b); i += 128 << 10 {
				*fams.Mark(&b[i])++
			}
			must(0, f.Sync())
			select {
			case <-stop:
				return
			default:
			}
		}
	})
	defer writing.Wait()
	defer close(stop)
	for seen := map[byte]bool{}; len(seen) < 10; {
		reader, err := fams.Open(path, 0, fams.ReadOnly())
		if errors.Is(err, fams.ErrBusy) {
			continue
		}
		require.NoError(t, err)
		b := reader.Bytes()
		for i := 0; i < len(b); i += 128 << 10 {
			require.Equal(t, b[0], b[i])
		}
		seen[b[0]] = true
		require.NoError(t, reader.Close())
	}
}

func TestVersions(t *testing.T) {
	path := tempPath(t)
	require.Empty(t, must(fams.Versions(path)))
	f := open(t, path, 100)
	var kept []fams.Version
	for n := 1; n <= 11; n++ {
		*fams.Mark(&f.Bytes()[0]) = byte(n)
		require.NoError(t, errors.Join(f.Sync(), f.Grow(100+5000*n)))
		*fams.Mark(&f.Bytes()[1])++ // it is not synced, and no more is the growth
		v, _, err := f.Keep()
		require.NoError(t, err)
		kept = append(kept, v)
	}
	require.NoError(t, errors.Join(os.Remove(kept[2].Path), os.WriteFile(path+".versions/notes", nil, 0o600)))
	kept = slices.Delete(kept, 2, 3)
	require.Equal(t, kept, must(fams.Versions(path)))
	for _, v := range kept {
		old := must(fams.OpenVersion(path, v.Number))
		requireBytes(t, append([]byte{byte(v.Number), byte(v.Number - 1)}, make([]byte, 98+5000*(v.Number-1))...), old.Bytes())
		require.ErrorIs(t, old.Grow(1<<20), fams.ErrReadOnly)
		require.NoError(t, old.Close())
	}
	_, err := fams.OpenVersion(path, 3)
	require.ErrorIs(t, err, fs.ErrNotExist)
}
