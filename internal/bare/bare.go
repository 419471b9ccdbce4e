// Package bare is what grpcshm needs of package rpcool, and programs do not:
// chiefly, to pass bytes with no copy that lasts.
package bare

import (
	"context"

	"example.com/rpcool/internal/arena"
)

// Message is an argument or a reply. An Isolated handler's copy of one lasts only
// until the handler returns. As a stream's message, it lasts until the next Recv.
type Message struct{ Bytes []byte }

// Callee is the backing of a call's arena, while its handler runs.
type Callee interface {
	// ReplyRoom returns size bytes of the caller's memory, not cleared. The caller
	// can change them, so the handler must only write them.
	ReplyRoom(size uintptr) ([]byte, error)
	// Origin returns the values of the call's context and its deadline, or 0, without making it.
	Origin() (values context.Context, deadlineNanos int64)
}

// CalleeOf takes a *rpcool.Call.
func CalleeOf(call arena.Source) Callee { return arena.Of(call).Backing.(Callee) }

// FailFast is a context's key. A stream that is opened with it does not wait for a server to come back.
type FailFast struct{}

// Caller is the backing of a buffer's arena. The heap cannot be unmapped while
// write or read runs, even if the connection is closed.
type Caller interface {
	// TakesCalls is false once the buffer's server has gone, or has begun to shut down.
	TakesCalls() bool
	// WriteBare returns an argument of size bytes, which write must fill.
	WriteBare(size uintptr, write func([]byte) error) (*Message, error)
	// ReadBare calls read with the bytes of a reply, which may be nil.
	ReadBare(reply *Message, read func([]byte) error) error
}

// CallerOf takes a *rpcool.Buffer.
func CallerOf(buffer arena.Source) Caller { return arena.Of(buffer).Backing.(Caller) }
