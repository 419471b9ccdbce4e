package mirror

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/frozen"
	"example.com/rpcool/internal/mem"
)

func TestKindsMarksAndPartsAreFrozen(t *testing.T) {
	heap := mem.Range{Base: 1 << 46, Size: 3 << 30}
	var out bytes.Buffer
	w := bufio.NewWriter(&out)
	write(w, heap, &Frame{Kind: Call}, nil, func(uint32) bool { return true })
	require.NoError(t, w.Flush())
	parts := Divide(heap)
	frozen.Check(t, "frames-1",
		frozen.Values("Call to Leaving", Call, Answer, Cancel, Free, Trusted, Bye, Page, Leaving),
		frozen.Values("a withdrawn call", hex.EncodeToString(out.Bytes())),
		frozen.Values("buffers, replies, objects and pages", parts.Buffers.Base, parts.Replies.Base, parts.Objects.Base, parts.Paged().Base))
}
