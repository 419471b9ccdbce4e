package tally

import (
	"testing"

	"example.com/rpcool/internal/frozen"
)

func TestLayoutIsFrozen(t *testing.T) {
	frozen.Check(t, "tally-1",
		frozen.Layout[header]("header"), frozen.Layout[name]("name"), frozen.Layout[Row]("Row"),
		frozen.Values("an entry and a file for 3 pollers", entryBytes(3), fileBytes(3)), frozen.Values("the first bounds", Bound(0), Bound(1)))
}
