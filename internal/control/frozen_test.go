package control

import (
	"fmt"
	"os"
	"testing"

	"example.com/rpcool/internal/frozen"
	"example.com/rpcool/internal/media"
)

func TestMessagesAreFrozen(t *testing.T) {
	frozen.Check(t, fmt.Sprint("messages-", Version),
		frozen.Values("OpAnswer to OpStatus", OpAnswer, OpHello, OpListen, OpDial, OpAccept, OpReady, OpRelease, OpDescribe, OpUnlisten, OpStatus),
		frozen.Values("OpOpenPool to OpDescribePool", OpOpenPool, OpClosePool, OpNewLog, OpNewDecision, OpEnlist, OpFold, OpRemovePool, OpChmodPool, OpDescribePool),
		frozen.Values("OpConfine to OpRemoveHost", OpConfine, OpGuard, OpResumeLink, OpResumePool, OpHosts, OpEvictHost, OpRemoveHost),
		frozen.Values("OpPage to OpPinPool", OpPage, OpTally, OpMetrics, OpImport, OpImportData, OpCommitImport, OpPinPool),
		frozen.Values("ways", ByMemory, ByWire),
		frozen.Values("modes", []uint8{uint8(media.Auto), uint8(media.DiskSync), uint8(media.CacheFlush), uint8(media.ProcessCrash), uint8(media.ForcedCacheFlush)}),
		frozen.Values("locked bytes", ExpectedByte, PinActive, PinMapped, PinSeated),
		frozen.Packed[Message](t, "Message"), frozen.Packed[Metrics](t, "Metrics"))
}

func TestTheOrderOfDescriptorsIsFrozen(t *testing.T) {
	l, m := Link{Grant: Grant{Pinned: true}}, Member{Mode: media.DiskSync, Tiered: true}
	names := map[**os.File]string{
		&l.Heap.File: "heap", &l.Ledger: "ledger", &l.Pin: "pin", &l.Queue: "queue", &l.In: "in", &l.Out: "out", &l.Socket: "socket", &l.Maps: "maps",
		&m.Heap.File: "heap", &m.Pin: "pin", &m.Board: "board", &m.Lobby: "lobby", &m.Shelf: "shelf", &m.Slow: "slow",
		&m.Stored[0]: "data", &m.Stored[1]: "redo.0", &m.Stored[2]: "redo.1",
	}
	var lines []string
	list := func(label string, files []**os.File) {
		var order []string
		for _, f := range files {
			order = append(order, names[f])
		}
		lines = append(lines, frozen.Values(label, order))
	}
	list("a link", l.files())
	list("a writer", m.files(false))
	list("a reader", m.files(true))
	l.Device, m.Device = new(Device), new(Device)
	list("a link in a pod", l.files())
	list("a member in a pod", m.files(false))
	l.Device, l.Wire = nil, new(Wired)
	list("a link over a wire", l.files())
	frozen.Check(t, fmt.Sprint("descriptors-", Version), lines...)
}
