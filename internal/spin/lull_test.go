package spin

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"
)

// play makes calls whose answers take one of the given numbers of pauses. It returns
// the mean of the looks that failed, and of the pauses by which an answer was seen late.
func play(l *Lull, takes ...int) (failed, late float64) {
	const calls = 2000
	rng := rand.New(rand.NewPCG(1, 2))
	for call := range uint32(calls) {
		due, pauses := takes[rng.IntN(len(takes))], 0
		for ; pauses < due || !l.Looks(pauses, call); pauses++ {
			if l.Looks(pauses, call) {
				failed++
			}
		}
		late += float64(pauses - due)
		l.Learn(pauses)
	}
	return failed / calls, late / calls
}

func TestALullFollowsTheAnswers(t *testing.T) {
	var l Lull
	for _, takes := range []int{30, 5, maxLull - 1, 0} {
		play(&l, takes)
		failed, late := play(&l, takes)
		require.Less(t, failed, 0.5, takes)
		require.Less(t, late, 1.0, takes)
	}
}

func TestSlowAnswersHardlyDelayQuickOnes(t *testing.T) {
	for _, slow := range []int{maxLull - 1, 10 * maxLull} {
		_, late := play(new(Lull), 5, slow)
		require.Less(t, late, 5.0, slow)
	}
}
