package main

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/bench/internal/benchtest"
	"example.com/rpcool/bench/internal/child"
	"example.com/rpcool/bench/internal/figure"
)

func TestMain(m *testing.M) {
	child.Play(playRole)
	m.Run()
}

func quick(t *testing.T) options {
	return options{jsonPath: filepath.Join(t.TempDir(), "results.json"), rounds: 2, turn: 2 * time.Millisecond, idleConns: 3}
}

func TestEveryContenderRunsAndEveryTargetIsJudged(t *testing.T) {
	o := quick(t)
	var out strings.Builder
	require.NoError(t, run(t.Context(), o, &out))
	r := benchtest.Load[report](t, o.jsonPath)
	require.Len(t, r.Results, len(contenders))
	for _, c := range r.Results {
		require.Len(t, c.Rounds, o.rounds, c.Name)
		require.Positive(t, c.P50Ns, c.Name)
		require.Contains(t, out.String(), "| "+c.Name+" |")
	}
	require.GreaterOrEqual(t, len(r.Verdicts), len(comparisons)+7) // the curves of so short a run need not cross
}

func TestCrossing(t *testing.T) {
	var copied, sealed []float64
	for _, bytes := range crossingSizes {
		copied, sealed = append(copied, float64(bytes)), append(sealed, 100_000)
	}
	bytes, ok := crossing(copied, sealed)
	require.True(t, ok)
	require.InDelta(t, 100_000, bytes, 1)
	_, ok = crossing(sealed, copied)
	require.False(t, ok)
	require.Equal(t, 2, strings.Count(plot(copied, sealed), "<polyline"))
}

func TestOnlyProfilesASubjectAndItsBaseline(t *testing.T) {
	o := quick(t)
	o.only, o.profileDir = "busy8/isolated", t.TempDir()
	require.NoError(t, run(t.Context(), o, io.Discard))
	files, err := os.ReadDir(o.profileDir)
	require.NoError(t, err)
	require.Len(t, files, 1+2*(1+busyClients))
	profile, err := os.ReadFile(filepath.Join(o.profileDir, "busy8-unix.server.prof"))
	require.NoError(t, err)
	require.NotEmpty(t, profile)
}

func TestBadOptions(t *testing.T) {
	for want, change := range map[string]func(*options){
		"missing closing )": func(o *options) { o.only = "(" },
		"noop/floor":        func(o *options) { o.only = "nothing" },
		"-rounds":           func(o *options) { o.rounds = 0 },
	} {
		o := quick(t)
		change(&o)
		require.ErrorContains(t, run(t.Context(), o, io.Discard), want)
	}
}

func TestAWrongReplyEndsTheTurn(t *testing.T) {
	var sent, stale payload
	sent.advance()
	_, err := measure(contender{}, func() error { return sent.check(stale[:]) }, Schedule{time.Now(), time.Millisecond})
	require.ErrorIs(t, err, errWrongReply)
}

func TestPausesAreNotTimed(t *testing.T) {
	const pause = time.Millisecond
	times, err := timeBatches(nil, func() error { return nil }, 1, pause, now()+20*pause)
	require.NoError(t, err)
	require.LessOrEqual(t, len(times), 20)
	require.Less(t, figure.Median(times), pause/2)
}

func TestStatistics(t *testing.T) {
	values := make([]int, 1000)
	for i := range values {
		values[i] = i + 1
	}
	require.Equal(t, []int{500, 990, 999}, []int{figure.Quantile(values, 500), figure.Quantile(values, 990), figure.Quantile(values, 999)})
	require.Equal(t, 3, figure.Quantile(values[:3], 999))
	require.Equal(t, []time.Duration{6, 9}, slidingSums([]time.Duration{1, 2, 3, 4}, 3))
}

func TestRatiosPairTurnsOfOneRound(t *testing.T) {
	turns := func(name string, ns ...float64) result {
		r := result{Name: name}
		for _, v := range ns {
			r.Rounds = append(r.Rounds, round{TypicalNs: v})
		}
		return r
	}
	verdicts := judge([]result{turns("tree10k/isolated", 1, 10, 100), turns("tree10k/grpc", 4, 90, 300)}, nil)
	require.Len(t, verdicts, 1)
	require.Equal(t, 4.0, verdicts[0].Value)
	require.False(t, *verdicts[0].Met)
}

func TestAStarvedFloorIsReported(t *testing.T) {
	r := report{Rounds: 2}
	r.summarize([]*entrant{{
		contender: contender{name: "noop/floor"},
		latencies: []time.Duration{1},
		rounds:    []round{{TypicalNs: 500}, {TypicalNs: 600_000}},
	}})
	require.Contains(t, r.markdown(), "In 1 of 2 rounds")
}
