package cases

import (
	"fmt"
	"strconv"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/vet/testdata/model"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
)

var spare Account

func intoPool(n int, buf *rpcool.Buffer) {
	do(func(tx *pm.Tx) {
		b := pm.Edit(tx, bank)
		b.Head = &Account{}               // want gopointer `pool data \(Bank.Head\) is given the address of a composite literal, which is Go memory; make it with heap.New`
		b.Head = new(Account)             // want gopointer
		b.Head = &spare                   // want gopointer
		b.Head = model.NewAccount()       // want gopointer
		b.Numbers = make([]int, n)        // want gopointer
		b.Numbers = []int{1}              // want gopointer
		b.Bytes = []byte(b.Name)          // want gopointer
		b.Name = b.Name + b.Main.Name     // want gopointer `a concatenation`
		b.Name = "literal"                // want gopointer `heap.String`
		b.Name = fmt.Sprint(n)            // want gopointer
		b.Name = strconv.Itoa(n)          // want gopointer
		b.Main = Account{Name: "nested"}  // want gopointer
		b.Main.Rename("through a method") // want gopointer `in Rename at model.go`
	})
	do(func(tx *pm.Tx) {
		pm.Set(tx, &bank.Name, "literal")                     // want gopointer
		pm.Set(tx, &bank.Main, Account{Tags: []string{""}})   // want gopointer
		pm.Set(tx, &bank.Head, must(heap.Detach(&bank.Main))) // want gopointer
		pm.Set(tx, &bank.Head, must(heap.New[Account](buf)))  // want gopointer `a buffer's memory, which does not last`
		pm.Set(tx, &bank.All, append(bank.All, nil))          // want gopointer unlogged
		a := must(heap.New[Account](tx))
		a.Tags = append(a.Tags, "") // want gopointer `an append that may grow`
		a.Tags = must(heap.Slice[string](tx, 2))
		a.Tags[0] = "literal"            // want gopointer
		copy(a.Tags, []string{"a", "b"}) // want gopointer
		a.Tags = append(a.Tags[:0], "a") // want gopointer
		var local Account
		a.Next = &local // want gopointer
	})
}

func (s *service) Rename(name string) {
	do(func(tx *pm.Tx) {
		pm.Set(tx, &s.root.Name, name) // want gopointer
		if name == "" {
			pm.Set(tx, &s.root.Name, name)
		}
	})
}

func rename(name string) {
	do(func(tx *pm.Tx) {
		pm.Set(tx, &bank.Name, name) // want gopointer `a string literal`
	})
}

func copiedStruct() {
	do(func(tx *pm.Tx) {
		template := Account{Name: "literal"}
		local := template
		local.Limits.Low = 1
		pm.Set(tx, bank.Head, local) // want gopointer
	})
}

func Renames() { rename("literal") }

func intoCalls(conn *rpcool.Conn, srv *rpcool.Server, c bool) {
	buf := must(conn.NewBuffer(4096))
	in := must(heap.New[Request](buf))
	in.Name = "literal" // want gopointer `shared data \(Request.Name\)`
	name := must(heap.String(buf, "copied"))
	if c {
		name = "on one branch"
	}
	in.Name = name // want gopointer
	in.Items = must(heap.Slice[int64](buf, 2))
	in.Items = append(in.Items, 1) // want gopointer
	in.Items = must(heap.Slice[int64](buf, 2))[:0]
	in.Items = append(in.Items, 1, 2, 3) // want gopointer
	*in = Request{Next: &Request{}}      // want gopointer

	must(heap.New[Request](conn.Heap())).Next = &Request{} // want gopointer

	echo.Handle(srv, func(c *rpcool.Call, in *Request) (*Request, error) {
		out := must(heap.New[Request](c))
		out.Next = in.Next
		out.Name = "hello " + in.Name // want gopointer
		do(func(tx *pm.Tx) {
			pm.Set(tx, &bank.Name, in.Name) // want gopointer `the handler's argument`
			pm.Set(tx, &bank.Count, in.ID)
		})
		return out, nil
	}, rpcool.Trusted)
}

func Build(a heap.Allocator) *Request {
	r := must(heap.New[Request](a))
	r.Name = "literal" // want gopointer
	return r
}

type client struct {
	buf *rpcool.Buffer
	req *Request
}

func (c *client) Prepare() { c.req = must(heap.New[Request](c.buf)) }

func (c *client) Send() {
	c.req.Name = "literal" // want gopointer
}

func sending(conn *rpcool.Conn, buf *rpcool.Buffer) {
	in := Request{ID: 1}
	_, _ = echo.Call(ctx, buf, &in)         // want gopointer `the call's argument is Go memory`
	_, _ = echo.Start(ctx, buf, &Request{}) // want gopointer
	_, _ = echo.Call(ctx, buf, must(heap.Clone(buf, &in)))
	_, _ = echo.Invoke(ctx, conn, &in)
}
