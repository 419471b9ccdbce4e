package cases

func silenced() {
	bank.Count = 1 //rpcool:ignore it is a hint, and may be lost
	bank.Count = 2 // want unlogged
	//rpcool:ignore so is this
	bank.Count = 3
	bank.Count = 4 // want unlogged
	/* want comment */ //rpcool:ignore
	bank.Count = 5     // want unlogged
	touch(bank.Head)
}

func touch(a *Account) {
	a.Balance++ //rpcool:ignore for every caller
}
