package cases

import (
	"errors"
	"fmt"
	"log"
	"slices"
	"sort"
	"strings"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/vet/testdata/lib"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
)

func logged(c bool, i int) {
	do(func(tx *pm.Tx) {
		pm.Edit(tx, bank)
		bank.Count, bank.Main.Limits.Low, bank.Fixed[i] = 1, 2, 3
		clear(bank.Fixed[:])
		bank.Main.Deposit(1)
		bank.Name, bank.Head, bank.Numbers = "", nil, nil
	})
	do(func(tx *pm.Tx) {
		l := &bank.Head.Limits
		pm.Edit(tx, l).Low, l.High = 1, 2
		bank.Head.Limits.Low++
		pm.Set(tx, &bank.Count, 1)
		bank.Count++
		bump(pm.Edit(tx, bank.Head.Next))
	})
	do(func(tx *pm.Tx) {
		a := bank.Head
		if c {
			a = pm.Edit(tx, a.Next)
		} else {
			pm.Edit(tx, a)
		}
		a.Balance++
	})
	do(func(tx *pm.Tx) {
		if i > 3 {
			pm.Edit(tx, bank)
		}
		log.Print(i)
		if i > 3 {
			bank.Count++
		}
	})
	do(func(tx *pm.Tx) {
		done := false
		for range bank.All {
			if !done {
				pm.Edit(tx, bank)
				done = true
			}
			bank.Count++
		}
	})
	do(func(tx *pm.Tx) {
		copy(pm.EditSlice(tx, bank.Bytes), "abc")
		pm.EditSlice(tx, bank.Numbers)
		sort.Ints(bank.Numbers)
		pm.Set(tx, &bank.Numbers, append(bank.Numbers[:i], bank.Numbers[i+1:]...))
		pm.Set(tx, &bank.All, slices.Delete(pm.EditSlice(tx, bank.All), i, i+1))
	})
	do(func(tx *pm.Tx) {
		if n := len(bank.Numbers); n < cap(bank.Numbers) {
			pm.EditSlice(tx, bank.Numbers[:n+1])
			pm.Set(tx, &bank.Numbers, append(bank.Numbers, 1))
		}
	})
	do(func(tx *pm.Tx) {
		pm.Edit(tx, bank)
		do(func(*pm.Tx) { bank.Count++ })
		_ = pool.View(ctx, func() error { return nil })
		bank.Count++
	})
}

func overdrawn(a *Account) bool {
	if a == nil {
		return false
	}
	return a.Balance < a.Limits.Low
}

func sameTestTwice() {
	do(func(tx *pm.Tx) {
		if overdrawn(bank.Head) {
			pm.Edit(tx, bank)
		}
		if overdrawn(bank.Head) {
			bank.Count++
		}
	})
}

func loggedInLoops() {
	do(func(tx *pm.Tx) {
		for a := bank.Head; a != nil; a = a.Next {
			pm.Edit(tx, a)
			a.Balance++
		}
	})
	do(func(tx *pm.Tx) {
		for _, a := range bank.All {
			pm.Edit(tx, a)
		}
		for _, a := range bank.All {
			a.Balance++
		}
		for _, a := range bank.ByName.All() {
			pm.Edit(tx, a)
			a.Balance++
		}
		for i := range pm.EditSlice(tx, bank.History.Slice()) {
			bank.History.Slice()[i].Balance++
		}
	})
	do(func(tx *pm.Tx) {
		for i := range bank.Inline {
			pm.Edit(tx, &bank.Inline[i])
		}
		for i := 0; i < len(bank.Inline); i++ {
			bank.Inline[i].Balance++
		}
	})
	do(func(tx *pm.Tx) {
		var picked []*Account
		for a := range bank.accounts {
			picked = append(picked, pm.Edit(tx, a))
		}
		for _, a := range picked {
			a.Balance++
		}
	})
}

func prepare(tx *pm.Tx, a *Account) error {
	if a.Balance < 0 {
		return fmt.Errorf("overdrawn")
	} else if a.Name == "" {
		return errNameless
	}
	pm.Edit(tx, a)
	return nil
}

var errNameless = errors.New("nameless")

// Its callers have made or logged a.
func fill(tx *pm.Tx, a *Account) { a.Name = must(heap.String(tx, "new")) }

func (s *service) bumpLogged() { s.root.Count++ }

func (s *service) Careful(prepareIt func(*pm.Tx, *Account)) {
	update(func(tx *pm.Tx) error {
		pm.Edit(tx, s.root)
		s.bumpLogged()
		if err := prepare(tx, s.root.Head); err != nil {
			return err
		}
		fill(tx, s.root.Head)
		prepareIt(tx, s.root.Head.Next)
		s.root.Head.Next.Balance++
		return nil
	})
}

