package dump

import (
	"errors"
	"reflect"
	"strings"
	"time"

	"example.com/rpcool/internal/reach"
	"example.com/rpcool/internal/shape"
)

// The types of package heap are known by their names and their fields. Each test
// here vouches for all that is then read.

type field struct {
	name string
	kind reflect.Kind // Invalid for any
}

func is(t *shape.Type, prefix string, fields ...field) bool {
	if len(t.Fields) != len(fields) || !strings.HasPrefix(t.Name, prefix) {
		return false
	}
	for i, f := range fields {
		if t.Fields[i].Name != f.name || f.kind != reflect.Invalid && t.Fields[i].Type.Kind != f.kind {
			return false
		}
	}
	return true
}

func isTime(t *shape.Type) bool {
	return is(t, "Time", field{"seconds", reflect.Int64}, field{"nanos", reflect.Int32}, field{"offsetSeconds", reflect.Int32})
}

func isVector(t *shape.Type) bool { return is(t, "Vector[", field{"items", reflect.Slice}) }

func isMap(t *shape.Type) bool {
	return is(t, "Map[", field{"entries", reflect.Slice}, field{"n", reflect.Int}, field{"seed", reflect.Uint64}) &&
		isMapEntry(t.Fields[0].Type.Elem)
}

func isMapEntry(t *shape.Type) bool {
	return is(t, "mapEntry[", field{"hash", reflect.Uint64}, field{name: "key"}, field{name: "value"})
}

func isOrderedMap(t *shape.Type) bool {
	return is(t, "OrderedMap[", field{"root", reflect.Pointer}, field{"n", reflect.Int}) && isTreeNode(t.Fields[0].Type.Elem)
}

func isTreeNode(t *shape.Type) bool {
	if !is(t, "treeNode[", field{"n", reflect.Int}, field{"items", reflect.Array}, field{"kids", reflect.Array}) {
		return false
	}
	items, kids := t.Fields[1].Type, t.Fields[2].Type
	return is(items.Elem, "treeItem[", field{name: "key"}, field{name: "value"}) && items.Elem.Size > 0 &&
		kids.Len == items.Len+1 && kids.Elem.Kind == reflect.Pointer && kids.Elem.Elem == t
}

// storedTime is what isTime admits. Its seconds count from the zero time.
type storedTime struct {
	seconds              int64
	nanos, offsetSeconds int32
}

// timeText returns a heap.Time as RFC 3339, if that holds it exactly.
func (d *Dump) timeText(v value) (_ string, ok bool) {
	t, zero := load[storedTime](d, v.off), time.Time{}.Unix()
	text := time.Unix(zero+t.seconds, int64(t.nanos)).In(time.FixedZone("", int(t.offsetSeconds))).Format(time.RFC3339Nano)
	back, err := time.Parse(time.RFC3339Nano, text)
	_, offset := back.Zone()
	return text, err == nil && t == storedTime{back.Unix() - zero, int32(back.Nanosecond()), int32(offset)}
}

// vacant reports whether v is an empty entry of a heap.Map.
func (d *Dump) vacant(v value) bool { return isMapEntry(v.Type) && load[uint64](d, v.off) == 0 }

// eachEntry calls visit for the entries of a heap.Map whose table is r.
func (d *Dump) eachEntry(r reference, visit func(key, value value)) {
	for i := range r.len {
		if e := r.first.next(i); !d.vacant(e) {
			visit(e.field(1), e.field(2))
		}
	}
}

// shown returns a struct's field. Of a node of a heap.OrderedMap, it leaves out the places that are not in use.
func (d *Dump) shown(v value, i int) value {
	f := v.field(i)
	if i == 0 || !isTreeNode(v.Type) {
		return f
	}
	used := *f.Type
	if used.Len = min(load[uintptr](d, v.off), v.Fields[1].Type.Len); i == 2 {
		if used.Len++; load[uintptr](d, f.off) == 0 { // a leaf
			used.Len = 0
		}
	}
	return value{&used, f.off}
}

const maxTreeDepth = 24 // as in package heap

var (
	errBroken = errors.New("is not a tree")
	errSpread = errors.New("a container has parts in another pool")
)

// eachItem calls visit, in order, for the items under a node of a heap.OrderedMap.
func (d *Dump) eachItem(node value, depth int, seen map[uintptr]bool, visit func(key, value value)) error {
	n, items, kids := load[uintptr](d, node.off), node.field(1), node.field(2)
	if n > items.Len || depth > maxTreeDepth || seen[node.off] {
		return reach.Damaged(node.off, "a heap.OrderedMap", errBroken)
	}
	seen[node.off] = true
	for i := range n + 1 {
		kid, err := d.follow(value{kids.Elem, kids.off}.next(i))
		if kid.local() {
			err = d.eachItem(kid.first, depth+1, seen, visit)
		} else if kid.Size > 0 {
			return errSpread
		}
		if err != nil {
			return err
		}
		if item := (value{items.Elem, items.off}).next(i); i < n {
			visit(item.field(0), item.field(1))
		}
	}
	return nil
}
