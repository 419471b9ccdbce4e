package dump

import (
	"cmp"
	"fmt"
	"io"
	"reflect"
	"strconv"
	"strings"

	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/reach"
)

// A box shows only so much. It has all its arrows, though.
const (
	maxLines     = 24
	maxTextBytes = 40
	maxLineRunes = 100
)

type dotWriter struct {
	*Dump
	*output
	from  string   // the node being drawn
	path  []byte   // of the value being drawn, within its object
	lines []string // of its label
	more  int      // lines that had no room

	pointed, quoted reach.Set // what pointers and slices lead to, and strings
}

// Dot prints d for Graphviz: a box for each object, and an arrow for each pointer
// and slice. Strings are in their owners' boxes.
func (d *Dump) Dot(out io.Writer) error {
	w := &dotWriter{Dump: d, output: newOutput(out)}
	w.put("digraph pool {\nlabel=" + label(d.opts.Name) + "; labelloc=t; rankdir=LR;\nnode [shape=box, fontname=monospace]; edge [fontname=monospace];\n")
	for i, name := range d.rootNames() {
		s, err := d.Root(d.Roots[name])
		w.fail(err)
		w.pointed.Add(s.Off)
		w.put(fmt.Sprintf("root%d [shape=ellipse, label=%s];\nroot%[1]d -> %[3]s;\n", i, label(name), node(d.Base+s.Off)))
	}
	isText := func(s puddle.Slot) bool { return d.shapes[s.Head.Type()].Kind == reflect.Uint8 }
	for s := range d.objects() {
		if !isText(s) && w.err == nil {
			w.object(s)
		}
	}
	for s := range d.Objects() {
		if w.err == nil && s.Head.Type() != 0 && isText(s) && (w.pointed.Has(s.Off) || !w.quoted.Has(s.Off) && d.opts.Root == "") {
			w.object(s)
		}
	}
	w.put("}\n")
	return w.close()
}

func node(addr uintptr) string { return "x" + strconv.FormatUint(uint64(addr), 16) }

// label quotes lines of any text. Graphviz would otherwise act on backslashes and on HTML's entities.
func label(lines ...string) string {
	b := []byte{'"'}
	for _, line := range lines {
		n := 0
		for _, r := range line {
			if n++; n > maxLineRunes {
				b = append(b, "…"...)
				break
			}
			switch {
			case r == '"', r == '\\':
				b = append(b, '\\', byte(r))
			case r == '&':
				b = append(b, "&amp;"...)
			case strconv.IsPrint(r):
				b = append(b, string(r)...)
			default:
				b = append(append(b, '\\'), strings.Trim(strconv.QuoteRune(r), "'")...)
			}
		}
		if len(lines) > 1 {
			b = append(b, `\l`...)
		}
	}
	return string(append(b, '"'))
}

func (w *dotWriter) object(s puddle.Slot) {
	first, n, name := value{w.shapes[s.Head.Type()], s.Off}, w.count(s), w.TypeName(s)
	if n != 1 {
		name = fmt.Sprintf("[%d]%s", n, name)
	}
	w.from, w.more = node(w.Base+s.Off), 0
	if w.lines = append(w.lines[:0], name, fmt.Sprintf("%#x", w.Base+s.Off)); n == 1 {
		w.value(first)
	} else {
		w.values(first, n)
	}
	if w.more > 0 {
		w.lines = append(w.lines, fmt.Sprintf("… and %d more", w.more))
	}
	style := ""
	if !w.reached.Has(s.Off) {
		style = ", style=dashed"
	}
	w.put(w.from + " [label=" + label(w.lines...) + style + "];\n")
}

// where returns the path of the value being drawn.
func (w *dotWriter) where() string { return strings.TrimPrefix(string(w.path), ".") }

func (w *dotWriter) line(text string) {
	switch {
	case len(w.lines) == maxLines:
		w.more++
	case len(w.path) == 0:
		w.lines = append(w.lines, text)
	default:
		w.lines = append(w.lines, w.where()+": "+text)
	}
}

func (w *dotWriter) text(off, n uintptr) {
	text := strconv.Quote(string(w.bytes(off, min(n, maxTextBytes))))
	if n > maxTextBytes {
		text += fmt.Sprintf("… (%d bytes)", n)
	}
	w.line(text)
}

func (w *dotWriter) values(first value, n uintptr) {
	if first.Kind == reflect.Uint8 {
		w.text(first.off, n)
		return
	}
	outer := len(w.path)
	for i := uintptr(0); i < n && first.Size > 0 && w.err == nil; i++ {
		if first.Flat && len(w.lines) == maxLines {
			w.more += int(n - i)
			break
		}
		w.path = fmt.Appendf(w.path[:outer], "[%d]", i)
		w.value(first.next(i))
	}
	w.path = w.path[:outer]
}

func (w *dotWriter) value(v value) {
	switch {
	case v.Size == 0, w.vacant(v):
	case v.isReference():
		w.reference(v)
	case v.Kind == reflect.Array:
		w.values(value{v.Elem, v.off}, v.Len)
	case v.Kind != reflect.Struct:
		w.line(strings.ReplaceAll(string(w.appendScalar(nil, v)), `"`, ""))
	case isTime(v.Type):
		text, _ := w.timeText(v)
		w.line(text)
	default:
		outer := len(w.path)
		for i, f := range v.Fields {
			if w.path = append(append(w.path[:outer], '.'), f.Name...); f.Name != "_" && (i > 0 || !isMapEntry(v.Type)) {
				w.value(w.shown(v, i))
			}
		}
		w.path = w.path[:outer]
	}
}

func (w *dotWriter) reference(v value) {
	r, err := w.follow(v)
	if w.fail(err); v.Kind == reflect.String && (r.local() || r.Size == 0) {
		if w.text(r.first.off, r.len); r.local() {
			w.quoted.Add(r.object.Off)
		}
		return
	}
	if r.Base == 0 {
		w.line("nil")
	} else if v.Kind == reflect.Slice {
		w.line(fmt.Sprintf("len %d, cap %d", r.len, r.cap))
	}
	to, name := node(r.Base), w.where()
	switch {
	case r.Size == 0:
		return
	case r.local():
		w.pointed.Add(r.object.Off)
		if to = node(w.Base + r.object.Off); r.first.off != r.object.Off {
			name += fmt.Sprintf(" (+%d)", r.first.off-r.object.Off)
		}
	default:
		w.put(fmt.Sprintf("%s [shape=folder, label=%s];\n", to, label(cmp.Or(w.poolAt(r.Base), "another pool"), fmt.Sprintf("%#x", r.Base))))
	}
	w.put(w.from + " -> " + to + " [label=" + label(name) + "];\n")
}
