package cases

import (
	"example.com/rpcool/heap"
	"example.com/rpcool/pm"
)

// These are mistakes that vet does not look for.

func leak() {
	do(func(tx *pm.Tx) {
		_, _ = heap.New[Account](tx)
		pm.Set(tx, &bank.Head, nil)
	})
}

func race() {
	for range 2 {
		go pool.UpdateParallel(ctx, func(tx *pm.Tx) error {
			pm.Edit(tx, bank).Count++ // without tx.Lock
			return nil
		})
	}
}

func readOutsideView() int64 { return bank.Count }

func goStateInTransaction(count *int) {
	do(func(*pm.Tx) { *count++ }) // a rollback does not undo it
}

func pointerBetweenPools(other *pm.Pool) {
	theirs := must(pm.Root[Account](other, "main"))
	do(func(tx *pm.Tx) { pm.Set(tx, &bank.Head, theirs) })
}
