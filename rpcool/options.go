package rpcool

import (
	"fmt"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/member"
)

// Isolation is how far a method trusts its callers.
type Isolation uint8

const (
	// Isolated, the default, gives the handler a private copy on the Go heap,
	// checked as it is made. The handler may change it and keep it.
	Isolated Isolation = iota
	// Sealed gives the handler the client's own pages, made read-only for the
	// client and then checked, until it returns. It must not change them. The
	// argument, with all that it reaches, must be in the buffer of its call or in
	// the channel's pool. A server's first Sealed method must precede Serve.
	Sealed
	// Trusted gives the handler the client's own pointer, valid until it
	// returns. A fault on the handler's goroutine becomes an error for that call.
	Trusted
)

func (i Isolation) String() string {
	switch i {
	case Isolated:
		return "isolated"
	case Sealed:
		return "sealed"
	case Trusted:
		return "trusted"
	}
	return fmt.Sprintf("isolation %d", uint8(i))
}

// ListenOption configures Listen.
type ListenOption interface{ applyListen(*listenConfig) }

// DialOption configures Dial.
type DialOption interface{ applyDial(*dialConfig) }

// Option configures either.
type Option interface {
	ListenOption
	DialOption
}

type dialConfig struct {
	socket            string
	batch             int
	transport         Transport
	checksReplies     bool
	waits, reconnects bool
	interceptors      []ClientInterceptor
}

type listenConfig struct {
	socket       string
	spec         control.ChannelSpec
	waits        bool
	pages        bool
	uncounted    bool
	maxArgBytes  int64
	pool         *member.Member
	interceptors []ServerInterceptor
}

type socketOption string

func (o socketOption) applyListen(c *listenConfig) { c.socket = string(o) }
func (o socketOption) applyDial(c *dialConfig)     { c.socket = string(o) }

type listenOption func(*listenConfig)

func (o listenOption) applyListen(c *listenConfig) { o(c) }

type dialOption func(*dialConfig)

func (o dialOption) applyDial(c *dialConfig) { o(c) }

// WithSocket names the daemon's socket, in place of RPCOOL_SOCKET or the default.
func WithSocket(path string) Option { return socketOption(path) }

// AllowUsers lets those users dial, besides the server's own.
func AllowUsers(uids ...uint32) ListenOption {
	return listenOption(func(c *listenConfig) { c.spec.Access.Users = append(c.spec.Access.Users, uids...) })
}

// AllowGroups lets processes in those groups dial, besides the server's own user.
func AllowGroups(gids ...uint32) ListenOption {
	return listenOption(func(c *listenConfig) { c.spec.Access.Groups = append(c.spec.Access.Groups, gids...) })
}

// AllowEveryone lets whoever reaches the daemon dial. Call.Peer says who did.
func AllowEveryone() ListenOption {
	return listenOption(func(c *listenConfig) { c.spec.Access.Everyone = true })
}

// WaitForDaemon has Listen wait, until its context ends, for the daemon and its etcd.
func WaitForDaemon() ListenOption { return listenOption(func(c *listenConfig) { c.waits = true }) }

// WaitForServer has Dial wait, until its context ends, for the daemon and the channel.
func WaitForServer() DialOption { return dialOption(func(c *dialConfig) { c.waits = true }) }

// WithReconnect has the connection dial again whenever its server goes, or begins to
// shut down. Calls in flight finish with that server, or fail with ErrPeerGone, since they
// may have run. Invoke and Open then wait for the next server, and so does Conn.Ready.
//
// Buffers, and what was made with Conn.Heap, belong to the server of their time.
// They stay readable, but calls with them fail: close them, and make others after Ready.
func WithReconnect() DialOption { return dialOption(func(c *dialConfig) { c.reconnects = true }) }

// WithSharedHeap gives all the channel's connections one heap, in place of one
// each. Every client can then read and change all of it, Server.Heap included.
func WithSharedHeap() ListenOption {
	return listenOption(func(c *listenConfig) { c.spec.Shared = true })
}

// WithHeapSize sets how far a heap may grow: 1 MiB to 256 GiB, 1 GiB by
// default. Only the part in use takes memory.
func WithHeapSize(bytes int64) ListenOption {
	return listenOption(func(c *listenConfig) { c.spec.HeapBytes = uint64(max(bytes, 0)) })
}

// WithQueueDepth sets how many calls a connection may have in flight before
// further ones wait: 1 to 4096, 256 by default. It may have a quarter as many streams.
func WithQueueDepth(calls int) ListenOption {
	return listenOption(func(c *listenConfig) { c.spec.Depth = calls })
}

// WithMaxArgument sets the most that an Isolated argument may copy into the
// server: 256 MiB by default. A larger one fails with ErrLimit.
func WithMaxArgument(bytes int64) ListenOption {
	return listenOption(func(c *listenConfig) { c.maxArgBytes = bytes })
}

// RequireConfined refuses clients that have not called seal.Confine.
func RequireConfined() ListenOption {
	return listenOption(func(c *listenConfig) { c.spec.Confined = true })
}

const maxBatchedSeals = 1024

// WithBatchedRelease leaves a buffer read-only after a Sealed call, until that
// many are, from 1 to 1024, and then releases them together. Resetting one of
// them, or allocating in it, releases them early; a plain store to it faults. It
// pays when calls take turns among more buffers than that.
func WithBatchedRelease(buffers int) DialOption {
	return dialOption(func(c *dialConfig) { c.batch = buffers })
}

// WithCheckedReplies is for a server that the client does not trust. Call and
// Wait then return what Invoke does: a copy on the Go heap, checked as it is made.
func WithCheckedReplies() DialOption {
	return dialOption(func(c *dialConfig) { c.checksReplies = true })
}
