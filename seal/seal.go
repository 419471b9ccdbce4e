// Package seal keeps a sender from changing arguments in flight.
//
//	seal      a buffer's pages, made read-only in the client for a Sealed call
//	confined  of a client: unable to undo a seal without the daemon's leave
//
// Sealing needs no call here. A server asks for it with rpcool.Sealed, and the
// client's library does it, which holds against a client with bugs. This package
// makes it hold against one that is taken over later; docs/security.md says how far.
package seal

import (
	"context"
	"fmt"

	"example.com/rpcool/internal/confine"
	"example.com/rpcool/internal/control"
)

// Confine puts this process under a seccomp filter, for good. Connections that it
// dials from then on are confined, unless their heap is shared, and servers with
// rpcool.RequireConfined take them. Call it early, before handling anything
// untrusted. It needs Linux 6.11, and no privilege. Calling it again does nothing.
//
// The process and its children lose io_uring, native asynchronous I/O, ptrace,
// userfaultfd, process_vm_writev, 32-bit programs and set-user-ID. If the daemon
// ends, seals can no longer be released, and the process must be restarted to make
// Sealed calls.
func Confine(ctx context.Context, opts ...Option) error {
	cfg := config{socket: control.SocketPath()}
	for _, opt := range opts {
		opt(&cfg)
	}
	if err := confine.Process(ctx, cfg.socket); err != nil {
		return fmt.Errorf("seal: confine: %w", err)
	}
	return nil
}

// Option configures Confine.
type Option func(*config)

type config struct{ socket string }

// WithSocket names the daemon's socket, in place of RPCOOL_SOCKET or the default.
func WithSocket(path string) Option { return func(c *config) { c.socket = path } }
