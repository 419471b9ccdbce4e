package ledger

import (
	"testing"

	"example.com/rpcool/internal/frozen"
	"example.com/rpcool/internal/mem"
)

func TestAClaimIsFrozen(t *testing.T) {
	heap := mem.Range{Base: 1 << 46, Size: 1 << 30}
	frozen.Check(t, "claim-1",
		frozen.Values("80 bytes from page 3", NewClaim(heap, mem.Range{Base: heap.Base + 3*mem.PageBytes, Size: 80})),
		frozen.Values("Kept, Unchanged", Kept, Unchanged))
}
