package fams_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/internal/synclog"
	"example.com/rpcool/pm/fams"
)

// inChild runs work in another process, which it may cripple.
func inChild(t *testing.T, work func(path string)) (path string, parent bool) {
	if path, ok := proctest.Rerunning(); ok {
		work(path)
		return path, false
	}
	path = tempPath(t)
	proctest.RequirePass(t, proctest.Rerun(t, path))
	return path, true
}

// startRerun runs this test in another process. It returns its id, a function that returns its next number, and one that kills it.
func startRerun(t *testing.T, path string) (pid int, next func() (int, bool), kill func()) {
	p := must(proctest.Launch(t, proctest.Rerun(t, path)))
	kill = func() { p.Signal(syscall.SIGKILL) }
	t.Cleanup(kill) // it should be dead already
	var said []string
	next = func() (int, bool) {
		for line := range p.Lines() {
			if n, err := strconv.Atoi(line); err == nil {
				return n, true
			}
			said = append(said, line)
		}
		require.EqualError(t, p.Wait(), "signal: killed", "%s\n%s", strings.Join(said, "\n"), p.Stderr())
		return 0, false
	}
	return p.Pid(), next, kill
}

const firstRoundBytes = 1200 << 10

func roundBytes(round int) int { return firstRoundBytes + round/5*1000 }

// playRound makes b, which has roundBytes, what it is after a round. Some fill much of the log, and some are too large for it.
func playRound(b []byte, round int, mark func([]byte) []byte) {
	rng := rand.New(rand.NewPCG(1, uint64(round)))
	size := []int{1, 100, 300_000, 5000, 100, 300_000, 1100 << 10}[round%7]
	for _, part := range [][]byte{b[rng.IntN(len(b)-size):][:size], b[len(b)-9:]} {
		part[0] = byte(round)
		for n := 1; n < len(part); n *= 2 {
			copy(part[n:], part[:n])
		}
		mark(part)
	}
	binary.LittleEndian.PutUint64(mark(b[:8]), uint64(round))
}

func unmarked(b []byte) []byte { return b }

func roundOf(f *fams.File) int { return int(binary.LittleEndian.Uint64(f.Bytes())) }

// syncRound plays the next round on f.
func syncRound(f *fams.File) error {
	round, mark := roundOf(f)+1, unmarked
	if f.Tracking() == fams.Marks {
		mark = fams.MarkSlice
	}
	if err := f.Grow(roundBytes(round)); err != nil {
		return err
	}
	playRound(f.Bytes(), round, mark)
	return f.Sync()
}

// rounds is what a file should hold.
type rounds struct {
	played int
	bytes  []byte
}

// require requires f to be as an acknowledged round left it, or as the next did.
func (r *rounds) require(t *testing.T, f *fams.File, acknowledged int) {
	t.Helper()
	require.Contains(t, []int{acknowledged, acknowledged + 1}, roundOf(f))
	r.bytes = append(r.bytes, make([]byte, roundBytes(r.played)-len(r.bytes))...)
	for r.played < roundOf(f) {
		r.played++
		r.bytes = append(r.bytes, make([]byte, roundBytes(r.played)-len(r.bytes))...)
		playRound(r.bytes, r.played, unmarked)
	}
	requireBytes(t, r.bytes, f.Bytes())
}

func survivesKills(t *testing.T, opts ...fams.Option) {
	if path, ok := proctest.Rerunning(); ok {
		fmt.Println(-1)
		for f := open(t, path, firstRoundBytes, opts...); ; {
			fmt.Println(roundOf(f))
			require.NoError(t, syncRound(f))
		}
	}
	path, rng, want := tempPath(t), rand.New(rand.NewPCG(3, 4)), new(rounds)
	require.NoError(t, open(t, path, firstRoundBytes, opts...).Close())
	for range short.Pick(8, 2) {
		_, next, kill := startRerun(t, path)
		last := want.played
		for i, lines := 0, 1+rng.IntN(8); ; i++ { // with one line, it dies in Open
			if i == lines {
				time.Sleep(time.Duration(rng.IntN(2000)) * time.Microsecond)
				kill()
			}
			n, alive := next()
			if last = max(last, n); !alive {
				break
			}
		}
		reader := open(t, path, 0, fams.ReadOnly()) // which leaves the repair to the next child
		want.require(t, reader, last)
		require.NoError(t, reader.Close())
	}
	require.Positive(t, want.played)
	want.require(t, open(t, path, 0, opts...), want.played)
}

