package pm_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"example.com/rpcool/pm"
)

func ExampleShared() {
	var pool *pm.Pool
	var couple *struct{ Hers, His pm.Shared[Account] } // an object of the pool

	err := pool.Update(context.Background(), func(tx *pm.Tx) (err error) {
		pm.Edit(tx, couple)
		if couple.Hers, err = pm.NewShared(tx, Account{Balance: 100}); err != nil {
			return err
		}
		if couple.His, err = couple.Hers.Clone(tx); err != nil {
			return err
		}
		tx.OnCommit(func() { fmt.Println("the account is his alone") })
		return couple.Hers.Release(tx)
	})
	if err != nil {
		log.Fatal(err)
	}
}

func ExampleHandle() {
	var pool *pm.Pool
	var handle pm.Handle[Account] // from NewHandle, in an earlier view

	err := pool.View(context.Background(), func() error {
		account, err := handle.Get()
		if err == nil {
			fmt.Println(account.Balance)
		}
		return err
	})
	if errors.Is(err, pm.ErrFreed) {
		fmt.Println("the account was closed")
	}
}
