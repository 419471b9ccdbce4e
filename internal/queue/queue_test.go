package queue

import (
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/window"
)

func TestFlagsBelongToOneCall(t *testing.T) {
	var s Slot
	first := s.Post(^Ticket(flags), &Request{Arg: 7}) // the ticket wraps
	s.Watch(first)
	require.False(t, s.Cancelled(first))
	s.Cancel(first)
	require.True(t, s.Cancelled(first))
	require.Equal(t, first, s.Posted())
	require.True(t, s.Answer(first, &Reply{}))

	second := s.Post(first, &Request{})
	s.Cancel(first)
	s.Watch(first)
	require.False(t, s.Answered(second))
	require.False(t, s.Cancelled(second))
	require.False(t, s.Answer(second, &Reply{Value: 9}))
	require.True(t, s.Answered(second))
	var r Reply
	s.Reply(&r)
	require.Equal(t, Reply{Value: 9}, r)
}

func TestReachIsClamped(t *testing.T) {
	f, err := window.NewFile("queue", 4096)
	require.NoError(t, err)
	q, err := Map(f, 5)
	require.NoError(t, err)
	require.Empty(t, q.Reached())
	q.Reach.Store(1 << 31)
	require.Len(t, q.Reached(), 5)
	require.NoError(t, q.Close())
	require.NoError(t, f.Close())
}

func TestBellReportsAHangUpBehindUnreadRings(t *testing.T) {
	aIn, bOut, err := os.Pipe()
	require.NoError(t, err)
	bIn, aOut, err := os.Pipe()
	require.NoError(t, err)
	a, err := NewBell(aIn, aOut)
	require.NoError(t, err)
	defer a.Close()
	b, err := NewBell(bIn, bOut)
	require.NoError(t, err)

	for range 70_000 { // more than the pipe holds
		b.Ring()
	}
	b.Close()
	rings := 0
	require.True(t, a.Listen(func() { rings++ }))
	require.Positive(t, rings)
	require.False(t, b.Listen(func() { t.Error("rung after Close") }))
}
