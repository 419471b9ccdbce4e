package app

import "example.com/rpcool/heap"

var _ heap.Vector[chan int]
