package pm_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/daemon"
	"example.com/rpcool/heap"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/member"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/pm"
	"example.com/rpcool/seal"
)

func init() {
	childRoles["tiered-daemon"], childRoles["vault-writer"], childRoles["vault-reader"] = runTieredDaemon, runVaultWriter, runVaultReader
}

const (
	fastChunks = 4
	vaultCount = 4 * fastChunks
)

// runTieredDaemon takes a data directory, a slow one and, in a mount namespace of its own, the size of a tmpfs for that.
func runTieredDaemon(ctx context.Context, args []string) error {
	tiers := daemon.Tiers{FastBytes: fastChunks * puddle.ChunkBytes, Slow: args[1]}
	return serveWithTmpfs(ctx, daemon.Config{Data: args[0], Tiers: tiers}, tiers.Slow, args[2:])
}

func (s *daemonSite) slowDir() string { return s.data + "-slow" }

func (s *daemonSite) startTiered(attr *syscall.SysProcAttr, more ...any) (err error) {
	if s.daemon, err = startChild(s.t, attr, "tiered-daemon", append([]any{s.data, s.slowDir()}, more...)...); err != nil {
		return err
	}
	return s.daemon.answer()
}

// vault fills a puddle. It keeps its balance at both ends, and its number beside the first.
type vault [(puddle.Pages - puddle.FirstPage) * 512]int64

// vaults is a bank whose balances add up to 0.
type vaults struct {
	All     [vaultCount]*vault
	Commits [2]int64 // of each writer
	Hot     int64    // the first of the two that they use
}

func (v *vaults) add(tx *pm.Tx, i int) error {
	made, err := heap.New[vault](tx)
	if err == nil {
		made[1] = int64(i + 1)
		pm.Set(tx, &v.All[i], made)
	}
	return err
}

func (v *vault) credit(tx *pm.Tx, amount int64) {
	pm.Set(tx, &v[0], v[0]+amount)
	pm.Set(tx, &v[len(v)-1], v[0])
}

func (v *vaults) verify() error {
	var sum int64
	for i, one := range v.All {
		if one[0] != one[len(one)-1] || one[1] != int64(i+1) {
			return fmt.Errorf("vault %d holds %d, %d and %d", i, one[0], one[1], one[len(one)-1])
		}
		sum += one[0]
	}
	if sum != 0 {
		return fmt.Errorf("the balances add up to %d", sum)
	}
	return nil
}

// shift moves the hot pair on as soon as part of it is in the fast tier, so the daemon never catches up.
func (v *vaults) shift(tx *pm.Tx, m *member.Member) {
	slow := func(i int64) bool { return m.Tiers.AnySlow(mem.Addr(v.All[i])-m.Base, 1) }
	for !slow(v.Hot) || !slow(v.Hot+1) {
		pm.Set(tx, &v.Hot, (v.Hot+2)%vaultCount)
	}
}

// runVaultWriter takes its number, and a file in which it acknowledges its commits.
func runVaultWriter(ctx context.Context, args []string) error {
	pool, err := pm.Open(ctx, "vaults")
	if err != nil {
		return err
	}
	v, rootErr := pm.Root[vaults](pool, "main")
	acks, fileErr := os.OpenFile(args[1], os.O_WRONLY, 0)
	if err := errors.Join(rootErr, fileErr); err != nil {
		return err
	}
	tellParent(nil)
	for count := &v.Commits[numberArg(args[0])]; ctx.Err() == nil; time.Sleep(100 * time.Microsecond) {
		amount := 1 + rand.Int64N(16)
		err := pool.Update(ctx, func(tx *pm.Tx) error {
			v.shift(tx, member.Of(pool))
			v.All[v.Hot].credit(tx, -amount)
			if pm.Set(tx, count, *count+1); amount == 1 {
				return errGiveUp
			}
			v.All[v.Hot+1].credit(tx, amount)
			return nil
		})
		if err == nil {
			_, err = acks.WriteAt(fmt.Appendf(nil, "%020d", *count), 0)
		}
		if err != nil && !errors.Is(err, errGiveUp) && ctx.Err() == nil {
			return err
		}
	}
	return pool.Close()
}

// runVaultReader audits now and then, since that warms every vault. It is confined, if the kernel can do that.
func runVaultReader(ctx context.Context, _ []string) error {
	if err := seal.Confine(ctx); err != nil && !errors.Is(err, errs.Unsupported) {
		return err
	}
	pool, err := pm.Open(ctx, "vaults", pm.ReadOnly())
	if err != nil {
		return err
	}
	v, err := pm.Root[vaults](pool, "main")
	if err != nil {
		return err
	}
	for tellParent(nil); ctx.Err() == nil; time.Sleep(40 * time.Millisecond) {
		if err := pool.View(ctx, v.verify); err != nil && ctx.Err() == nil {
			return err
		}
	}
	return pool.Close()
}

