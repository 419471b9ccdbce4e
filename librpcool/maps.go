package main

// #include "rpcool.h"
import "C"

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"sync"
	"unsafe"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/arena"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/foreign"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/shape"
	"example.com/rpcool/internal/txn"
)

// Package heap's own code changes a map. It is compiled here for each kind of key,
// with plain words for values: after a key of whole words, any value lies as
// they do. What that code allocates is given the map's true type.

// words holds a value of any size that there is code for.
type words [C.RPCOOL_MAX_VALUE_BYTES / 8]uint64

// change puts value under the key at an address, or deletes that key if value is nil.
type change func(a heap.Allocator, m, key uintptr, value *words) (deleted bool, err error)

func changeMap[K comparable, V any](a heap.Allocator, m, key uintptr, value *words) (bool, error) {
	if value == nil {
		return mem.At[heap.Map[K, V]](m).Delete(a, *mem.At[K](key))
	}
	return false, mem.At[heap.Map[K, V]](m).Put(a, *mem.At[K](key), *(*V)(unsafe.Pointer(value)))
}

func changeTree[K cmp.Ordered, V any](a heap.Allocator, m, key uintptr, value *words) (bool, error) {
	if value == nil {
		return mem.At[heap.OrderedMap[K, V]](m).Delete(a, *mem.At[K](key))
	}
	return false, mem.At[heap.OrderedMap[K, V]](m).Put(a, *mem.At[K](key), *(*V)(unsafe.Pointer(value)))
}

// byKey has the code for a Map and for an OrderedMap, by the kind of key.
type byKey map[reflect.Kind][2]change

func changesOf[V any]() byKey {
	signed := [2]change{changeMap[uint64, V], changeTree[int64, V]}
	unsigned := [2]change{changeMap[uint64, V], changeTree[uint64, V]}
	return byKey{
		reflect.String: {changeMap[string, V], changeTree[string, V]}, reflect.Float64: {nil, changeTree[float64, V]},
		reflect.Int: signed, reflect.Int64: signed, reflect.Uint: unsigned, reflect.Uint64: unsigned, reflect.Uintptr: unsigned,
	}
}

// changes is by the words in a value, less one.
var changes = [len(words{})]byKey{
	changesOf[[1]uint64](), changesOf[[2]uint64](), changesOf[[3]uint64](), changesOf[[4]uint64](),
	changesOf[[5]uint64](), changesOf[[6]uint64](), changesOf[[7]uint64](), changesOf[[8]uint64](),
}

type mapType struct {
	change       change
	block, value *layout.Type // block is an entry of a Map, or a node of an OrderedMap
}

var mapTypes sync.Map // of *mapType, by *layout.Type

func hasFields(t *shape.Type, names ...string) bool {
	return t != nil && slices.EqualFunc(t.Fields, names, func(f shape.Field, name string) bool { return f.Name == name })
}

func mapTypeOf(t *layout.Type) (*mapType, error) {
	if m, ok := mapTypes.Load(t); ok {
		return m.(*mapType), nil
	}
	s, err := shape.Parse(t.Schema())
	if err != nil {
		return nil, err
	}
	var pair []shape.Field
	var ordered int
	switch {
	case hasFields(s, "entries", "n", "seed") && hasFields(s.Fields[0].Type.Elem, "hash", "key", "value"):
		pair = s.Fields[0].Type.Elem.Fields[1:]
	case hasFields(s, "root", "n") && hasFields(s.Fields[0].Type.Elem, "n", "items", "kids") &&
		hasFields(s.Fields[0].Type.Elem.Fields[1].Type.Elem, "key", "value"):
		pair, ordered = s.Fields[0].Type.Elem.Fields[1].Type.Elem.Fields, 1
	default:
		return nil, fmt.Errorf("%w: %s is neither a heap.Map nor a heap.OrderedMap", errInvalid, t.Name())
	}
	m, key, value := &mapType{block: t.Refs[0].Elem}, pair[0].Type, pair[1].Type
	if value.Size <= unsafe.Sizeof(words{}) { // Go gives a last field without bytes a word too
		m.change = changes[(max(value.Size, 1)-1)/8][key.Kind][ordered]
	}
	if m.change == nil {
		return nil, errs.Unsupported.Errorf("only Go can add to a %s, or delete from it; C can if keys are strings or 64-bit numbers, "+
			"and values have at most %d bytes", t.Name(), unsafe.Sizeof(words{}))
	}
	if m.value, err = foreign.Of(value.Schema()); err != nil {
		return nil, err
	}
	mapTypes.Store(t, m)
	return m, nil
}

// retyping is a transaction's memory, in which all but strings are of one type.
type retyping struct {
	arena.Backing
	block *layout.Type
}

func (r retyping) Alloc(size uintptr, unit *layout.Type) (uintptr, error) {
	if unit != layout.Text {
		unit = r.block
	}
	return r.Backing.Alloc(size, unit)
}

// adopt returns the value at addr, with all that it reaches in a's memory.
func adopt(a *arena.Arena, addr uintptr, t *layout.Type) (*words, error) {
	value := new(words)
	bytes := unsafe.Slice((*byte)(unsafe.Pointer(value)), t.Size)
	if copy(bytes, mem.Bytes(addr, t.Size)); t.Size == 0 || len(t.Unit.Refs) == 0 {
		return value, nil
	}
	p, err := a.Clone(unsafe.Pointer(value), t)
	if err != nil {
		return nil, err
	}
	copy(bytes, mem.Bytes(uintptr(p), t.Size))
	return value, a.Free(uintptr(p))
}

// goChangeMap deletes if value is 0, and then stores a bool at deleted unless that is 0.
//
//export goChangeMap
func goChangeMap(id, cType, addr, key, value, deleted, report uintptr) C.int {
	return inTransaction(id, report, func(h *txn.Handle) error {
		t, err := typeOf(mem.At[C.rpcool_type](cType))
		if err = cmp.Or(err, plausible(addr), plausible(key), plausible(value)); err != nil {
			return err
		}
		m, err := mapTypeOf(t)
		if err != nil {
			return err
		}
		return txn.Try(h, func() (err error) {
			var adopted *words
			tx, retyped := arena.Of(h), new(arena.Handle)
			if value != 0 {
				if adopted, err = adopt(tx, value, m.value); err != nil {
					return err
				}
			}
			*arena.Of(retyped) = arena.Arena{Mode: tx.Mode, Backing: retyping{tx.Backing, m.block}, Journal: tx.Journal}
			found, err := m.change(retyped, addr, key, adopted)
			if deleted != 0 {
				*mem.At[bool](deleted) = found
			}
			return err
		})
	})
}
