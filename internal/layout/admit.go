package layout

import (
	"cmp"
	"reflect"

	"example.com/rpcool/internal/errs"
)

// MaxParts bounds the fields of one struct, with its nested structs and arrays
// spread out. An array of numbers counts as one.
const MaxParts = 1 << 20

var adviceByKind = map[reflect.Kind]string{
	reflect.Map:           "use heap.Map or heap.OrderedMap",
	reflect.Chan:          "use a method to signal the other process",
	reflect.Func:          "use a name or a number that both programs know",
	reflect.Interface:     "use a struct with a tag and a field for each case",
	reflect.UnsafePointer: "use a typed pointer",
}

// These have shareable fields, but mean something in one process only.
var (
	adviceByName = map[string]string{
		"time.Time":     "use heap.Time",
		"time.Location": "use the zone's name as a string",
	}
	adviceByPackage = map[string]string{
		"sync":      "keep it outside the shared value, or use an integer from sync/atomic",
		"unique":    "use the value itself",
		"weak":      "use a plain pointer",
		"net/netip": "use the address as bytes or as a string",
	}
)

// Advice says what to use in place of a type that cannot be shared whatever it
// is made of. It is empty for the others.
func Advice(kind reflect.Kind, pkgPath, name string) string {
	return cmp.Or(adviceByKind[kind], adviceByName[pkgPath+"."+name], adviceByPackage[pkgPath])
}

// admit refuses rt, found at path, unless all that it reaches can be shared.
// Package vet does the same from source, and its tests compare the two.
func admit(rt reflect.Type, path string, seen map[reflect.Type]bool) error {
	if seen[rt] {
		return nil
	}
	seen[rt] = true
	if advice := Advice(rt.Kind(), rt.PkgPath(), rt.Name()); advice != "" {
		return errs.Unshareable.Errorf("%s has type %v; %s", path, rt, advice)
	}
	switch rt.Kind() {
	case reflect.Pointer:
		return admit(rt.Elem(), path, seen)
	case reflect.Slice, reflect.Array:
		return admit(rt.Elem(), path+"[]", seen)
	case reflect.Struct:
		for f := range rt.Fields() {
			if err := admit(f.Type, path+"."+f.Name, seen); err != nil {
				return err
			}
		}
		if n := parts(rt); n > MaxParts {
			return errs.Unshareable.Errorf("%s has %d fields and array elements, and the limit is %d; use a slice for the large array",
				path, n, MaxParts)
		}
	}
	return nil
}

// parts is at most rt's size, so it cannot overflow.
func parts(rt reflect.Type) uintptr {
	switch {
	case rt.Size() == 0:
		return 0
	case rt.Kind() == reflect.Array && !isScalar(rt.Elem().Kind()):
		return uintptr(rt.Len()) * parts(rt.Elem())
	case rt.Kind() == reflect.Struct:
		var n uintptr
		for f := range rt.Fields() {
			n += parts(f.Type)
		}
		return n
	default:
		return 1
	}
}