func TestKills(t *testing.T) { eachWay(t, survivesKills) }

func TestKillsDuringCreation(t *testing.T) {
	if dir, ok := proctest.Rerunning(); ok {
		for n := 0; ; n++ {
			fmt.Println(n)
			require.NoError(t, must(fams.Open(filepath.Join(dir, fmt.Sprint(n)), 5000, fams.WithTracking([]fams.Tracking{0, fams.CopiedPages, fams.Marks}[n%3]))).Close())
		}
	}
	for try := range short.Pick(20, 2) {
		dir := t.TempDir()
		_, next, kill := startRerun(t, dir)
		for range 1 + try%3 {
			next()
		}
		time.Sleep(time.Duration(try) * 150 * time.Microsecond)
		kill()
		last := try % 3
		for n, alive := next(); alive; n, alive = next() {
			last = n
		}
		left := must(os.ReadDir(dir))
		require.Contains(t, []int{last, last + 1}, len(left))
		for _, e := range left {
			must(strconv.Atoi(e.Name()))
			reader := open(t, filepath.Join(dir, e.Name()), 0, fams.ReadOnly())
			requireBytes(t, make([]byte, 5000), reader.Bytes())
			require.NoError(t, reader.Close())
		}
	}
}

func TestAWriterInAnotherProcess(t *testing.T) {
	if path, ok := proctest.Rerunning(); ok {
		require.NoError(t, syncRound(open(t, path, firstRoundBytes)))
		fmt.Println(1)
		time.Sleep(time.Hour)
	}
	path := tempPath(t)
	pid, next, kill := startRerun(t, path)
	next()
	before := must(os.ReadFile(path))
	require.NoError(t, os.Link(path, path+".link"))
	for _, name := range []string{path, path + ".link"} {
		_, err := fams.Open(name, 2*firstRoundBytes)
		require.ErrorIs(t, err, fams.ErrBusy)
		require.ErrorContains(t, err, fmt.Sprintf("process %d has", pid))
	}
	requireBytes(t, before, must(os.ReadFile(path)))
	new(rounds).require(t, open(t, path, 0, fams.ReadOnly()), 1)
	kill()
	next()
	new(rounds).require(t, open(t, path, 0), 1)
}

// fillDisk takes all the room in dir's file system, and returns a function that gives it back.
func fillDisk(t *testing.T, dir string) (empty func()) {
	filler, size := must(os.Create(filepath.Join(dir, "filler"))), int64(0)
	for step := int64(64 << 20); step >= 4096; step /= 2 {
		for unix.Fallocate(int(filler.Fd()), 0, size, step) == nil {
			size += step
		}
	}
	return func() { require.NoError(t, errors.Join(filler.Truncate(0), filler.Close(), os.Remove(filler.Name()))) }
}

func TestAFullDisk(t *testing.T) {
	short.Skip(t, "sizes")
	dir, ok := proctest.Rerunning()
	if !ok {
		cmd := proctest.Rerun(t, t.TempDir())
		cmd.SysProcAttr = proctest.MayMount()
		proctest.RequirePass(t, cmd)
		return
	}
	mount := func(t *testing.T, options string) (path string) {
		if err := unix.Mount("tmpfs", dir, "tmpfs", 0, options); err != nil {
			t.Skipf("a small file system needs a user namespace that may mount one: %v", err)
		}
		t.Cleanup(func() { require.NoError(t, unix.Unmount(dir, 0)) })
		return filepath.Join(dir, "file")
	}
	mount(t, "")
	for _, tracking := range trackings {
		for _, d := range []fams.Durability{fams.ProcessCrash, fams.ForcedCacheFlush} {
			t.Run(fmt.Sprint(tracking, "/", d), func(t *testing.T) {
				survivesAFullDisk(t, mount(t, "size=12m"), fams.WithTracking(tracking), fams.WithDurability(d))
			})
		}
	}
	t.Run("no inodes", func(t *testing.T) {
		path := mount(t, "nr_inodes=3")
		f := open(t, path, 1)
		require.NoError(t, os.WriteFile(path+".last", nil, 0o600))
		_, err := fams.Open(path+".more", 1)
		require.ErrorIs(t, err, fams.ErrFull)
		_, _, err = f.Keep()
		require.ErrorIs(t, err, fams.ErrFull)
	})
}

