// Package lib has helpers that other packages call.
package lib

import (
	"context"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/vet/testdata/model"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
)

type Store struct {
	Pool  *pm.Pool
	First *model.Account
}

func Open(pool *pm.Pool) (*Store, error) {
	first, err := pm.Root[model.Account](pool, "first")
	return &Store{pool, first}, err
}

func (s *Store) Do(fn func(*pm.Tx) error) error { return s.Pool.Update(context.Background(), fn) }

// Broken is reported here, and not again where it is called.
func (s *Store) Broken() error {
	return s.Do(func(tx *pm.Tx) error {
		s.First.Balance = 0 // want unlogged
		return nil
	})
}

func Log(tx *pm.Tx, a *model.Account) { pm.Edit(tx, a) }

func Zero(a *model.Account) { a.Balance = 0 }

func Drop(tx *pm.Tx, a *model.Account) { _ = heap.Free(tx, a) }

func Recycle(buf *rpcool.Buffer) { _ = buf.Reset() }

func Make[T any](a heap.Allocator) *T {
	p, _ := heap.New[T](a)
	return p
}

type Box[T any] struct{ V T }

func (b *Box[T]) Share(a heap.Allocator) (*T, error) { return heap.Clone(a, &b.V) }

type Queue[T any] struct{ items heap.Vector[T] }
