package rpcool

import (
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/queue"
	"example.com/rpcool/internal/spin"
)

// pollsPerLook is how many polls pass between looks at the clock. A warm call
// is answered before the first.
const pollsPerLook = 128

func poll(slot *queue.Slot, t queue.Ticket) bool {
	for range pollsPerLook {
		if slot.Answered(t) {
			return true
		}
		mem.Pause()
	}
	return false
}

// pollFirst is poll, but leaves the slot to the server for as long as the method tends to take.
func (f *flight) pollFirst() bool {
	for pauses := range pollsPerLook {
		if f.lull.Looks(pauses, uint32(f.ticket)) && f.slot.Answered(f.ticket) {
			f.lull.Learn(pauses)
			return true
		}
		mem.Pause()
	}
	f.lull.Learn(pollsPerLook)
	return false
}

// spin polls for f's answer for as long as that is likely to pay.
func (c *Conn) spin(f *flight) bool {
	if c.crowded() && !c.gauge.Try() {
		return false
	}
	if !f.pollFirst() {
		if !c.gauge.Try() || !spin.Enter() {
			return false
		}
		defer spin.Leave()
		limit := spin.Limit
		if f.rang {
			limit *= 2 // the server has to wake first
		}
		for end := spin.Now() + limit; !poll(f.slot, f.ticket); {
			if spin.Now() > end {
				c.gauge.Miss()
				return false
			}
		}
	}
	c.gauge.Hit()
	return true
}
