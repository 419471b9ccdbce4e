package collect_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/collect"
	"example.com/rpcool/internal/member"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool/rpcooltest"
)

const roleVariable = "RPCOOL_TEST_ROLE"

// roles are the programs that the test binary can be. Each prints a line for each step.
var roles = map[string]func(ctx context.Context, pool *pm.Pool) error{"writer": write, "collector": collectForever, "user": collectOnce}

func TestMain(m *testing.M) {
	role := roles[os.Getenv(roleVariable)]
	if role == nil {
		os.Exit(m.Run())
	}
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		os.Exit(1) // the test has gone
	}()
	fmt.Println(role(context.Background(), must(pm.Open(context.Background(), "p"))))
}

const ringNodes = 5

// ring makes a cycle whose nodes all have one value.
func ring(tx *pm.Tx, value int64) *node {
	first := must(heap.Clone(tx, &node{Value: value}))
	last := first
	for range ringNodes - 1 {
		last = must(heap.Clone(tx, &node{Value: value, Left: last}))
	}
	first.Left = last
	return first
}

func checkRing(first *node) error {
	n := first
	for i := 0; first != nil && i < ringNodes; i++ {
		if n = n.Left; n == nil || n.Value != first.Value {
			return errors.New("a ring that was in use is broken")
		}
	}
	return nil
}

// write replaces rings, and frees or leaks the old ones. It also moves them to and from another pool's root.
func write(ctx context.Context, pool *pm.Pool) error {
	other := must(pm.Open(ctx, "other"))
	here, there := must(pm.Root[top](pool, "main")), must(pm.Root[top](other, "main"))
	for {
		err := pm.UpdateAll(ctx, []*pm.Pool{pool, other}, func(txs []*pm.Tx) error {
			tx, i := txs[0], rand.IntN(len(here.Slots))
			a, b := pm.Edit(tx, &here.Slots[i]), &there.Slots[i]
			if err := errors.Join(checkRing(*a), checkRing(*b)); err != nil {
				return err
			}
			old := *a
			switch rand.IntN(4) {
			case 0:
				*a, *pm.Edit(tx, b) = *b, *a
			case 1:
				*a = ring(tx, rand.Int64())
				return heap.FreeAll(tx, old)
			default:
				*a = ring(tx, rand.Int64())
				must(heap.Clone(tx, &node{Left: &node{Left: old}}))
			}
			return nil
		})
		if err != nil {
			return err
		}
		fmt.Println("ok")
		time.Sleep(200 * time.Microsecond)
	}
}

func collectForever(ctx context.Context, pool *pm.Pool) error {
	for {
		if _, err := collect.Run(ctx, member.Of(pool), collect.Stepped(collect.Options{}, 16, func() { fmt.Println("ok") })); err != nil {
			return err
		}
	}
}

func collectOnce(ctx context.Context, pool *pm.Pool) error {
	garbage, err := pool.Collect(ctx, pm.WithGrace(0))
	return fmt.Errorf("%d %t %w", garbage.Objects, errors.Is(err, pm.ErrDenied), err)
}

type child struct {
	t     *testing.T
	cmd   *exec.Cmd
	lines *bufio.Scanner
}

func spawn(t *testing.T, role string, as *syscall.Credential) (child, error) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, "/proc/self/exe") // another user may have no way to the binary's directory
	cmd.Env, cmd.Stderr = append(os.Environ(), roleVariable+"="+role, "GORACE=atexit_sleep_ms=0 halt_on_error=1"), os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: as}
	must(cmd.StdinPipe())
	return child{t, cmd, bufio.NewScanner(must(cmd.StdoutPipe()))}, cmd.Start()
}

func (c child) steps(n int) {
	for range n {
		require.True(c.t, c.lines.Scan())
		require.Equal(c.t, "ok", c.lines.Text())
	}
}

func (c child) kill() {
	require.NoError(c.t, c.cmd.Process.Kill())
	for c.lines.Scan() {
		require.Equal(c.t, "ok", c.lines.Text())
	}
	require.EqualError(c.t, c.cmd.Wait(), "signal: killed")
}

func TestKillsAmongWriters(t *testing.T) {
	for _, mode := range []pm.Durability{pm.ProcessCrash, pm.DiskSync} {
		t.Run(mode.String(), func(t *testing.T) {
			rpcooltest.Start(t)
			probe, err := pm.Open(t.Context(), "p", pm.Create(), pm.WithDurability(mode), pm.WithMaxSize(64<<20))
			if errors.Is(err, pm.ErrUnsupported) && os.Getenv("CI") == "" {
				t.Skipf("set TMPDIR to a directory on a disk: %v", err)
			}
			require.NoError(t, err)
			p, other := create(t, "p", pm.WithDurability(mode)), create(t, "other", pm.WithDurability(mode))
			require.NoError(t, probe.Close())
			rounds := 5
			if testing.Short() {
				rounds = 1
			}
			steady := must(spawn(t, "writer", nil))
			for range rounds {
				writer, collectors := must(spawn(t, "writer", nil)), []child{must(spawn(t, "collector", nil)), must(spawn(t, "collector", nil))}
				writer.steps(10)
				for _, c := range collectors {
					c.steps(2 + rand.IntN(5))
					time.Sleep(rand.N(2 * time.Millisecond))
					c.kill()
				}
				writer.kill()
				require.NoError(t, errors.Join(p.Check(t.Context()), other.Check(t.Context())))
			}
			steady.kill()
			p.collect(0, nil)
			require.NoError(t, other.Check(t.Context()))
			want := int64(1)
			for i, n := range append(p.root.Slots[:], other.root.Slots[:]...) {
				if require.NoError(t, checkRing(n), strconv.Itoa(i)); n != nil {
					want += ringNodes
				}
			}
			require.Equal(t, want, must(p.Stats(t.Context())).Objects)
		})
	}
}

func TestAPoolThatTheUserCannotSee(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can run a child as another user")
	}
	require.NoError(t, os.Chmod(filepath.Dir(rpcooltest.Start(t)), 0o755))
	p := create(t, "p", pm.WithMode(0o666))
	collectAsUser := func() string {
		c, err := spawn(t, "user", &syscall.Credential{Uid: 61001, Gid: 61001})
		if errors.Is(err, syscall.EPERM) || errors.Is(err, syscall.EINVAL) {
			t.Skipf("this root cannot become another user: %v", err)
		}
		require.NoError(t, err)
		require.True(t, c.lines.Scan())
		defer func() { require.NoError(t, c.cmd.Wait()) }()
		return c.lines.Text()
	}
	create(t, "sealed", pm.SelfContained())
	p.loose(nil)
	require.Regexp(t, "^1 false", collectAsUser())
	create(t, "private").link(p.loose(nil))
	require.Regexp(t, "^0 true .*pools that you may not read", collectAsUser())
}
