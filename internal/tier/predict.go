package tier

import "sync/atomic"

// Predictor tells a member's streaming writes, which go to the slow tier, from the
// rest. As in Ziggurat it takes two predictions, and its thresholds are that system's.
//
//	not synchronous  the transaction writes 4 MiB or more before it waits for its commit, or the last one did
//	large and stable the member has made more than four large objects since it last committed little
type Predictor struct {
	bulky  atomic.Bool  // the last commit was
	streak atomic.Int32 // of large objects
}

const (
	bulkBytes  = 4 << 20
	largeBytes = 256 << 10
	stable     = 4
)

// Streams takes note of a new object, and reports whether it belongs in the slow
// tier. written is what its transaction has written, with it.
func (p *Predictor) Streams(size, written uintptr) bool {
	if size < largeBytes {
		return false
	}
	if p.streak.Load() <= stable {
		p.streak.Add(1)
	}
	return p.streak.Load() > stable && (written >= bulkBytes || p.bulky.Load())
}

// Committed takes note of a transaction that changed something.
func (p *Predictor) Committed(written uintptr) {
	bulky := written >= bulkBytes
	if p.bulky.Load() != bulky {
		p.bulky.Store(bulky)
	}
	if !bulky && p.streak.Load() != 0 {
		p.streak.Store(0)
	}
}
