package graph

import (
	"strings"

	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
)

// Reference is the stored form of a pm.Shared or a pm.Weak.
type Reference struct {
	Cell   uintptr // a typed pointer there; 0 for none
	ID     uint64  // its cell's
	Ticket uint64  // its own
}

// Counted is a copy of a Reference, with its type.
type Counted struct {
	Reference
	Weak  bool
	Value *layout.Type
}

// The names of the pointers in package pm's types.
const sharedField, weakField = ".sharedV1", ".weakV1"

// IsCounted reports whether ref starts a Reference.
func IsCounted(ref *layout.Ref) bool {
	return (strings.HasSuffix(ref.Field, sharedField) || strings.HasSuffix(ref.Field, weakField)) &&
		(ref.Elem.Go.PkgPath() == "example.com/rpcool/pm" || ref.Elem.Declared() && strings.HasPrefix(ref.Elem.Name(), "cell["))
}

// AppendCounted adds the Reference that ref starts in the value at an address, unless it is empty.
func AppendCounted(list []Counted, ref *layout.Ref, value uintptr) []Counted {
	r := *mem.At[Reference](value + ref.Off)
	if r.Cell == 0 {
		return list
	}
	return append(list, Counted{r, strings.HasSuffix(ref.Field, weakField), ref.Elem.Refs[0].Elem})
}
