// Package middle keeps app from importing record.
package middle

import "example.com/rpcool/cmd/rpcool/testdata/vet/record"

func Rename(name *string) { record.Rename(name) }
