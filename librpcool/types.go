package main

// #include "rpcool.h"
import "C"

import (
	"fmt"
	"reflect"
	"sync"
	"unsafe"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/foreign"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/shape"
)

// typeKey tells descriptions apart by what they say, since C may reuse their addresses.
type typeKey struct {
	kind, count, size, fingerprint uint64
	elem                           *layout.Type
}

var types sync.Map // of *layout.Type, by typeKey

func typeOf(c *C.rpcool_type) (*layout.Type, error) { return typeWithin(c, shape.MaxDepth) }

func typeWithin(c *C.rpcool_type, depth int) (t *layout.Type, err error) {
	if c == nil || depth == 0 {
		return nil, fmt.Errorf("%w: a type is NULL, or nests more than %d deep", errInvalid, shape.MaxDepth)
	}
	key := typeKey{kind: uint64(c.kind), count: uint64(c.count), size: uint64(c.size), fingerprint: uint64(c.fingerprint)}
	if c.kind == C.RPCOOL_ARRAY || c.kind == C.RPCOOL_POINTER || c.kind == C.RPCOOL_SLICE {
		if key.elem, err = typeWithin(c.elem, depth-1); err != nil {
			return nil, err
		}
	}
	if t, ok := types.Load(key); ok {
		return t.(*layout.Type), nil
	}
	if c.kind == C.RPCOOL_SCHEMA {
		t, err = described(c)
	} else {
		t, err = composed(key)
	}
	if err == nil {
		types.Store(key, t)
	}
	return t, err
}

func described(c *C.rpcool_type) (*layout.Type, error) {
	if c.parts == nil || c.count > foreign.MaxParts {
		return nil, fmt.Errorf("%w: a schema has 1 to %d parts", errInvalid, foreign.MaxParts)
	}
	var s layout.Schema
	for _, p := range unsafe.Slice(c.parts, c.count) {
		s = append(s, layout.Part{Owner: C.GoString(p.owner), Field: C.GoString(p.field), Shape: C.GoString(p.shape), Index: int(p.index)})
	}
	t, err := foreign.Of(s)
	if err == nil && (t.Size != uintptr(c.size) || t.Fingerprint() != uint64(c.fingerprint)) {
		return nil, errs.TypeMismatch.Errorf("the header's schema of %s does not give the size and the fingerprint beside it", t.Name())
	}
	return t, err
}

// composed returns a number, a string, or what is made of one other type. C's kinds are reflect's.
func composed(key typeKey) (t *layout.Type, err error) {
	node := &shape.Type{Kind: reflect.Kind(key.kind), Len: uintptr(key.count)}
	if key.elem != nil {
		node.Elem, err = shape.Parse(key.elem.Schema())
	} else if key.kind > C.RPCOOL_COMPLEX128 && key.kind != C.RPCOOL_STRING {
		err = fmt.Errorf("%w: no type has the kind %d", errInvalid, key.kind)
	}
	if err != nil {
		return nil, err
	}
	return foreign.Of(node.Schema())
}

// agree checks each of an rpcool_api's roots or methods. A package may use one name
// with several pools or channels, so it is enough that one of a name agrees.
func agree[T any](list *T, count C.uint64_t, check func(T) (name string, err error)) error {
	var names []string
	verdicts := map[string]error{}
	for _, item := range unsafe.Slice(list, count) {
		name, err := check(item)
		if _, seen := verdicts[name]; !seen || err == nil {
			names, verdicts[name] = append(names, name), err
		}
	}
	for _, name := range names {
		if err := verdicts[name]; err != nil {
			return err
		}
	}
	return nil
}
