package cases

import (
	"context"
	"sync"
	"time"

	"example.com/rpcool/heap"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
)

var (
	lastTx   *pm.Tx
	lastCall *rpcool.Call
)

func work(*pm.Tx) {}

func keep(tx *pm.Tx) {
	lastTx = tx // want escape `the \*pm.Tx is kept in lastTx`
}

func transactionEscapes(o *operation, ch chan *pm.Tx, wg *sync.WaitGroup) {
	var (
		saved     *pm.Tx
		allocator heap.Allocator
		later     func()
		all       []*pm.Tx
		byName    = map[string]*pm.Tx{}
	)
	do(func(tx *pm.Tx) {
		saved = tx                             // want escape
		allocator = tx                         // want escape
		later = func() { work(tx) }            // want escape
		all = append(all, tx)                  // want escape
		byName["a"] = tx                       // want escape
		o.tx = tx                              // want escape
		ch <- tx                               // want escape `sent on a channel`
		go work(tx)                            // want escape `goes to another goroutine`
		go func() { work(tx) }()               // want escape
		go (&operation{tx}).run()              // want escape
		wg.Go(func() { work(tx) })             // want escape
		time.AfterFunc(1, func() { work(tx) }) // want escape
		keep(tx)
	})
	_, _, _ = saved, allocator, later
}

type handlers struct{ calls []*rpcool.Call }

func (h *handlers) handle(c *rpcool.Call, in *Request) (*Request, error) {
	h.calls = append(h.calls, c) // want escape `\*rpcool.Call`
	return nil, nil
}

func callEscapes(srv *rpcool.Server, h *handlers) {
	echo.Handle(srv, h.handle)
	echo.Handle(srv, func(c *rpcool.Call, in *Request) (*Request, error) {
		lastCall = c                                // want escape
		go func() { _, _ = heap.New[Request](c) }() // want escape
		go func(context.Context) {}(c.Context())
		return nil, nil
	})
}
