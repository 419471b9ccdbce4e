package queue

import (
	"testing"

	"example.com/rpcool/internal/frozen"
)

func TestLayoutIsFrozen(t *testing.T) {
	frozen.Check(t, "queue-1",
		frozen.Layout[Header]("Header"), frozen.Layout[Slot]("Slot"), frozen.Layout[Reply]("Reply"), frozen.Layout[Envelope]("Envelope"),
		frozen.Values("cancelled, watched, ticketStep", cancelled, watched, ticketStep),
		frozen.Values("Enveloped", Enveloped), frozen.Values("MaxSpans", MaxSpans), frozen.Values("a file for 100 slots", FileBytes(100)))
}
