// Package rdma says whether calls to hosts that share no memory can use RDMA.
//
// Programs need not import it: rpcool.Dial falls back to TCP, and Conn.Transport says
// which it took. RDMA needs cgo and libibverbs, and so both programs built with
// -tags verbs. What it carries is not encrypted.
package rdma

import "example.com/rpcool/internal/verbs"

// Available returns nil if this program can use RDMA on this host, or else why not.
func Available() error { return verbs.Available() }
