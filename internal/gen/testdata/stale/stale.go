// Package stale is package zoo as an older release had it.
package stale

import (
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
)

type Node struct {
	Value int32
	Name  string
	Tags  []string
	Next  *Node
}

var Sum = rpcool.NewMethod[Node, int64]("Sum")

func Root(pool *pm.Pool) (*Node, error) { return pm.Root[Node](pool, "first") }
