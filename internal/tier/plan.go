package tier

import (
	"cmp"
	"slices"
)

// Chunk is one that is in a puddle.
type Chunk struct {
	Pool         int
	Number       uintptr
	Heat         float32
	Slow, Pinned bool
}

// The share of the fast tier above which cold chunks move down, when a program only
// writes and when it only reads. What is left takes new puddles.
const (
	minThreshold = 0.5
	MaxThreshold = 0.9
)

// Threshold returns that for a mix in which reads have the given share.
func Threshold(reads float64) float64 { return minThreshold + (MaxThreshold-minThreshold)*reads }

// Heats. A probe's length is chosen so that about as many chunks are touched as would fit.
const (
	weight = 1.0 / 8 // of the latest probe

	// newHeat is that of a new puddle in the fast tier.
	newHeat = 0.5

	touched = 0.05 // stays above the threshold, if all would fit
	warm    = 0.2  // stays there anyway, and moves up if there is room
	hot     = 0.45 // takes the place of one that is colder
	margin  = 0.25 // by this much, so that chance moves nothing back and forth
)

// heated returns a chunk's heat after a probe.
func heated(heat float32, wasTouched bool) float32 {
	if heat -= heat * weight; wasTouched {
		heat += weight
	}
	return heat
}

// Plan returns the chunks to move, for a fast tier with room for size: down coldest
// first, and up hottest first. It reorders chunks.
func Plan(chunks []Chunk, size int, threshold float64) (down, up []Chunk) {
	low, high := int(threshold*float64(size)), int(MaxThreshold*float64(size))
	rank := func(c Chunk) (r float32) {
		switch {
		case !c.Slow:
			r = c.Heat + margin
		case c.Heat >= hot:
			r = c.Heat
		default: // below every fast one
			r = c.Heat - 1
		}
		if c.Pinned {
			r += 4
		}
		return r
	}
	// Among equals the later stay, and those that go are adjacent.
	slices.SortFunc(chunks, func(a, b Chunk) int {
		return cmp.Or(cmp.Compare(rank(b), rank(a)), cmp.Compare(b.Pool, a.Pool), cmp.Compare(b.Number, a.Number))
	})
	stays := float32(warm)
	if len(chunks) <= high {
		stays = touched
	}
	kept := 0
	for _, c := range chunks {
		var fast bool
		switch {
		case c.Pinned:
			fast = kept < high
		case c.Slow:
			fast = c.Heat >= warm && kept < high
		default:
			fast = kept < low || kept < high && c.Heat >= stays
		}
		switch {
		case fast && c.Slow:
			up = append(up, c)
		case !fast && !c.Slow:
			down = append(down, c)
		}
		if fast {
			kept++
		}
	}
	slices.Reverse(down)
	return down, up
}
