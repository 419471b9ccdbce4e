package cases

import (
	"fmt"
	"log"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/vet/testdata/lib"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
)

func show(r *Request) { log.Print(r.ID) }

func afterReset(buf, other *rpcool.Buffer) {
	in, kept := must(heap.New[Request](buf)), must(heap.New[Request](other))
	out := must(echo.Call(ctx, buf, in))
	name, items := out.Name, out.Items
	_ = buf.Reset()
	in.ID = 1                      // want stale `use of a pointer after its buffer's Reset at stale.go:\d+`
	log.Print(out.ID)              // want stale
	fmt.Println(name)              // want stale
	log.Print(items[0])            // want stale
	show(out)                      // want stale `in show at`
	_, _ = echo.Call(ctx, buf, in) // want stale
	kept.ID = int64(len(items))
}

func resetInLoop(buf *rpcool.Buffer) {
	in := must(heap.New[Request](buf))
	for range 10 {
		_, _ = echo.Call(ctx, buf, in) // want stale
		lib.Recycle(buf)
	}
}

func collected(buf *rpcool.Buffer, n int) {
	var replies []*Request
	for range n {
		pending := must(echo.Start(ctx, buf, nil))
		replies = append(replies, must(pending.Wait()))
		_ = buf.Reset()
	}
	for _, r := range replies {
		log.Print(r.ID) // want stale
	}
}

func afterClose(conn *rpcool.Conn) (*Request, error) {
	buf, err := conn.NewBuffer(4096)
	if err != nil {
		return nil, err
	}
	defer buf.Close()
	return echo.Call(ctx, buf, nil) // want stale `its buffer's Close`
}

func (c *client) Ask(reset bool) int64 {
	out := must(echo.Call(ctx, c.buf, nil))
	if reset {
		_ = c.buf.Reset()
	}
	return out.ID // want stale
}

func afterFree(conn *rpcool.Conn) {
	do(func(tx *pm.Tx) {
		a := bank.Head
		_ = heap.Free(tx, a)
		pm.Set(tx, &bank.Head, a.Next) // want stale `after heap.Free`
		_ = heap.Free(tx, a)           // want stale
		pm.Set(tx, &bank.Main.Next, a) // want stale
	})
	do(func(tx *pm.Tx) {
		for a := bank.Head; a != nil; a = a.Next { // want stale
			_ = heap.Free(tx, a)
		}
	})
	first := bank.All[0]
	next := first.Next
	do(func(tx *pm.Tx) { _ = heap.FreeAll(tx, first) })

	shared := conn.Heap()
	r := must(heap.Clone(shared, &Request{Next: &Request{}}))
	inner := r.Next
	s := must(heap.Slice[int](shared, 3))
	_ = heap.FreeAll(shared, r)
	_ = heap.Free(shared, &s[0])
	s[1] = 1                // want stale
	log.Print(inner.ID)     // want stale
	log.Print(next.Balance) // want stale `after heap.FreeAll`
}

func freedByHelper() {
	do(func(tx *pm.Tx) {
		a := bank.Head
		lib.Drop(tx, a)
		log.Print(a.Balance) // want stale
	})
}

func afterPoolClose(p *pm.Pool) int64 {
	root := must(pm.Root[Bank](p, "main"))
	_ = p.Close()
	return root.Count // want stale `the pool's Close`
}
