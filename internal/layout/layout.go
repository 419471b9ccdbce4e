// Package layout works out, once for each Go type, where its pointers and its
// plain bytes are, and whether it may live in shared memory at all. Of is the
// one check that admits a type.
package layout

import (
	"reflect"
	"sync"
	"sync/atomic"
	"unsafe"
)

// RefKind says what a reference looks like in memory.
type RefKind uint8

// The kinds of reference. Each starts with an address.
const (
	Pointer RefKind = iota // address
	String                 // address, length
	Slice                  // address, length, capacity
)

// Ref is one entry of a pointer map.
type Ref struct {
	Off   uintptr
	Kind  RefKind
	Elem  *Type  // what it points at; Text for a string
	Field string // for errors: "Node.Next"
}

// Run is a stretch of bytes in a value.
type Run struct{ Off, Size uintptr }

// Type is the layout of a type that can be shared. It never changes.
type Type struct {
	Go          reflect.Type
	ID          int // dense, and local to this process
	Size, Align uintptr

	// A value is Count values of Unit, which is not an array. Only a unit has
	// the fields below.
	Unit  *Type
	Count uintptr

	Refs  []Ref // the pointer map
	Runs  []Run // everything but references and padding
	Bools []Run // the part of Runs that must be 0 or 1
	Flat  bool  // Runs covers the whole value
	// Words is Runs as offsets of 8-byte words, if it is a few of them and has no bool.
	Words []uintptr

	declared    string // its name, if Declare made it
	sliceType   reflect.Type
	schema      func() Schema
	fingerprint func() uint64
}

// Text is the element of a string: a byte that nothing may change.
var Text = mustOf(reflect.TypeFor[textByte]())

type textByte byte

func mustOf(rt reflect.Type) *Type {
	t, err := Of(rt)
	if err != nil {
		panic(err)
	}
	return t
}

// recent is a direct-mapped cache in front of known. It makes For cheap
// enough to run on every allocation.
var recent [1024]atomic.Pointer[entry]

type entry struct {
	key unsafe.Pointer
	t   *Type
}

// For returns T's layout, or an error that names the field that cannot be shared.
func For[T any]() (*Type, error) {
	rt := reflect.TypeFor[T]()
	key := (*[2]unsafe.Pointer)(unsafe.Pointer(&rt))[1] // the interface's data word: one per type
	slot := &recent[uintptr(key)>>5%uintptr(len(recent))]
	if e := slot.Load(); e != nil && e.key == key {
		return e.t, nil
	}
	t, err := Of(rt)
	if err == nil {
		slot.Store(&entry{key, t})
	}
	return t, err
}

var known = struct {
	mu    sync.Mutex
	types map[reflect.Type]*Type
	ids   int // given out
}{types: map[reflect.Type]*Type{}}

// Of is For for a reflected type.
func Of(rt reflect.Type) (*Type, error) {
	known.mu.Lock()
	defer known.mu.Unlock()
	if t := known.types[rt]; t != nil {
		return t, nil
	}
	if err := admit(rt, typeName(rt), map[reflect.Type]bool{}); err != nil {
		return nil, err
	}
	return build(rt), nil
}

// build lays out an admitted type. It registers the type before its fields,
// which may lead back to it.
func build(rt reflect.Type) *Type {
	if t := known.types[rt]; t != nil {
		return t
	}
	t := &Type{Go: rt, ID: known.ids, Size: rt.Size(), Align: uintptr(rt.Align()), Count: 1}
	t.schema = sync.OnceValue(func() Schema { return describe(rt) })
	t.fingerprint = sync.OnceValue(func() uint64 { return t.schema().Fingerprint() })
	known.types[rt] = t
	known.ids++

	unit := rt
	for ; unit.Kind() == reflect.Array; unit = unit.Elem() {
		t.Count *= uintptr(unit.Len())
	}
	if t.Unit = build(unit); t.Unit == t {
		t.sliceType = reflect.SliceOf(rt)
		t.place(rt, 0, typeName(rt))
		t.Flat = t.Size == 0 || len(t.Runs) == 1 && t.Runs[0].Size == t.Size
		if len(t.Bools) == 0 {
			t.Words = fewWords(t.Runs)
		}
	}
	return t
}

