// Package cases has mistakes, each marked with the check that must report it,
// and correct code, in which nothing may be found.
package cases

import (
	"context"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/vet/testdata/model"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
)

type Account = model.Account

type Bank struct {
	Count, Total int64
	Name         string
	Head         *Account
	Main         Account
	All          []*Account
	Inline       []Account
	Numbers      []int
	Bytes        []byte
	Fixed        [4]int64
	ByName       heap.Map[string, *Account]
	Values       heap.OrderedMap[int64, Account]
	History      heap.Vector[Account]
	Lock         pm.Mutex
}

type Request struct {
	ID    int64
	Name  string
	Items []int64
	Next  *Request
}

var (
	ctx  = context.Background()
	pool *pm.Pool
	bank *Bank
	echo = rpcool.NewMethod[Request, Request]("Echo")
)

func init() { bank, _ = pm.Root[Bank](pool, "main") }

func update(fn func(tx *pm.Tx) error) { _ = pool.Update(ctx, fn) }

func do(fn func(tx *pm.Tx)) {
	update(func(tx *pm.Tx) error {
		fn(tx)
		return nil
	})
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
