package gate

import (
	"testing"

	"example.com/rpcool/internal/frozen"
)

func TestLayoutIsFrozen(t *testing.T) {
	board, lobbyBytes := FileBytes(1 << 30)
	frozen.Check(t, "locks-1",
		frozen.Layout[Board]("Board"), frozen.Layout[lobby]("lobby"), frozen.Layout[Note]("Note"), frozen.Layout[tierHeader]("tierHeader"),
		frozen.Values("the files of a pool of 1 GiB", board, lobbyBytes), frozen.Values("its watches", watchCount(1<<30), watchBytes),
		frozen.Values("the rank and the watch of 0x12340", Rank(0x12340), watchHome(0x12340)),
		frozen.Values("StorageFailed, Quarantined, NoHost", StorageFailed, Quarantined, NoHost))
}
