package main

// #include "rpcool.h"
import "C"

import (
	"unsafe"

	"example.com/rpcool/internal/arena"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/txn"
)

// allocate gives C what fn makes in a transaction or a buffer.
func allocate(id, cType, out, report uintptr, fn func(*arena.Arena, *layout.Type) (unsafe.Pointer, error)) C.int {
	return guard(report, func() error {
		source, err := lookUp[arena.Source](id, "transaction or buffer")
		if tx, ok := source.(*transaction); ok {
			err = tx.own()
		}
		if err != nil {
			return err
		}
		t, err := typeOf(mem.At[C.rpcool_type](cType))
		if err != nil {
			return err
		}
		p, err := fn(arena.Of(source), t)
		if err == nil {
			give(out, uintptr(p))
		}
		return err
	})
}

// plausible refuses the addresses that end the program if Go finds them in a pointer.
func plausible(addr uintptr) error {
	if addr != 0 && addr < mem.PageBytes {
		return errs.BadPointer.Errorf("nothing is at %#x", addr)
	}
	return nil
}

func clone(a *arena.Arena, addr uintptr, t *layout.Type) (unsafe.Pointer, error) {
	if err := plausible(addr); err != nil {
		return nil, err
	}
	return a.Clone(mem.Pointer(addr), t)
}

//export goNew
func goNew(id, cType, n, out, report uintptr) C.int {
	return allocate(id, cType, out, report, func(a *arena.Arena, t *layout.Type) (unsafe.Pointer, error) { return a.New(t, n) })
}

//export goClone
func goClone(id, cType, addr, out, report uintptr) C.int {
	return allocate(id, cType, out, report, func(a *arena.Arena, t *layout.Type) (unsafe.Pointer, error) { return clone(a, addr, t) })
}

//export goFree
func goFree(id, cType, addr, report uintptr) C.int {
	return inTransaction(id, report, func(h *txn.Handle) error {
		if cType == 0 {
			return arena.Of(h).Free(addr)
		}
		t, err := typeOf(mem.At[C.rpcool_type](cType))
		if err == nil {
			err = plausible(addr)
		}
		if err != nil {
			return err
		}
		return arena.Of(h).FreeAll(mem.Pointer(addr), t)
	})
}