func fewWords(runs []Run) []uintptr {
	const few = 8
	words := []uintptr{}
	for _, r := range runs {
		if r.Size%8 != 0 || uintptr(len(words))+r.Size/8 > few {
			return nil
		}
		for off := r.Off; off < r.Off+r.Size; off += 8 {
			words = append(words, off)
		}
	}
	return words
}

// place adds a value of type rt, at off, to t's maps.
func (t *Type) place(rt reflect.Type, off uintptr, field string) {
	if rt.Size() == 0 {
		return
	}
	switch rt.Kind() {
	case reflect.Pointer:
		t.Refs = append(t.Refs, Ref{off, Pointer, build(rt.Elem()), field})
	case reflect.Slice:
		t.Refs = append(t.Refs, Ref{off, Slice, build(rt.Elem()), field})
	case reflect.String:
		t.Refs = append(t.Refs, Ref{off, String, build(reflect.TypeFor[textByte]()), field})
	case reflect.Struct:
		for f := range rt.Fields() {
			t.place(f.Type, off+f.Offset, field+"."+f.Name)
		}
	case reflect.Array:
		if elem := rt.Elem(); !isScalar(elem.Kind()) {
			field += "[]"
			for i := range uintptr(rt.Len()) {
				t.place(elem, off+i*elem.Size(), field)
			}
			return
		}
		t.placeScalars(rt.Elem().Kind(), Run{off, rt.Size()})
	default:
		t.placeScalars(rt.Kind(), Run{off, rt.Size()})
	}
}

func (t *Type) placeScalars(kind reflect.Kind, r Run) {
	t.Runs = extend(t.Runs, r)
	if kind == reflect.Bool {
		t.Bools = extend(t.Bools, r)
	}
}

func extend(runs []Run, r Run) []Run {
	if n := len(runs) - 1; n >= 0 && runs[n].Off+runs[n].Size == r.Off {
		runs[n].Size += r.Size
		return runs
	}
	return append(runs, r)
}

func isScalar(k reflect.Kind) bool { return k >= reflect.Bool && k <= reflect.Complex128 }

// Name returns the type's name for messages.
func (t *Type) Name() string {
	if t == Text {
		return "string data"
	}
	if t.Declared() {
		return t.declared
	}
	return typeName(t.Go)
}

func typeName(rt reflect.Type) string {
	if name := rt.Name(); name != "" {
		return name
	}
	return rt.String()
}

// NewGo returns n zeroed values of a unit type on the Go heap, where the
// collector knows their pointers.
func (t *Type) NewGo(n uintptr) unsafe.Pointer {
	switch {
	case len(t.Refs) == 0:
		return unsafe.Pointer(unsafe.SliceData(make([]uint64, (n*t.Size+7)/8)))
	case n == 1:
		return reflect.New(t.Go).UnsafePointer()
	default:
		return reflect.MakeSlice(t.sliceType, int(n), int(n)).UnsafePointer()
	}
}

// Embeds reports whether n values of the unit type inner lie at off in one
// value of t: as t itself, as a field, or as elements of an array field.
func (t *Type) Embeds(off uintptr, inner *Type, n uintptr) bool {
	rt, room := t.Go, uintptr(1) // room counts the adjacent values of rt from here on
	for {
		if off == 0 && n <= room && sameLayout(rt, inner.Go) {
			return true
		}
		switch rt.Kind() {
		case reflect.Array:
			elem := rt.Elem()
			room = room*uintptr(rt.Len()) - off/elem.Size()
			rt, off = elem, off%elem.Size()
		case reflect.Struct:
			f, ok := fieldAt(rt, off)
			if !ok {
				return false
			}
			rt, off, room = f.Type, off-f.Offset, 1
		default:
			return false
		}
	}
}

// Same reports whether Go lets a pointer to t be converted to a pointer to o.
func (t *Type) Same(o *Type) bool { return t == o || sameLayout(t.Go, o.Go) }

func sameLayout(a, b reflect.Type) bool {
	return a == b || a.Kind() == b.Kind() && reflect.PointerTo(a).ConvertibleTo(reflect.PointerTo(b))
}

func fieldAt(rt reflect.Type, off uintptr) (reflect.StructField, bool) {
	for f := range rt.Fields() {
		if off-f.Offset < f.Type.Size() {
			return f, true
		}
	}
	return reflect.StructField{}, false
}
