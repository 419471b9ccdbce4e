package powerfail

import (
	"errors"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/synclog"
)

func eachFileStory(t *testing.T, test func(*testing.T, *fileTrial)) {
	t.Parallel()
	for _, s := range fileStories {
		t.Run(s.String(), func(t *testing.T) {
			t.Parallel()
			trial := &fileTrial{fileStory: s, random: *random}
			test(t, trial)
			trial.report(t)
		})
	}
}

// fileTrial crashes a story.
type fileTrial struct {
	fileStory
	tally
	random  int
	omitted string // the barrier that does nothing
}

// watch has check called at each of f's points, until it fails.
func (n *fileTrial) watch(f *filer, check func() error) {
	f.atPoint = func(op string, d *device) (bool, error) {
		if f.disk.look(); f.err == nil {
			if err := check(); err != nil {
				f.stop(at(f.points, step(op, d), err))
			}
		}
		return n.omitted != "" && fileBarrier(op) == n.omitted, nil
	}
}

// run tells the story, with check at each point.
func (n *fileTrial) run(check func(*filer) error) error {
	f := n.begin()
	defer f.close()
	n.watch(f, func() error {
		if !chosen(f.points) {
			return nil
		}
		return check(f)
	})
	_, err := f.play(n.actions)
	return err
}

// judge repairs f's images, from one up to another.
func (n *fileTrial) judge(f *filer, point uint64, from, to int) error {
	n.points++
	for i := from; i < to; i++ {
		n.images++
		after := newFiler(f.disk.image(point, i), n.mode, f.states)
		err := after.repair()
		if after.close(); err != nil {
			return fmt.Errorf("after %s: %w", imageName(i), err)
		}
	}
	return nil
}

func (n *fileTrial) crash(f *filer) error {
	return n.judge(f, uint64(f.points), killImage, f.disk.images(n.random))
}

// resume repairs an image of f and syncs once more, with a power failure at each point of that.
func (n *fileTrial) resume(f *filer, image int) error {
	next := newFiler(f.disk.image(uint64(f.points), image), n.mode, f.states)
	defer next.close()
	next.stamp = f.stamp
	n.watch(next, func() error { // one that keeps nothing, and a random one, by turns
		first := bareImage + (f.points+next.points)%2
		return n.judge(next, uint64(f.points<<10+next.points), first, first+max(n.random/usualImages, 1))
	})
	if _, err := next.play([]action{openFile, change(1, 0, -1), syncFile}); err != nil {
		return fmt.Errorf("after %s and a restart: %w", imageName(image), err)
	}
	return nil
}

func (n *fileTrial) crashTwice(f *filer) error {
	if !taken(f.points, n.every) {
		return nil
	}
	if err := n.resume(f, killImage); err != nil || f.file.durable() {
		return err
	}
	return n.resume(f, firstRandomImage)
}

func TestFileCrash(t *testing.T) {
	eachFileStory(t, func(t *testing.T, n *fileTrial) {
		if n.every > 1 {
			n.random = (n.random + 2) / 3
		}
		require.NoError(t, n.run(n.crash))
	})
}

func TestFileCrashInRepair(t *testing.T) {
	eachFileStory(t, func(t *testing.T, n *fileTrial) { require.NoError(t, n.run(n.crashTwice)) })
}

// fail tells the story with an error from the which'th of the operations, and reports whether there are so many.
func (n *fileTrial) fail(t *testing.T, which int, with error, ops ...string) (failed bool) {
	f, seen := n.begin(), 0
	defer f.close()
	var where string
	f.atPoint = func(op string, _ *device) (bool, error) {
		if slices.Contains(ops, op) {
			if seen++; seen == which {
				where = fmt.Sprint(op, " at point ", f.points)
				return false, with
			}
		}
		return false, nil
	}
	rest, err := f.play(n.actions)
	if seen < which {
		require.NoError(t, err)
		return false
	}
	require.Error(t, err, where)
	require.Equal(t, errors.Is(with, errs.Full), errors.Is(err, errs.Full), "%s: %v", where, err)
	require.NoError(t, n.judge(f, uint64(which), killImage, firstRandomImage+1), where)
	if errors.Is(with, errs.Full) {
		_, err = f.play(rest)
		require.NoError(t, err, where)
		require.NoError(t, n.crash(f), where)
		return true
	}
	if f.log != nil { // or it was Open that failed
		points := f.points
		for _, retry := range []error{f.log.Commit(f.now, nil), f.log.Commit(f.now, f.pages), growBy(pageBytes)(f), checkpoint(f)} {
			require.ErrorIs(t, retry, errs.Storage, where)
		}
		require.Equal(t, points, f.points, "it went on after %s", where)
	}
	if n.every == 1 {
		require.NoError(t, n.resume(f, killImage), where)
		return true
	}
	next := newFiler(f.disk.image(0, killImage), n.mode, f.states)
	defer next.close()
	require.NoError(t, next.repair(), where)
	require.NoError(t, n.judge(next, 0, bareImage, firstRandomImage), where)
	return true
}

