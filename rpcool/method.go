package rpcool

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"strings"
	"unicode"
	"unicode/utf8"
	"unsafe"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
)

// Method names a call and fixes its argument and reply types. Client and
// server make the same one, usually in a package that both import.
type Method[In, Out any] struct{ sig signature }

// NewMethod returns the method called name: 1 to 255 bytes of text without
// control characters. A bad name, or a type that cannot be shared, is an error
// from each call and from Serve.
func NewMethod[In, Out any](name string) *Method[In, Out] {
	in, inErr := layout.For[In]()
	out, outErr := layout.For[Out]()
	sig := newSignature(name, in, out, cmp.Or(inErr, outErr))
	sig.bare = isBare[In]()
	return &Method[In, Out]{sig}
}

func newSignature(name string, in, out *layout.Type, typesErr error) signature {
	if err := errors.Join(checkMethodName(name), typesErr); err != nil {
		return signature{name: name, err: fmt.Errorf("rpcool: method %.64q: %w", name, err)}
	}
	sum := sha256.Sum256([]byte(name))
	return signature{
		name: name, in: in, out: out,
		nameHash:  binary.LittleEndian.Uint64(sum[:]),
		typesHash: in.Fingerprint() ^ bits.RotateLeft64(out.Fingerprint(), 1),
	}
}

// Handle has srv answer the method with fn, at one isolation level: Isolated
// if none is given. A mistake, such as a second handler for a name, makes
// Serve return an error.
//
// fn may run on many goroutines at once, block, and make calls. It may return
// nil, a value made with c, or any Go value, which is copied for it. Whatever
// the reply reaches in the connection's heap passes uncopied.
func (m *Method[In, Out]) Handle(srv *Server, fn func(c *Call, in *In) (*Out, error), level ...Isolation) {
	srv.register(&m.sig, level, func(c *Call, in unsafe.Pointer) (unsafe.Pointer, error) {
		out, err := fn(c, (*In)(in))
		return unsafe.Pointer(out), err
	})
}

// Call sends in, which is nil or lies with all that it reaches in the heap of
// buf's connection. The reply lives until buf is reset or closed.
//
// If ctx ends first, Call returns at once and the handler's context is
// cancelled. A Trusted handler may go on reading in, so do not change it; after
// a Sealed call it stays read-only.
func (m *Method[In, Out]) Call(ctx context.Context, buf *Buffer, in *In) (*Out, error) {
	if buf.conn.interceptors != nil {
		out, err := buf.callIntercepted(ctx, &m.sig, mem.Addr(in))
		return mem.At[Out](out), err
	}
	out, err := buf.call(ctx, &m.sig, mem.Addr(in))
	return mem.At[Out](out), err
}

// Invoke calls with a Go value and returns one, by copying both ways.
func (m *Method[In, Out]) Invoke(ctx context.Context, conn *Conn, in *In) (*Out, error) {
	out, err := conn.invokeIntercepted(ctx, &m.sig, unsafe.Pointer(in))
	return (*Out)(out), err
}

// Start is Call without the wait, for pipelining: it blocks only while the
// connection's queue is full. ctx covers the whole call. buf cannot be used
// until Wait returns, so each call in flight needs its own.
func (m *Method[In, Out]) Start(ctx context.Context, buf *Buffer, in *In) (_ Pending[Out], err error) {
	var serial uint64
	if buf.conn.interceptors != nil {
		serial, err = buf.startIntercepted(ctx, &m.sig, mem.Addr(in))
	} else {
		serial, err = buf.start(ctx, &m.sig, mem.Addr(in), nil)
	}
	if err != nil {
		return Pending[Out]{}, err
	}
	return Pending[Out]{buf, serial}, nil
}

// Pending is a started call.
type Pending[Out any] struct {
	buf    *Buffer
	serial uint64
}

// Wait returns what Call would have. Call it once.
func (p Pending[Out]) Wait() (*Out, error) {
	out, err := p.buf.wait(p.serial)
	return mem.At[Out](out), err
}

// signature is a method without its type parameters.
type signature struct {
	name                string
	nameHash, typesHash uint64
	in, out             *layout.Type
	err                 error    // why the method cannot be used
	heard               *schemas // if not nil, it gets the server's types from a mismatch
	bare                bool     // its argument is a bare.Message
	lends               bool     // it carries a stream's bare.Messages
	streams             bool     // it opens a stream
	assists             bool     // it is a stream's send or pull, which programs and operators do not see
	poolless            bool     // it can last long, and reaches no pool, so it keeps nothing there from reuse
}

// assist gives the method a hash that no name is likely to have.
func (s *signature) assist(kind uint64) { s.nameHash, s.assists = s.nameHash+kind, true }

const maxMethodNameBytes = 255

func checkMethodName(name string) error {
	if name == "" || len(name) > maxMethodNameBytes || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return errs.BadName.Errorf("use 1 to %d bytes of text without control characters", maxMethodNameBytes)
	}
	return nil
}

// schemas is the text of a type mismatch: the server's view of the method.
type schemas struct{ In, Out layout.Schema }

func (s *signature) diff(server schemas) string {
	const sides = " (here is the client, there the server)"
	if len(server.In) == 0 {
		return "the server has other types"
	}
	if d := s.in.Schema().Diff(server.In); d != "" {
		return "in the argument " + s.in.Name() + ", " + d + sides
	}
	return "in the reply " + s.out.Name() + ", " + s.out.Schema().Diff(server.Out) + sides
}
