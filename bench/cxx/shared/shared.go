// Package shared has what the benchmark's Go and C++ halves agree on.
package shared

import (
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
)

// Node is a node of a search tree.
type Node struct {
	Key         uint64
	Left, Right *Node
}

// Next answers n with n+1.
var Next = rpcool.NewMethod[uint64, uint64]("Next")

// Tree returns the pool's pointer to the tree.
func Tree(pool *pm.Pool) (**Node, error) { return pm.Root[*Node](pool, "tree") }
