// Command banker is the Go service whose pool the C++ teller changes. See ../README.md.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"example.com/rpcool/examples/cxx/bank"
	"example.com/rpcool/heap"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := serve(ctx)
	if stop(); err != nil && !errors.Is(err, context.Canceled) {
		fmt.Fprintln(os.Stderr, "banker:", err)
		os.Exit(1)
	}
}

func serve(ctx context.Context) (err error) {
	pool, err := pm.Open(ctx, bank.Name, pm.Create())
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, pool.Close()) }()
	root, err := bank.Root(pool)
	if err != nil {
		return err
	}
	srv, err := rpcool.Listen(ctx, bank.Name, rpcool.WithPool(pool))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, srv.Close()) }()

	bank.Open.Handle(srv, func(c *rpcool.Call, in *bank.Account) (opened *bank.Account, err error) {
		if in == nil || in.Owner == "" || in.Cents < 0 {
			return nil, rpcool.Errorf(rpcool.InvalidArgument, "an account needs an owner, and cannot start in debt")
		}
		err = pool.Update(c.Context(), func(tx *pm.Tx) (err error) {
			if _, ok := root.Accounts.Get(in.Owner); ok {
				return rpcool.Errorf(rpcool.AlreadyExists, "%q has an account already", in.Owner)
			}
			if opened, err = heap.Clone(tx, in); err != nil {
				return err
			}
			return root.Accounts.Put(tx, in.Owner, opened)
		})
		return opened, err
	})
	bank.Audit.Handle(srv, func(c *rpcool.Call, _ *struct{}) (*bank.Totals, error) {
		totals := new(bank.Totals)
		return totals, pool.View(c.Context(), func() error {
			totals.Accounts, totals.Transfers = root.Accounts.Len(), root.Journal.Len()
			for _, a := range root.Accounts.All() {
				totals.Cents += a.Cents
			}
			return nil
		})
	})
	fmt.Println("banker: ready")
	return srv.Serve(ctx)
}
