package rpcool

import (
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/spin"
)

// pollsPerLook is how many polls pass between looks at the clock. A warm call
// is answered before the first.
const pollsPerLook = 128

// poll looks for f's answer when lull allows, and returns how many pauses that took.
func (f *flight) poll(lull spin.Lull) (pauses int, answered bool) {
	for ; pauses < pollsPerLook; pauses++ {
		if lull.Looks(pauses, uint32(f.ticket)) && f.slot.Answered(f.ticket) {
			return pauses, true
		}
		mem.Pause()
	}
	return pauses, false
}

// spin polls for f's answer for as long as that is likely to pay.
func (c *Conn) spin(f *flight) bool {
	if c.crowded() && !c.gauge.Try() {
		return false
	}
	pauses, answered := f.poll(*f.lull)
	if f.lull.Learn(pauses); !answered {
		if !c.gauge.Try() || !spin.Enter() {
			return false
		}
		defer spin.Leave()
		limit := spin.Limit
		if f.rang {
			limit *= 2 // the server has to wake first
		}
		for end := spin.Now() + limit; !answered; {
			if _, answered = f.poll(0); !answered && spin.Now() > end {
				c.gauge.Miss()
				return false
			}
		}
	}
	c.gauge.Hit()
	return true
}
