package dump

import (
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"
)

// version is that of the JSON's layout.
const version = 1

type jsonWriter struct {
	*Dump
	*output
	// inlining is set within a container's entries. Those within them are not
	// spelled out in turn, since they may be nested without end.
	inlining bool
}

// JSON prints d as one JSON object, with a line for each root and each object.
func (d *Dump) JSON(out io.Writer) error {
	w := &jsonWriter{Dump: d, output: newOutput(out)}
	w.put(fmt.Sprintf(`{"version":%d,"pool":`, version))
	w.quote([]byte(d.opts.Name))
	w.put(`,"roots":{`)
	for i, name := range d.rootNames() {
		r := d.Roots[name]
		s, err := d.Root(r)
		w.fail(err)
		w.comma(i > 0)
		w.put("\n")
		w.quote([]byte(name))
		w.put(`:{"type":`)
		w.quote([]byte(r.Type))
		w.put(",")
		w.place(s.Off, uintptr(r.Off))
		w.put("}")
	}
	w.put("\n},\"objects\":[")
	later := false
	for s := range d.objects() {
		w.comma(later)
		w.put("\n{\"id\":")
		w.address(d.Base + s.Off)
		w.put(`,"type":`)
		w.quote([]byte(d.TypeName(s)))
		w.number(`,"bytes":`, s.Size)
		if later = true; !d.reached.Has(s.Off) {
			w.put(`,"unreachable":true`)
		}
		w.put(`,"values":`)
		w.values(value{d.shapes[s.Head.Type()], s.Off}, d.count(s))
		if w.put("}"); w.err != nil {
			break
		}
	}
	w.put("\n]}\n")
	return w.close()
}

func (w *jsonWriter) comma(needed bool) {
	if needed {
		w.put(",")
	}
}

func (w *jsonWriter) number(before string, n uintptr) {
	w.put(before)
	w.write(strconv.AppendUint(w.room(), uint64(n), 10))
}

func (w *jsonWriter) address(addr uintptr) {
	w.write(append(strconv.AppendUint(append(w.room(), `"0x`...), uint64(addr), 16), '"'))
}

// place prints the members that name a byte of an object.
func (w *jsonWriter) place(object, off uintptr) {
	w.put(`"ref":`)
	if w.address(w.Base + object); off != object {
		w.number(`,"offset":`, off-object)
	}
}

// quote prints a string. It escapes all that a terminal might act on.
func (w *jsonWriter) quote(text []byte) {
	w.put(`"`)
	plain := 0
	for i := 0; i < len(text); {
		r, n := rune(text[i]), 1
		if r >= utf8.RuneSelf {
			r, n = utf8.DecodeRune(text[i:])
		}
		if i += n; r != '"' && r != '\\' && r != utf8.RuneError && strconv.IsPrint(r) {
			continue
		}
		w.write(text[plain : i-n])
		switch plain = i; r {
		case '"', '\\', '\n', '\r', '\t':
			quoted := strconv.Quote(string(r))
			w.put(quoted[1 : len(quoted)-1])
		default:
			for _, unit := range utf16.AppendRune(nil, r) {
				w.write(fmt.Appendf(w.room(), `\u%04x`, unit))
			}
		}
	}
	w.write(text[plain:])
	w.put(`"`)
}

// text prints bytes as a string if they are UTF-8.
func (w *jsonWriter) text(b []byte) {
	if utf8.Valid(b) {
		w.quote(b)
		return
	}
	w.put(`{"base64":"`)
	for len(b) > 0 && w.err == nil {
		n := min(len(b), 3<<10)
		w.write(base64.StdEncoding.AppendEncode(w.room(), b[:n]))
		b = b[n:]
	}
	w.put(`"}`)
}

// values prints n adjacent values.
func (w *jsonWriter) values(first value, n uintptr) {
	if first.Kind == reflect.Uint8 {
		w.text(w.bytes(first.off, n))
		return
	}
	w.put("[")
	for i := uintptr(0); i < n && first.Size > 0 && w.err == nil; i++ {
		w.comma(i > 0)
		w.value(first.next(i))
	}
	w.put("]")
}

func (w *jsonWriter) value(v value) {
	switch {
	case v.isReference():
		w.reference(v)
	case v.Kind == reflect.Array:
		w.values(value{v.Elem, v.off}, v.Len)
	case v.Kind != reflect.Struct:
		w.write(w.appendScalar(w.room(), v))
	case w.vacant(v):
		w.put("null")
	case !w.special(v):
		w.fields(v)
	}
}

func (w *jsonWriter) fields(v value) {
	w.put("{")
	later := false
	for i, f := range v.Fields {
		if f.Name != "_" && v.Size > 0 {
			w.comma(later)
			w.quote([]byte(f.Name))
			w.put(":")
			w.value(w.shown(v, i))
			later = true
		}
	}
	w.put("}")
}

func (w *jsonWriter) reference(v value) {
	r, err := w.follow(v)
	switch w.fail(err); {
	case v.Kind == reflect.String && (r.local() || r.Size == 0):
		w.text(w.bytes(r.first.off, r.len))
		return
	case r.Base == 0:
		w.put("null")
		return
	}
	switch w.put("{"); {
	case r.local():
		w.place(r.object.Off, r.first.off)
	case r.Size > 0:
		if name := w.poolAt(r.Base); name != "" {
			w.put(`"pool":`)
			w.quote([]byte(name))
			w.put(",")
		}
		w.put(`"address":`)
		w.address(r.Base)
	}
	if v.Kind != reflect.Pointer {
		w.comma(r.Size > 0)
		w.number(`"len":`, r.len)
	}
	if v.Kind == reflect.Slice {
		w.number(`,"cap":`, r.cap)
	}
	w.put("}")
}

// special prints a struct of package heap as what it stands for, and reports whether it did.
func (w *jsonWriter) special(v value) bool {
	if isTime(v.Type) {
		text, ok := w.timeText(v)
		if ok {
			w.quote([]byte(text))
		}
		return ok
	}
	if w.inlining || !isVector(v.Type) && !isMap(v.Type) && !isOrderedMap(v.Type) {
		return false
	}
	r, err := w.follow(v.field(0))
	if err == nil && r.local() && isOrderedMap(v.Type) {
		err = w.eachItem(r.first, 0, map[uintptr]bool{}, func(_, _ value) {})
	}
	if errors.Is(err, errSpread) || r.Size > 0 && !r.local() {
		return false
	}
	if w.fail(err); err == nil {
		w.inlining = true
		w.container(v, r)
		w.inlining = false
	}
	return true
}

// container prints one whose first field holds r.
func (w *jsonWriter) container(v value, r reference) {
	if isVector(v.Type) {
		w.number(`{"len":`, r.len)
		w.put(`,"items":`)
		w.values(value{v.Fields[0].Type.Elem, r.first.off}, r.len)
		w.put("}")
		return
	}
	w.put(`{"len":`)
	w.value(v.field(1))
	w.put(`,"entries":[`)
	later := false
	entry := func(key, val value) {
		w.comma(later)
		w.put(`{"key":`)
		w.value(key)
		w.put(`,"value":`)
		w.value(val)
		w.put("}")
		later = true
	}
	switch {
	case !r.local():
	case isMap(v.Type):
		w.eachEntry(r, entry)
	default:
		w.fail(w.eachItem(r.first, 0, map[uintptr]bool{}, entry))
	}
	w.put("]}")
}
