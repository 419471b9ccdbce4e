package rpcool

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/bare"
	"example.com/rpcool/internal/frozen"
)

func TestHashesAreFrozen(t *testing.T) {
	type pair struct {
		Key   string
		Value *int64
	}
	hashes := func(label string, s signature) string { return frozen.Values(label, s.nameHash, s.typesHash) }
	call, stream := NewMethod[pair, bool]("Name").sig, NewStreamMethod[pair, bool]("Name")
	mismatch, err := json.Marshal(schemas{call.in.Schema(), call.out.Schema()})
	require.NoError(t, err)
	frozen.Check(t, "methods-1",
		hashes("a call", call), hashes("a bare call", NewMethod[bare.Message, bare.Message]("Name").sig),
		hashes("a stream's open", stream.open.sig), hashes("its send", stream.send.sig), hashes("its pull", stream.pull.sig),
		frozen.Values("the text of a mismatch", string(mismatch)))
}