func TestFileStorageFails(t *testing.T) {
	eachFileStory(t, func(t *testing.T, n *fileTrial) {
		for which := 1; n.fail(t, which, errSync, "Write", "Sync", "Reserve", "Truncate"); {
			which++
		}
		require.Positive(t, n.images)
	})
}

func TestFileDiskFills(t *testing.T) {
	eachFileStory(t, func(t *testing.T, n *fileTrial) {
		for which := 1; n.fail(t, which, errNoRoom, "Reserve"); {
			which++
		}
		require.Positive(t, n.images)
	})
}

// fileBarrier names an operation that makes something durable, by its place in package synclog.
func fileBarrier(op string) (name string) {
	if !slices.Contains([]string{"Stream", "Put", "Fence", "Sync"}, op) {
		return ""
	}
	var pcs [16]uintptr
	frames := runtime.CallersFrames(pcs[:runtime.Callers(2, pcs[:])])
	for f, more := frames.Next(); more; f, more = frames.Next() {
		if strings.Contains(f.Function, "/synclog.") {
			function := f.Function[strings.LastIndexByte(f.Function, '.')+1:]
			if name += fmt.Sprint(" in ", function, ":", f.Line); function != "put" { // which is for two words
				break
			}
		}
	}
	return op + name
}

func TestEveryBarrierOfAFileIsNeeded(t *testing.T) {
	t.Parallel()
	uses := map[string][]fileStory{}
	for _, s := range fileStories {
		f, seen := s.begin(), map[string]bool{"": true}
		f.atPoint = func(op string, _ *device) (bool, error) {
			// The light stories come first, and a heavy one is for a barrier that they lack.
			if name := fileBarrier(op); !seen[name] && (len(uses[name]) == 0 || uses[name][0].every == s.every) {
				uses[name], seen[name] = append(uses[name], s), true
			}
			return false, nil
		}
		must(f.play(s.actions))
		f.close()
	}
	require.NotEmpty(t, uses)
	for _, name := range slices.Sorted(maps.Keys(uses)) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			for _, random := range []int{2, 12, 100} {
				for _, s := range uses[name] {
					n := &fileTrial{fileStory: s, random: random, omitted: name}
					check := n.crash
					if strings.Contains(name, " in Open:") {
						check = n.crashTwice
					}
					if err := n.run(check); err != nil {
						t.Logf("%v, after %d images: %v", s, n.images, err)
						return
					}
				}
			}
			t.Errorf("-seed %d: no violation; remove the barrier, or add a story that needs it", *seed)
		})
	}
}

// meter counts what a log asks of its medium and its cache.
type meter struct {
	medium
	*cache
	bytes, contents int // written in all, and to the contents
}

func (m *meter) count(off int64, size int) {
	if m.bytes += size; off >= synclog.ContentsOffset {
		m.contents += size
	}
}

func (m *meter) Write(b []byte, off int64) error {
	m.count(off, len(b))
	return m.medium.Write(b, off)
}

func (m *meter) WriteDurably(b []byte, off int64) error {
	m.count(off, len(b))
	return m.medium.WriteDurably(b, off)
}

func (m *meter) Stream(dst, src, size uintptr) {
	m.count(int64(dst-mem.Addr(&m.live[0])), int(size))
	m.cache.Stream(dst, src, size)
}

func TestWhatASmallSyncCosts(t *testing.T) {
	for mode, want := range map[media.Mode]map[string]int{
		media.DiskSync:   {"Write": 2, "Sync": 1},
		media.CacheFlush: {"Stream": 2, "Fence": 2},
	} {
		f := fileStory{mode: mode}.begin()
		must(f.play([]action{create(100_000), openFile}))
		m := &meter{medium: f.file, cache: f.flushes}
		var c media.Cache
		if mode.Flushes() {
			c = m
		}
		f.log = must(synclog.Open(m, c))
		var ops map[string]int
		f.atPoint = func(op string, _ *device) (bool, error) {
			ops[op]++
			return false, nil
		}
		cost := func(act action) {
			ops, m.bytes, m.contents = map[string]int{}, 0, 0
			require.NoError(t, errors.Join(act(f), syncFile(f)))
		}
		cost(change(1, 5000))
		require.Equal(t, want, ops, mode)
		require.Equal(t, mem.LineBytes, m.contents, mode)
		require.LessOrEqual(t, m.bytes, 512, mode)
		t.Logf("%v: %d bytes for one", mode, m.bytes)

		cost(change(2, 63, 20_000, 90_000))
		require.Equal(t, [2]int{want["Sync"], want["Fence"]}, [2]int{ops["Sync"], ops["Fence"]}, mode)
		require.Equal(t, 4*mem.LineBytes, m.contents, mode)

		cost(change(0, 5000))
		require.Empty(t, ops, "nothing changed")
		f.close()
	}
}
