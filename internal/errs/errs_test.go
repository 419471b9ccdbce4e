package errs

import (
	"errors"
	"fmt"
	"io"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestNumbersAreFixed(t *testing.T) {
	for number, k := range []Kind{
		None, NoDaemon, Version, Protocol, BadName, NameTaken, UnknownChannel, Denied, Limit, Window, Closed,
		PeerGone, ShuttingDown, Busy, UnknownMethod, TypeMismatch, Unshareable, BadPointer, Full, Panic, Unsupported,
		NotFound, Damaged, Storage, Unsealed, NoCluster, Quota, Unlogged, Freed, kindCount,
	} {
		require.EqualValues(t, number, k)
	}
}

func TestEveryNumberHasItsOwnText(t *testing.T) {
	seen := map[string]bool{"": true}
	for number := range 256 {
		text := Kind(number).Error()
		require.False(t, seen[text], "kind %d: %q", number, text)
		seen[text] = true
	}
}

func TestErrorfKeepsKindAndCause(t *testing.T) {
	err := Full.Errorf("need %d bytes: %w", 8, io.EOF)
	require.EqualError(t, err, "out of room: need 8 bytes: EOF")
	require.ErrorIs(t, err, Full)
	require.ErrorIs(t, err, io.EOF)
	require.NotErrorIs(t, err, Limit)
}

func TestKindOf(t *testing.T) {
	require.Equal(t, None, KindOf(nil))
	require.Equal(t, None, KindOf(io.EOF))
	require.Equal(t, Busy, KindOf(errors.Join(io.EOF, fmt.Errorf("call: %w", Busy))))
	require.Equal(t, PeerGone, KindOf(PeerGone.Errorf("after %w", Closed)))
}

func TestReceivedMatchesWhatWasSent(t *testing.T) {
	sent := Denied.Errorf("user %d", 7)
	got := KindOf(sent).Received(sent.Error())
	require.EqualError(t, got, sent.Error())
	require.ErrorIs(t, got, Denied)
}
