package spin

// Lull learns how many pauses to let pass before the first look for an answer. A look that
// comes early takes the cache line from the end that is about to write it, and so
// delays the answer by two transfers of the line. The zero value looks at once.
type Lull uint16 // in steps

const (
	stepsPerPause = 8
	// maxLull is in pauses. Beside an answer that takes longer, the transfers are small.
	maxLull = 64
	// probePeriod is prime, so that calls which take turns all get probes.
	probePeriod = 17
)

// Looks reports whether to look after that many pauses. One call in a few also looks
// halfway, or slow answers would hide that others come much sooner.
func (l Lull) Looks(pauses int, call uint32) bool {
	quiet := int(l / stepsPerPause)
	return pauses >= quiet || pauses == quiet/2 && call%probePeriod == 0
}

// Learn takes the pauses after which the answer was seen, or the looking ended. It settles
// where three first looks in four succeed.
func (l *Lull) Learn(pauses int) {
	switch quiet := int(*l / stepsPerPause); {
	case pauses < quiet:
		*l /= 2
	case pauses == quiet:
		*l -= min(*l, 1)
	case pauses < maxLull:
		*l += 3
	default:
		*l -= min(*l, stepsPerPause)
	}
}
