package verbs

import (
	"encoding/hex"
	"fmt"
	"testing"

	"example.com/rpcool/internal/frozen"
)

func TestProtocolIsFrozen(t *testing.T) {
	h := goodHello
	h.InfiniBand = true
	frozen.Check(t, fmt.Sprint("verbs-", version),
		frozen.Values("a hello", hex.EncodeToString(h.encode())), frozen.Values("verdicts", no, yes), frozen.Values("the proof", proofBytes),
		frozen.Values("a control", hex.EncodeToString(encoded(control{kindOffer, 3, 4, 5}))),
		frozen.Values("kindCredit to kindEnd", kindCredit, kindOffer, kindFetched, kindEnd),
		frozen.Values("the ring, its messages and offers", ringBytes, maxMessages, minOfferBytes, maxOfferBytes))
}
