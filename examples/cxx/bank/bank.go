// Package bank is what the Go service and the C++ teller share. `rpcool gen` reads it.
package bank

import (
	"example.com/rpcool/heap"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
)

// Name is that of both the pool and the channel.
const Name = "bank"

// Bank is the pool's root.
type Bank struct {
	Accounts heap.OrderedMap[string, *Account]
	Journal  heap.Vector[Transfer]
}

// Account is one customer's money.
type Account struct {
	Owner string
	Cents int64
}

// Transfer is a line of the journal.
type Transfer struct {
	From, To *Account
	Cents    int64
	At       heap.Time
}

// Totals sums up the bank.
type Totals struct {
	Accounts, Transfers int
	Cents               int64
}

var (
	// Open makes an account, and returns it in the pool.
	Open = rpcool.NewMethod[Account, Account]("Open")
	// Audit adds up all the accounts.
	Audit = rpcool.NewMethod[struct{}, Totals]("Audit")
)

// Root returns the bank in a pool.
func Root(pool *pm.Pool) (*Bank, error) { return pm.Root[Bank](pool, "main") }