// fastFile opens the file that is the fast tier of a pool that this process has open.
func fastFile(t *testing.T, s *daemonSite, mode pm.Durability) *os.File {
	path := filepath.Join(s.poolDir("vaults"), "data")
	for fd, target := range proctest.Descriptors(os.Getpid()) {
		if mode == pm.DiskSync && target == "/memfd:rpcool-pool (deleted)" {
			path = fd
		}
	}
	f, err := os.Open(path)
	require.NoError(t, err)
	return f
}

// watchSize returns the function that ends the watch, with the most that f took.
func watchSize(f *os.File) func() (int64, error) {
	var most int64
	stop := make(chan struct{})
	done := inBackground(func() error {
		for {
			var st unix.Stat_t
			if err := unix.Fstat(int(f.Fd()), &st); err != nil {
				return err
			}
			most = max(most, st.Blocks*512)
			select {
			case <-stop:
				return f.Close()
			case <-time.After(500 * time.Microsecond):
			}
		}
	})
	return func() (int64, error) {
		close(stop)
		err := <-done
		return most, err
	}
}

// awaitSwitch returns when the daemon keeps writers out for a move.
func awaitSwitch(t *testing.T, pool *pm.Pool) {
	shared := member.Of(pool).Gate.Shared
	for _, m := range shared.Members() {
		if m.Host == gate.MoverHost {
			for mover, end := gate.New(shared, m.Token), time.Now().Add(childPatience); !mover.InView(); _ = unix.Nanosleep(&unix.Timespec{Nsec: 20_000}, nil) {
				require.True(t, time.Now().Before(end), "nothing moves")
			}
			return
		}
	}
	t.Fatal("the pool has no mover")
}

func inView(pool *pm.Pool, child *childProcess) bool {
	shared := member.Of(pool).Gate.Shared
	return slices.ContainsFunc(shared.Members(), func(m gate.Member) bool { return m.PID == child.Pid() && gate.New(shared, m.Token).InView() })
}

func TestKillsWhileDataMovesBetweenTiers(t *testing.T) {
	for _, mode := range short.Pick([]pm.Durability{pm.DiskSync, pm.ForcedCacheFlush}, []pm.Durability{pm.ForcedCacheFlush}) {
		t.Run(mode.String(), func(t *testing.T) {
			s := newDaemonSite(t)
			require.NoError(t, s.startTiered(nil))
			pool := create(t, "vaults", inMode(mode, pm.WithMaxSize(64<<20))...)
			most := watchSize(fastFile(t, s, mode))
			v := root[vaults](t, pool)
			for i := range v.All {
				update(t, pool, func(tx *pm.Tx) error { return v.add(tx, i) })
			}

			dir := t.TempDir()
			acks := func(i int) string { return filepath.Join(dir, fmt.Sprint(i)) }
			children := make([]*childProcess, len(v.Commits)+1) // the writers, and a reader
			start := func(i int) {
				role := "vault-reader"
				if i < len(v.Commits) {
					role = "vault-writer"
				}
				children[i] = spawnChild(t, nil, role, i, acks(i))
				require.NoError(t, children[i].answer())
			}
			// A writer that has died may have committed once more than it acknowledged.
			audit := func(dead ...int) {
				require.NoError(t, pool.View(patiently(t), func() error {
					for _, i := range dead {
						text, err := os.ReadFile(acks(i))
						require.NoError(t, err)
						require.Contains(t, []int64{0, 1}, v.Commits[i]-numberArg(string(text)), "writer %d", i)
						require.NoError(t, os.WriteFile(acks(i), fmt.Appendf(nil, "%020d", v.Commits[i]), 0o600))
					}
					return v.verify()
				}))
			}
			for i := range children {
				require.NoError(t, os.WriteFile(acks(i), []byte("0"), 0o600))
				start(i)
			}
			awaitMoves := func() {
				before := *s.poolStatus("vaults").Tiers
				awaitSuccess(t, func() error {
					if now := s.poolStatus("vaults").Tiers; now.PromotedBytes == before.PromotedBytes || now.DemotedBytes == before.DemotedBytes {
						return fmt.Errorf("data has not moved both ways: %+v", now)
					}
					return nil
				})
			}
			inSwitch := func() {
				awaitSwitch(t, pool)
				time.Sleep(rand.N(2 * time.Millisecond))
			}

			for round := range short.Pick(2, 1) {
				writer, reader := round%2, len(children)-1
				inSwitch()
				children[writer].kill()
				audit(writer)
				start(writer)

				inSwitch()
				children[reader].kill()
				start(reader)

				inSwitch()
				if s.daemon.kill(); round%2 == 1 { // which the next daemon must roll back
					children[writer].kill()
				}
				require.NoError(t, s.startTiered(nil))
				if round%2 == 1 {
					audit(writer)
					start(writer)
				}
				audit()
			}

			for reader := children[2]; ; reader.signal(syscall.SIGCONT) {
				inSwitch()
				// Stopped in a view of its own, it would hold up a writer, and that writer other readers.
				if reader.freeze(); !inView(pool, reader) {
					break
				}
			}
			time.Sleep(50 * time.Millisecond)
			audit() // readers never wait
			children[2].signal(syscall.SIGCONT)
			awaitMoves()

			// Then all die at once, but for this process.
			inSwitch()
			s.daemon.kill()
			for _, c := range children {
				c.kill()
			}
			taken, err := most()
			require.NoError(t, errors.Join(err, pool.Close()))
			require.Less(t, taken, int64(fastChunks*puddle.ChunkBytes+100<<10), "the prologue, and the file system's own blocks, do not count")
			require.NoError(t, s.startTiered(nil))
			pool = open(t, "vaults")
			v = root[vaults](t, pool)
			audit(0, 1)
			require.Positive(t, min(v.Commits[0], v.Commits[1]))
			require.NoError(t, pool.Check(patiently(t)))
		})
	}
}

