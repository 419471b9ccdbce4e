package daemon

import (
	"bytes"
	"crypto/sha256"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"

	"example.com/rpcool/internal/errs"
)

func FuzzLoanName(f *testing.F) {
	f.Add("1.EARLIER.420000000000.80000000.far%2Faway.1", uint64(0x4200_0000_0000), uint64(2<<30))
	f.Add("1.RUN.0x1.+1.%", uint64(0), ^uint64(0))
	f.Fuzz(func(t *testing.T, text string, base, size uint64) {
		if l, ok := parseLoan(text); ok {
			require.Equal(t, text, l.name(), "or the loan's file could not be removed")
		}
		want := loan{"RUN", base, size, text}
		require.NotRegexp(t, "[/\x00]", want.name())
		got, ok := parseLoan(want.name())
		require.True(t, ok)
		require.Equal(t, want, got)
	})
}

// FuzzTicket requires that nothing but the key makes a ticket, and that nothing else is decoded.
func FuzzTicket(f *testing.F) {
	s := &session{Daemon: &Daemon{key: make([]byte, sha256.Size)}}
	body, err := msgpack.Marshal(ticket{Signer: "EARLIER", Channel: "a", Link: 1})
	require.NoError(f, err)
	good := append(s.signature(body), body...)
	for _, forged := range [][]byte{nil, body, good[:sha256.Size], good[:len(good)-1], append(bytes.Clone(good), 0)} {
		f.Add(forged)
	}
	f.Fuzz(func(t *testing.T, forged []byte) {
		if !bytes.Equal(forged, good) {
			got, err := s.redeem(forged)
			require.ErrorIs(t, err, errs.Denied)
			require.Zero(t, got)
		}
	})
}
