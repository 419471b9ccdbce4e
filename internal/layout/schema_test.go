package layout

import (
	"testing"

	"github.com/stretchr/testify/require"
)

type item struct {
	ID   int64
	Next *item
}

func TestSchemaIgnoresTypeNamesAndTags(t *testing.T) {
	type id int64
	type other struct {
		ID   id `json:"id"`
		Next *other
	}
	a, b := of[item](t).Schema(), of[other](t).Schema()
	require.Empty(t, a.Diff(b))
	require.Equal(t, a.Fingerprint(), b.Fingerprint())
}

func TestDiffNamesTheField(t *testing.T) {
	type narrow struct {
		ID   int32
		Next *narrow
	}
	type swapped struct {
		Next *swapped
		ID   int64
	}
	type short struct{ ID int64 }
	type long struct {
		ID    int64
		Next  *long
		Extra [2]string
	}
	here := of[item](t).Schema()
	for there, want := range map[*Type]string{
		of[narrow](t):  "item.ID is int64 here and int32 there",
		of[swapped](t): "the same position has item.ID here and swapped.Next there",
		of[short](t):   "item.Next (*struct#1) is here but not there",
		of[long](t):    "long.Extra ([2]string) is there but not here",
		of[[]item](t):  "item is struct#1 here and []struct#1 there",
	} {
		require.Equal(t, want, here.Diff(there.Schema()))
		require.NotEqual(t, here.Fingerprint(), there.Schema().Fingerprint())
	}
	require.NotEmpty(t, here.Diff(nil))
}

func TestSchemaOfATypeThatContainsItself(t *testing.T) {
	type list []list
	require.Equal(t, Schema{{Owner: "list", Shape: "[]self#0"}}, of[list](t).Schema())
}
