// Package app has a mistake here, one behind a build tag and one in a test.
package app

import (
	"example.com/rpcool/cmd/rpcool/testdata/vet/middle"
	"example.com/rpcool/heap"
)

func Build(a heap.Allocator) {
	name, _ := heap.New[string](a)
	middle.Rename(name)
}
