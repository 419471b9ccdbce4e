package alloc

import (
	"context"
	"fmt"
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/internal/window"
)

const (
	killHeapBytes = 64 * mib
	victim        = 2
)

// runVictim allocates, and with an odd seed also sweeps, until it is killed.
func runVictim(_ context.Context, args []string) error {
	var seed uint64
	if _, err := fmt.Sscan(args[0], &seed); err != nil {
		return err
	}
	m, err := window.Map(os.NewFile(3, "heap"), mem.Range{Base: heapBase, Size: killHeapBytes})
	if err != nil {
		return err
	}
	fmt.Println("mapped")
	for {
		c := newChurn(NewLane(m.Range, victim), seed)
		for more := true; more; more = seed%2 == 0 {
			if err := c.steps(50); err != nil {
				return err
			}
		}
		if err := Sweep(m.Range, victim); err != nil {
			return err
		}
	}
}

func TestSweepRepairsAKill(t *testing.T) {
	h := newHeap(t, killHeapBytes)
	survivor := newChurn(h.lane(1), 1)
	for seed := range short.Pick(60, 10) {
		cmd := proctest.Self("victim", fmt.Sprint(seed))
		cmd.ExtraFiles = []*os.File{h.file}
		child := proctest.Start(t, cmd).Expect("mapped")

		require.NoError(t, survivor.steps(500*seed), "seed %d", seed)
		child.Kill()
		require.NoError(t, survivor.steps(200), "seed %d", seed)
		require.NoError(t, Sweep(h.Range, victim))
		require.NotContains(t, h.check(t), uint32(victim), "seed %d", seed)
	}
	require.NoError(t, survivor.drain())
	require.NoError(t, Sweep(h.Range, 1))
	require.EqualValues(t, h.Size-h.data().Size, h.residentBytes(t))
}

// A claim that died after its first word leaves untouched pages in its run.
// Those must not hide what other lanes then claim beyond it.
func TestSweepSeesPastAnUnfinishedClaim(t *testing.T) {
	h := newHeap(t, 64*mib)
	dead := h.lane(victim).table
	_, err := dead.reach(0)
	require.NoError(t, err)
	dead.store(0, makeWord(victim, pending, 3000))

	require.Equal(t, dead.addr(3000), mustSpan(t, h.lane(1), page).Base)
	require.NoError(t, Sweep(h.Range, 1))
	require.NoError(t, Sweep(h.Range, victim))
	require.Empty(t, h.check(t))
	require.Equal(t, dead.addr(0), mustSpan(t, h.lane(1), page).Base)
}

func TestSweepBesideALiveLane(t *testing.T) {
	h := newHeap(t, 64*mib)
	done := make(chan error)
	go func() { done <- newChurn(h.lane(1), 1).steps(short.Pick(200000, 50000)) }()
	var failure error
	for seed := uint64(0); seed < 100 && failure == nil; seed++ {
		if failure = newChurn(h.lane(victim), seed).steps(100); failure == nil {
			failure = Sweep(h.Range, victim)
		}
	}
	require.NoError(t, <-done)
	require.NoError(t, failure)
	require.NotContains(t, h.check(t), uint32(victim))
}
