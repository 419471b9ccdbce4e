package cases

import (
	"bytes"
	"errors"
	"log"
	"strings"

	"example.com/rpcool/heap"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
)

// Whole operations, each right and wrong.

func Transfer(p *pm.Pool, b *Bank, from, to int, n int64) error {
	return p.Update(ctx, func(tx *pm.Tx) error {
		src, dst := b.All[from], b.All[to]
		if src.Balance < n {
			return errors.New("overdrawn")
		}
		pm.Edit(tx, src).Balance -= n
		dst.Balance += n // want unlogged
		return nil
	})
}

func OnlyStores(p *pm.Pool, b *Bank) error {
	return p.Update(ctx, func(tx *pm.Tx) error {
		b.Count++ // want unlogged
		return nil
	})
}

func Scratch(p *pm.Pool, out *Account, sum *int64) error {
	return p.View(ctx, func() error {
		*out = *bank.Head
		*sum = bank.Total
		return nil
	})
}

func push(b *Bank, tx *pm.Tx, name string) error {
	a, err := heap.New[Account](tx)
	if err != nil {
		return err
	}
	if a.Name, err = heap.String(tx, name); err != nil {
		return err
	}
	link := &b.Head
	for *link != nil && (*link).Name < name {
		link = &(*link).Next
	}
	a.Next = *link
	pm.Set(tx, link, a)
	return nil
}

func build(tx *pm.Tx, depth int) *Account {
	if depth == 0 {
		return nil
	}
	a := must(heap.New[Account](tx))
	if a.Next = build(tx, depth-1); a.Next != nil {
		a.Next.Balance++
	}
	return a
}

func getOrMake(tx *pm.Tx, name string) *Account {
	if a, ok := bank.ByName.Get(name); ok {
		return a
	}
	a := must(heap.New[Account](tx))
	_ = bank.ByName.Put(tx, name, a)
	return a
}

func Operations(name string, mode int) {
	update(func(tx *pm.Tx) error { return push(bank, tx, name) })
	do(func(tx *pm.Tx) { pm.Set(tx, &bank.Main.Next, build(tx, mode)) })
	do(func(tx *pm.Tx) {
		getOrMake(tx, name).Balance++ // want unlogged
	})
	do(func(tx *pm.Tx) {
		switch mode {
		case 1:
			pm.Edit(tx, bank)
		case 2:
			pm.Edit(tx, &bank.Count)
		default:
			return
		}
		bank.Count++
		bank.Total++ // want unlogged
	})
	do(func(tx *pm.Tx) {
		defer pm.Edit(tx, bank)
		bank.Inline[0], bank.Inline[1] = bank.Inline[1], bank.Inline[0] // want unlogged
		for _, a := range []*Account{bank.Head, &bank.Main} {
			a.Balance = 0 // want unlogged
		}
	})
	do(func(tx *pm.Tx) {
		for _, a := range []*Account{bank.Head, bank.Head.Next, &bank.Main} {
			pm.Edit(tx, a)
		}
		bank.Head.Balance, bank.Head.Next.Balance, bank.Main.Balance = 1, 2, 3
	})
	do(func(tx *pm.Tx) {
		for i := range bank.Fixed {
			pm.Edit(tx, &bank.Fixed[i])
		}
		bank.Fixed[3] = 1
		pm.Edit(tx, &bank.Main.Limits.Low)
		pm.Set(tx, &bank.Name, strings.ToUpper(bank.Name)) // want gopointer
		pm.Set(tx, &bank.Bytes, bytes.Clone(bank.Bytes))   // want gopointer
		pm.Edit(tx, bank.Head).Name += "!"                 // want gopointer
	})
}

func Chain(buf *rpcool.Buffer, names []string) *Request {
	var head *Request
	for _, name := range names {
		r := must(heap.New[Request](buf))
		r.Name = name // want gopointer
		r.Next, head = head, r
	}
	return head
}

func Fill(buf *rpcool.Buffer, name string, from *Request) {
	r := must(heap.New[Request](buf))
	r.Name = name // want gopointer
	r.Next = from
}

func Replies(buf *rpcool.Buffer) Request {
	out := must(echo.Call(ctx, buf, nil))
	shallow, deep := *out, must(heap.Detach(out))
	_ = buf.Reset()
	log.Print(shallow.ID, deep.Name)
	log.Print(shallow.Name) // want stale
	return *deep
}
