// Package model has the stored types. It does not import RPCool.
package model

type Account struct {
	Balance int64
	Name    string
	Tags    []string
	Limits  Limits
	Next    *Account
}

type Limits struct{ Low, High int64 }

func (a *Account) Deposit(n int64) { a.Balance += n }

func (a *Account) Rename(name string) { a.Name = name }

func (a Account) Doubled() Account {
	a.Balance *= 2
	return a
}

func NewAccount() *Account { return &Account{} }