func survivesAFullDisk(t *testing.T, path string, opts ...fams.Option) {
	dir, want := filepath.Dir(path), make([]byte, 2<<20)
	empty := fillDisk(t, dir)
	_, err := fams.Open(path, len(want), opts...)
	require.ErrorIs(t, err, fams.ErrFull)
	require.NoFileExists(t, path)
	empty()
	require.NoError(t, open(t, path, len(want), opts...).Close())

	empty = fillDisk(t, dir)
	_, err = fams.Open(path, 2*len(want), opts...)
	require.ErrorIs(t, err, fams.ErrFull)
	f := open(t, path, 0, opts...)
	for i := range 4 { // the log fills, and is emptied
		part := bytes.Repeat([]byte{byte(i + 1)}, 500_000)
		copy(want[i*len(part):], part)
		copy(fams.MarkSlice(f.Bytes()[i*len(part):][:len(part)]), part)
		require.NoError(t, f.Sync(), "a Sync that fits in the log needs no room")
	}
	require.ErrorIs(t, f.Grow(2*len(want)), fams.ErrFull)
	large := bytes.Repeat([]byte{9}, len(want))
	copy(fams.MarkSlice(f.Bytes()), large)
	require.ErrorIs(t, f.Sync(), fams.ErrFull)
	require.ErrorIs(t, f.Sync(), fams.ErrFull)
	_, _, err = f.Keep()
	require.ErrorIs(t, err, fams.ErrFull)
	require.Empty(t, must(os.ReadDir(path+".versions")))
	requireBytes(t, large, f.Bytes())
	requireBytes(t, want, open(t, path, 0, fams.ReadOnly()).Bytes())

	empty()
	require.NoError(t, errors.Join(f.Sync(), f.Grow(len(want)+1), f.Sync()))
	v, _, err := f.Keep()
	require.NoError(t, err)
	for _, name := range []string{path, v.Path} {
		requireBytes(t, append(large, 0), open(t, name, 0, fams.ReadOnly()).Bytes())
	}
}

// failCalls has the kernel answer a system call with EIO, for as long as the process lives.
func failCalls(t *testing.T, call uint32) {
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: call, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | uint32(unix.EIO)},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	require.NoError(t, unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0))
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	_, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, unix.SECCOMP_FILTER_FLAG_TSYNC, uintptr(unsafe.Pointer(&program)))
	require.Zero(t, errno)
}

func requireStopped(t *testing.T, f *fams.File) {
	t.Helper()
	_, _, err := f.Keep()
	for _, err := range []error{err, f.Sync(), f.Grow(8 << 20), f.Rollback()} {
		require.ErrorIs(t, err, fams.ErrStorage)
		require.NotErrorIs(t, err, fams.ErrFull)
	}
}

func TestTheKernelFailsAWriteOrAFlush(t *testing.T) {
	short.Skip(t, "system calls")
	limit := func(bytes uint64) func(*testing.T) {
		return func(t *testing.T) {
			require.NoError(t, unix.Setrlimit(unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: bytes, Max: bytes}))
		}
	}
	for name, c := range map[string]struct {
		before, after int // rounds
		fail          func(*testing.T)
	}{
		"part-of-the-log": {1, 1, limit(100_000)},
		"the-contents":    {1, 2, limit(synclog.ContentsOffset + 4096)},
		"the-commit":      {1, 1, func(t *testing.T) { failCalls(t, unix.SYS_PWRITEV2) }},
		"fdatasync":       {5, 5, func(t *testing.T) { failCalls(t, unix.SYS_FDATASYNC) }},
	} {
		t.Run(name, func(t *testing.T) {
			path, parent := inChild(t, func(path string) {
				f := open(t, path, firstRoundBytes, fams.WithDurability(fams.DiskSync))
				for range c.before {
					require.NoError(t, syncRound(f))
				}
				c.fail(t)
				require.ErrorIs(t, syncRound(f), fams.ErrStorage)
				requireStopped(t, f)
			})
			if parent {
				f := open(t, path, 0)
				require.Equal(t, c.after, roundOf(f))
				new(rounds).require(t, f, c.after)
				require.NoError(t, syncRound(f))
			}
		})
	}
}

// A file's maker may have died before its name was durable.
func TestOpenSyncsTheName(t *testing.T) {
	short.Skip(t, "system calls")
	inChild(t, func(path string) {
		require.NoError(t, open(t, path, 1, fams.WithDurability(fams.DiskSync)).Close())
		failCalls(t, unix.SYS_FSYNC)
		_, err := fams.Open(path, 0)
		require.ErrorIs(t, err, fams.ErrStorage)
	})
}