// awaitTiers waits for a pool's status to be as ok wants it, and calls work meanwhile.
func (s *daemonSite) awaitTiers(name string, work func(), ok func(*control.TierStatus) bool) (st *control.TierStatus) {
	s.t.Helper()
	awaitSuccess(s.t, func() error {
		work()
		if st = s.poolStatus(name).Tiers; !ok(st) {
			return fmt.Errorf("the tiers are %+v", st)
		}
		return nil
	})
	return st
}

func TestStoppedOpenerHoldsUpMovesButNotWriters(t *testing.T) {
	short.Skip(t, "processes")
	s := newDaemonSite(t)
	require.NoError(t, s.startTiered(nil))
	pool := create(t, "pile", inMode(pm.ProcessCrash, pm.WithMaxSize(64<<20))...)
	p := root[pile](t, pool)
	stopped := spawnChild(t, nil, "puppet")
	stopped.do("read", "pile")
	stopped.freeze()
	for range 6 {
		update(t, pool, func(tx *pm.Tx) error { return p.add(tx, 1<<20) })
	}
	st := s.awaitTiers("pile", func() {}, func(st *control.TierStatus) bool { return st.Problem != "" })
	require.Contains(t, st.Problem, fmt.Sprintf("process %d does not answer", stopped.pid()))
	update(t, pool, func(tx *pm.Tx) error { return p.add(tx, 100) })
	stopped.signal(syscall.SIGCONT)
	s.awaitTiers("pile", func() {}, func(st *control.TierStatus) bool { return st.Problem == "" })
	stopped.do("verify", 7)
}

func TestFullSlowTier(t *testing.T) {
	short.Skip(t, "sizes")
	for _, mode := range []pm.Durability{pm.DiskSync, pm.ForcedCacheFlush} {
		t.Run(mode.String(), func(t *testing.T) {
			const mountBytes = 24 << 20
			s := newDaemonSite(t)
			if err := s.startTiered(proctest.MayMount(), mountBytes); err != nil {
				proctest.Lacks(t, "a small file system needs a user namespace that may mount one: %v", err)
			}
			filler := fmt.Sprintf("/proc/%d/root%s/filler", s.daemon.pid(), s.slowDir())
			require.NoError(t, os.WriteFile(filler, make([]byte, mountBytes-5<<20), 0o600))
			pool := create(t, "pile", inMode(mode, pm.WithMaxSize(64<<20))...)
			p := root[pile](t, pool)
			add := func() error {
				return pool.Update(patiently(t), func(tx *pm.Tx) error { return p.add(tx, 3<<19) })
			}
			var refusal error
			st := s.awaitTiers("pile", func() {
				if refusal = add(); refusal != nil {
					require.ErrorIs(t, refusal, heap.ErrFull)
					require.ErrorContains(t, refusal, "slow tier")
				}
			}, func(st *control.TierStatus) bool { return refusal != nil && strings.Contains(st.Problem, "slow tier") })
			require.Regexp(t, `slow tier.* needs \d+ more bytes.*make room`, st.Problem)
			height := p.Height
			requirePile(t, pool, height)
			update(t, pool, func(tx *pm.Tx) error { // what has its blocks can still change
				for layer := p.Top; layer != nil; layer = layer.Below {
					fillBytes(pm.EditSlice(tx, layer.Bytes[:8192]), layer.Bytes[0])
				}
				return nil
			})

			require.NoError(t, os.Remove(filler))
			require.NoError(t, add())
			s.awaitTiers("pile", func() {}, func(now *control.TierStatus) bool { return now.Problem == "" && now.DemotedBytes > st.DemotedBytes })
			requirePile(t, reopen(t, pool), height+1)
		})
	}
}
