package tier

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func numbers(chunks []Chunk) (list []uintptr) {
	for _, c := range chunks {
		list = append(list, c.Number)
	}
	return list
}

func TestTheThresholdFollowsTheMix(t *testing.T) {
	for reads, stay := range map[float64]int{0: 50, 0.5: 70, 1: 90} {
		var cold, busy []Chunk
		for n := range uintptr(90) {
			cold, busy = append(cold, Chunk{Number: n}), append(busy, Chunk{Number: n, Heat: 0.8})
		}
		down, _ := Plan(cold, 100, Threshold(reads))
		require.Len(t, down, 90-stay)
		for i, n := range numbers(down) {
			require.EqualValues(t, i, n, "they are adjacent")
		}
		down, _ = Plan(busy, 100, Threshold(reads))
		require.Empty(t, down, "what is in use stays")
	}
}

func TestOnlyAClearDifferenceSwapsChunks(t *testing.T) {
	for heat, swaps := range map[float32]bool{0.3: false, 0.5: false, 0.6: true} {
		down, up := Plan([]Chunk{{Number: 1, Heat: 0.3}, {Number: 2, Heat: heat, Slow: true}}, 2, MaxThreshold)
		require.Equal(t, []bool{swaps, swaps}, []bool{len(down) == 1, len(up) == 1}, heat)
	}
}

func TestAPlanFitsAndIsFinal(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size, threshold := rapid.IntRange(0, 30).Draw(t, "size"), Threshold(rapid.Float64Range(0, 1).Draw(t, "reads"))
		var chunks []Chunk
		for n := range uintptr(rapid.IntRange(0, 40).Draw(t, "chunks")) {
			chunks = append(chunks, Chunk{0, n, rapid.Float32Range(0, 1).Draw(t, "heat"), rapid.Bool().Draw(t, "slow"), rapid.IntRange(0, 9).Draw(t, "pin") == 0})
		}
		down, up := Plan(chunks, size, threshold)
		var fast, fastUnpinned, slowPinned int
		for i := range chunks {
			c := &chunks[i]
			switch c.Slow = c.Slow != slices.Contains(numbers(slices.Concat(down, up)), c.Number); {
			case !c.Slow && !c.Pinned:
				fastUnpinned++
				fallthrough
			case !c.Slow:
				fast++
			case c.Pinned:
				slowPinned++
			}
		}
		require.LessOrEqual(t, float64(fast), MaxThreshold*float64(size))
		require.True(t, slowPinned == 0 || fastUnpinned == 0)
		_, up = Plan(chunks, size, threshold)
		require.Empty(t, up)
	})
}

func TestPredictor(t *testing.T) {
	var p Predictor
	for i := range 8 {
		require.Equal(t, i >= stable, p.Streams(bulkBytes, bulkBytes), i)
		p.Committed(bulkBytes)
	}
	require.False(t, p.Streams(largeBytes-1, bulkBytes), "a small object")
	require.True(t, p.Streams(largeBytes, largeBytes), "the next transaction is expected to be as large")
	p.Committed(100)
	require.False(t, p.Streams(1<<30, 1<<30), "one large object among small commits")
	for range 8 {
		require.False(t, p.Streams(largeBytes, largeBytes), "large, but each is waited for")
	}
}
