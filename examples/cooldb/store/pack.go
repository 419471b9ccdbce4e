package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"unicode/utf8"
	"unsafe"

	"example.com/rpcool/heap"
)

const (
	// maxDepth is encoding/json's limit, plus the array that holds JSON Lines.
	maxDepth = 10_001
	// maxPutBytes bounds the trees of one call, as they come and as they are stored.
	maxPutBytes = 4 << 30
	// unwatchedValues is how many of a document's values may be shared unnoticed.
	// They are copied like the rest, and a cycle among them is caught further on.
	unwatchedValues = 1024
)

// packer checks trees, and then copies each into four objects: its values, its containers,
// its names and its text. A copy shares nothing, even with a stored tree that it came from.
type packer struct {
	text   []byte // of all the trees, in the order of the walk
	sizes  []size
	bytes  int
	copied struct{ trees, text int }
	seen   map[*Container]bool
}

type size struct{ values, containers, names, text int }

var packers = sync.Pool{New: func() any { return new(packer) }}

const maxPooledBytes = 4 << 20

func newPacker() *packer { return packers.Get().(*packer) }

func (p *packer) release() {
	if p.bytes <= maxPooledBytes {
		*p = packer{text: p.text[:0], sizes: p.sizes[:0]}
		packers.Put(p)
	}
}

// Copy checks v and copies it into a, such as a call's buffer. Unlike heap.Clone it
// keeps no sharing, so it is faster, and the server can take the copy in one pass.
func (v *Value) Copy(a heap.Allocator) (*Value, error) {
	p := newPacker()
	defer p.release()
	if err := p.add(v); err != nil {
		return nil, err
	}
	return p.next(a, v)
}

// add refuses what a client's pointers can express and JSON cannot.
func (p *packer) add(root *Value) error {
	var n size
	p.seen = nil
	err := p.check(root, &n, 0)
	p.sizes = append(p.sizes, n)
	return err
}

func (p *packer) check(v *Value, n *size, depth int) error {
	n.values++
	c := v.Container
	switch {
	case depth > maxDepth:
		return fmt.Errorf("the document is more than %d levels deep", maxDepth)
	case c == nil && isScalar(v.Text):
		return p.keep(v.Text, n, unsafe.Sizeof(*v))
	case c == nil, v.Text != "", c.IsObject && len(c.Names) != len(c.Items), !c.IsObject && len(c.Names) > 0:
		return errors.New("the document holds a malformed value")
	}
	if n.containers++; n.values > unwatchedValues && len(c.Items) > 0 {
		if p.seen[c] {
			return errors.New("the document is not a tree")
		}
		if p.seen == nil {
			p.seen = map[*Container]bool{}
		}
		p.seen[c] = true
	}
	if err := p.keep("", n, unsafe.Sizeof(*v)+unsafe.Sizeof(*c)); err != nil {
		return err
	}
	n.names += len(v.Names)
	for _, name := range v.Names {
		if !isScalar(name) || name[0] != '"' {
			return errors.New("the document holds a malformed name")
		}
		if err := p.keep(name, n, unsafe.Sizeof(name)); err != nil {
			return err
		}
	}
	for i := range v.Items {
		if err := p.check(&v.Items[i], n, depth+1); err != nil {
			return err
		}
	}
	return nil
}

func (p *packer) keep(text string, n *size, holderBytes uintptr) error {
	if p.bytes += len(text) + int(holderBytes); p.bytes > maxPutBytes {
		return errTooLarge
	}
	p.text, n.text = append(p.text, text...), n.text+len(text)
	return nil
}

var errTooLarge = fmt.Errorf("the documents take more than %d GiB as trees; store fewer at once", maxPutBytes>>30)

// next copies root, which is the oldest tree that was added and not yet copied.
func (p *packer) next(a heap.Allocator, root *Value) (*Value, error) {
	n := p.sizes[p.copied.trees]
	values, valuesErr := heap.Slice[Value](a, n.values)
	containers, containersErr := heap.Slice[Container](a, n.containers)
	names, namesErr := heap.Slice[string](a, n.names)
	text, textErr := heap.String(a, unsafe.String(unsafe.SliceData(p.text[p.copied.text:]), n.text))
	if err := errors.Join(valuesErr, containersErr, namesErr, textErr); err != nil {
		return nil, err
	}
	p.copied.trees++
	p.copied.text += n.text
	(&room{values[1:], containers, names, text}).fill(&values[0], root)
	return &values[0], nil
}

// room is what a copy has yet to use of its four objects.
type room struct {
	values     []Value
	containers []Container
	names      []string
	text       string
}

func (r *room) cut(n int) (text string) {
	if n > 0 {
		text, r.text = r.text[:n], r.text[n:]
	}
	return text
}

func (r *room) fill(to, from *Value) {
	if from.Container == nil {
		to.Text = r.cut(len(from.Text))
		return
	}
	to.Container, r.containers = &r.containers[0], r.containers[1:]
	to.IsObject = from.IsObject
	if n := len(from.Names); n > 0 {
		to.Names, r.names = r.names[:n:n], r.names[n:]
		for i, name := range from.Names {
			to.Names[i] = r.cut(len(name))
		}
	}
	if n := len(from.Items); n > 0 {
		to.Items, r.values = r.values[:n:n], r.values[n:]
		for i := range from.Items {
			r.fill(&to.Items[i], &from.Items[i])
		}
	}
}

// isScalar reports whether text is one JSON scalar, with no space around it.
func isScalar(text string) bool {
	return isPlain(text) ||
		json.Valid([]byte(text)) && text[0] != '[' && text[0] != '{' && text[0] > ' ' && text[len(text)-1] > ' ' && utf8.ValidString(text)
}

// isPlain knows the commonest scalars, many times faster than encoding/json.
func isPlain(text string) bool {
	switch last := len(text) - 1; {
	case last > 0 && text[0] == '"' && text[last] == '"':
		for _, c := range []byte(text[1:last]) {
			if c < ' ' || c >= utf8.RuneSelf || c == '"' || c == '\\' {
				return false
			}
		}
		return true
	case last >= 0 && '1' <= text[0] && text[0] <= '9':
		for _, c := range []byte(text) {
			if c < '0' || c > '9' {
				return false
			}
		}
		return true
	}
	return text == "true" || text == "false"
}
