package main

// #include <stdlib.h>
import "C"

import (
	"cmp"

	"example.com/rpcool/internal/arena"
	"example.com/rpcool/internal/graph"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/rpcool"
)

type buffer struct {
	*rpcool.Buffer
	pooled mem.Range // the addresses of the channel's pool, if it has one
}

// place returns the argument at addr where the server can reach it.
func (b *buffer) place(addr uintptr, t *layout.Type) (uintptr, error) {
	a := arena.Of(b)
	if addr == 0 || a.Backing.Keeps(addr, t.Size) {
		return addr, nil
	}
	copied, err := clone(a, addr, t)
	return uintptr(copied), err
}

// lasting keeps only what is in the pool, and notes whether it met the connection's heap.
type lasting struct {
	*buffer
	metHeap bool
}

func (k *lasting) Keeps(addr, size uintptr) bool {
	if k.pooled.Holds(addr, size) {
		return true
	}
	k.metHeap = k.metHeap || arena.Of(k.buffer).Backing.Keeps(addr, size)
	return false
}

// resetAndPlace is Reset and then place, for an argument that may reach what Reset discards.
func (b *buffer) resetAndPlace(addr uintptr, t *layout.Type) (uintptr, error) {
	a := arena.Of(b)
	if addr != 0 && !b.pooled.Holds(addr, t.Size) && (!t.Unit.Flat || a.Backing.Keeps(addr, t.Size)) {
		return b.resetAndCopy(addr, t)
	}
	if err := b.Reset(); err != nil {
		return 0, err
	}
	return b.place(addr, t)
}

func (b *buffer) resetAndCopy(addr uintptr, t *layout.Type) (uintptr, error) {
	a := arena.Of(b)
	if err := cmp.Or(a.Err(), plausible(addr)); err != nil {
		return 0, err
	}
	keep := &lasting{b, a.Backing.Keeps(addr, t.Size)}
	plan, err := graph.Walk(addr, t, graph.Policy{Keep: keep})
	if err != nil {
		return 0, err
	}
	defer plan.Release()
	if keep.metHeap { // the copy might overwrite its own source, so it goes by way of C's heap
		aside := C.malloc(C.size_t(plan.Size()))
		defer C.free(aside)
		addr = plan.ToBlock(uintptr(aside))
	}
	if err := b.Reset(); err != nil {
		return 0, err
	}
	if keep.metHeap {
		return b.place(addr, t)
	}
	block, err := a.Take(plan.Size(), nil)
	if err != nil {
		return 0, err
	}
	return plan.ToBlock(block), nil
}
