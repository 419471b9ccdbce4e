package reach

import (
	"cmp"
	"slices"

	"example.com/rpcool/internal/puddle"
)

// Amount is some objects, each counted as its whole slot.
type Amount struct {
	Objects int64 `json:"objects"`
	Bytes   int64 `json:"bytes"`
}

// TypeAmount is the objects of one type.
type TypeAmount struct {
	Type string `json:"type"`
	Amount
}

// Tally counts objects by the name of their type.
type Tally map[string]Amount

// Count adds the object at off to t.
func (g *Graph) Count(t Tally, off uintptr) {
	s, _ := g.Locate(off)
	t.Add(g.TypeName(s), Amount{1, int64(s.Size)})
}

// TypeName returns the name of an object's type. Strings and byte slices share
// one, which is stored under the name of whichever came first.
func (g *Graph) TypeName(s puddle.Slot) string {
	t := g.Types[s.Head.Type()]
	if len(t.Schema) == 1 && t.Schema[0].Shape == "uint8" {
		return "byte"
	}
	return t.Name
}

// Add adds to a type's amount.
func (t Tally) Add(name string, a Amount) {
	old := t[name]
	t[name] = Amount{old.Objects + a.Objects, old.Bytes + a.Bytes}
}

// Sum returns the total, and the types, those with the most bytes first.
func (t Tally) Sum() (total Amount, types []TypeAmount) {
	types = []TypeAmount{}
	for name, a := range t {
		total, types = Amount{total.Objects + a.Objects, total.Bytes + a.Bytes}, append(types, TypeAmount{name, a})
	}
	slices.SortFunc(types, func(a, b TypeAmount) int { return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.Type, b.Type)) })
	return total, types
}