func made(n int) {
	update(func(tx *pm.Tx) error {
		a, err := heap.New[Account](tx)
		if err != nil {
			return err
		}
		fill(tx, a)
		a.Next = lib.Make[Account](tx)
		a.Next.Balance, a.Next.Next = 1, bank.Head
		pm.Set(tx, &bank.Head, a)
		bank.Head.Balance++

		all := must(heap.Slice[*Account](tx, n))
		for i := range all {
			all[i] = must(heap.Clone(tx, &Account{Name: "copied", Tags: []string{"a"}, Next: &Account{}}))
		}
		for _, a := range all {
			a.Next.Balance++
		}
		grown := must(heap.Slice[*Account](tx, len(bank.All)+1))
		grown[copy(grown, bank.All)] = a
		pm.Set(tx, &bank.All, grown)

		_ = bank.ByName.Put(tx, "key"+a.Name, &Account{Name: "copied"})
		_ = bank.Values.Put(tx, 1, Account{Name: "copied"})
		return bank.History.Append(tx, Account{Tags: []string{"copied"}})
	})
}

func copies() {
	_ = pool.View(ctx, func() error {
		local := *bank.Head
		local.Balance, local.Name = 1, "mine"
		local.Deposit(1)
		_ = bank.Head.Doubled()
		for _, a := range bank.Inline {
			a.Balance++
		}
		d := must(heap.Detach(bank.Head))
		d.Next.Balance, d.Name = 1, "mine"
		numbers := slices.Clone(bank.Numbers)
		sort.Ints(numbers)
		numbers = append([]int(nil), bank.Numbers...)
		numbers[0] = 1
		_ = append(bank.History.Slice(), Account{})
		return nil
	})
	do(func(tx *pm.Tx) {
		local := *bank.Head
		local.Balance++
		pm.Set(tx, bank.Head, local)
		local.Name = "overwritten"
		local.Name = bank.Name[1:]
		pm.Set(tx, bank.Head, local)
		pm.Set(tx, &bank.Name, strings.TrimSpace(bank.Name))
		pm.Set(tx, &bank.Count, must(heap.Detach(bank.Head)).Balance)
	})
	do(func(tx *pm.Tx) {
		template := Account{Name: "replaced"}
		local := template
		local.Name = bank.Name
		pm.Set(tx, bank.Head, local)
	})
	private := must(heap.New[Account](heap.Private))
	private.Name = "mine"
}

func unlink(tx *pm.Tx) {
	for bank.Head != nil {
		a := bank.Head
		pm.Set(tx, &bank.Head, a.Next)
		name := a.Name
		_ = heap.Free(tx, a)
		log.Print(name)
	}
}

func freed() {
	do(unlink)
	do(func(tx *pm.Tx) {
		a, rest := bank.Head, bank.Head.Next
		balance := a.Balance
		pm.Set(tx, &a.Next, nil)
		_ = heap.FreeAll(tx, a)
		pm.Set(tx, &rest.Balance, balance)
		for _, a := range bank.All {
			log.Print(a.Name)
			_ = heap.Free(tx, a)
		}
	})
	a := bank.Main.Next
	if err := pool.Update(ctx, func(tx *pm.Tx) error { return heap.Free(tx, a) }); err != nil {
		log.Print(a.Name)
	}
}

func calls(conn *rpcool.Conn, srv *rpcool.Server) *Request {
	echo.Handle(srv, func(c *rpcool.Call, in *Request) (*Request, error) {
		in.Name = "the handler's own"
		callCtx := c.Context()
		go func() { <-callCtx.Done() }()
		do(func(tx *pm.Tx) { pm.Set(tx, &bank.Name, must(heap.String(tx, in.Name))) })
		return &Request{Name: "a Go value", Items: []int64{1}}, nil
	})
	buf := must(conn.NewBuffer(4096))
	defer buf.Close()
	var in *Request
	for i := range 10 {
		in = must(heap.New[Request](buf))
		in.Items = must(heap.Slice[int64](buf, 2))[:0]
		in.Items = append(in.Items, int64(i))
		in.Items = append(in.Items, 2)
		out := must(echo.Call(ctx, buf, in))
		id, name := out.ID, strings.Clone(out.Name)
		_ = buf.Reset()
		log.Print(id, name, in == nil)
	}
	in = must(heap.New[Request](buf))
	_ = buf.Seal()
	for range 10 {
		_, _ = echo.Call(ctx, buf, in)
		_ = buf.Reset()
	}
	return must(heap.Detach(in))
}

func cleanedUpLater(buf *rpcool.Buffer, onExit func(func())) {
	in := must(heap.New[Request](buf))
	onExit(func() { _ = buf.Close() })
	in.ID = 1
}

type operation struct{ tx *pm.Tx }

func (o *operation) begin(tx *pm.Tx) { o.tx = tx }

func (o *operation) run() { pm.Edit(o.tx, bank).Count++ }

func staysInside(outer *operation) {
	do(func(tx *pm.Tx) {
		var o operation
		o.begin(tx)
		o.run()
		outer.tx = tx
		defer func() { outer.tx = nil }()
		func() { pm.Set(tx, &bank.Count, 1) }()
		go do(func(tx *pm.Tx) { pm.Set(tx, &bank.Count, 1) })
	})
}
