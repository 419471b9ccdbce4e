package collect_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/collect"
	"example.com/rpcool/internal/member"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool/rpcooltest"
)

func TestMain(m *testing.M) {
	proctest.Main(proctest.Roles{"writer": onPool(write), "collector": onPool(collectForever), "user": onPool(collectOnce)})
	m.Run()
}

// onPool makes a role, which prints a line for each step and then its error.
func onPool(run func(context.Context, *pm.Pool) error) func(context.Context, []string) error {
	return func(ctx context.Context, _ []string) error {
		fmt.Println(run(ctx, must(pm.Open(ctx, "p"))))
		return nil
	}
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
	*proctest.Process
	t *testing.T
}

func spawn(t *testing.T, role string) child { return child{proctest.Spawn(t, role), t} }

func (c child) steps(n int) {
	for range n {
		c.Expect("ok")
	}
}

func (c child) kill() {
	c.Kill()
	for _, line := range c.Rest() {
		require.Equal(c.t, "ok", line)
	}
}

func TestKillsAmongWriters(t *testing.T) {
	for _, mode := range []pm.Durability{pm.ProcessCrash, pm.DiskSync} {
		t.Run(mode.String(), func(t *testing.T) {
			rpcooltest.Start(t)
			probe, err := pm.Open(t.Context(), "p", pm.Create(), pm.WithDurability(mode), pm.WithMaxSize(64<<20))
			if errors.Is(err, pm.ErrUnsupported) {
				proctest.Lacks(t, "set TMPDIR to a directory on a disk: %v", err)
			}
			require.NoError(t, err)
			p, other := create(t, "p", pm.WithDurability(mode)), create(t, "other", pm.WithDurability(mode))
			require.NoError(t, probe.Close())
			rounds := 5
			if testing.Short() {
				rounds = 1
			}
			steady := spawn(t, "writer")
			for range rounds {
				writer, collectors := spawn(t, "writer"), []child{spawn(t, "collector"), spawn(t, "collector")}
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
		cmd := proctest.Self("user")
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: 61001, Gid: 61001}
		c, err := proctest.Launch(t, cmd)
		if errors.Is(err, syscall.EPERM) || errors.Is(err, syscall.EINVAL) {
			t.Skipf("this root cannot become another user: %v", err)
		}
		require.NoError(t, err)
		defer c.Stop()
		return c.Line()
	}
	create(t, "sealed", pm.SelfContained())
	p.loose(nil)
	require.Regexp(t, "^1 false", collectAsUser())
	create(t, "private").link(p.loose(nil))
	require.Regexp(t, "^0 true .*pools that you may not read", collectAsUser())
}
