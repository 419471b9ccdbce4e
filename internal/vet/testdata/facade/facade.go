// Package facade stands between its callers and the code that stores.
package facade

import (
	"example.com/rpcool/internal/vet/testdata/lib"
	"example.com/rpcool/internal/vet/testdata/model"
)

func Zero(a *model.Account) { lib.Zero(a) }
