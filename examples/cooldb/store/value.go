package store

import "bufio"

// Value is a JSON value as a pointer tree. Scalars and names keep their text as
// it was written, so nothing is rounded or escaped anew.
type Value struct {
	Text       string // a scalar's literal; a string's has its quotes
	*Container        // nil for a scalar. Most values are, so they stay small
}

// Container is an array or an object.
type Container struct {
	IsObject bool
	Names    []string // an object's, as string literals
	Items    []Value  // an array's elements, or an object's values
}

// Array returns an array of the items.
func Array(items ...Value) Value { return Value{Container: &Container{Items: items}} }

// Print writes v compactly. A write error stays in w until Flush.
func (v *Value) Print(w *bufio.Writer) {
	if v.Container == nil {
		_, _ = w.WriteString(v.Text)
		return
	}
	brackets := "[]"
	if v.IsObject {
		brackets = "{}"
	}
	_ = w.WriteByte(brackets[0])
	for i := range v.Items {
		if i > 0 {
			_ = w.WriteByte(',')
		}
		if v.IsObject {
			_, _ = w.WriteString(v.Names[i])
			_ = w.WriteByte(':')
		}
		v.Items[i].Print(w)
	}
	_ = w.WriteByte(brackets[1])
}
