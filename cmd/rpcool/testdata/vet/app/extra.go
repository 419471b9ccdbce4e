//go:build extra

package app

import "example.com/rpcool/heap"

var _ heap.Vector[func()]
