package rpcool

import (
	"errors"
	"fmt"
	"os"
	"unsafe"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/graph"
	"example.com/rpcool/internal/keys"
	"example.com/rpcool/internal/ledger"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/window"
)

// guarding is a call's part in keeping sealed arguments unchanged.
type guarding struct {
	writing bool // its room and its spans are reserved with the link's receiver
	holding bool
	held    ledger.Ticket
	fenced  bool
}

// Confined reports whether the caller is unable to undo its seals; see package seal.
func (c *Call) Confined() bool { return c.link.ledger.Confined.Load() != 0 }

// Keyed reports whether protection keys are keeping this handler's goroutine out
// of the heaps of the server's other connections. Only a Sealed handler's can be,
// on a processor that has them, and for 13 connections and about 4,096 handlers at a time.
func (c *Call) Keyed() bool { return c.fenced }

// publishSealed tells a link's client which methods need a seal. It needs Server.mu.
func (s *Server) publishSealed(l *link) {
	if len(s.sealed) > 0 && !l.far && l.inbound == nil {
		l.ledger.Publish(s.sealed)
		l.queue.Sealing.Store(1)
	}
}

// prepareSeals comes before the link's first call.
func (l *link) prepareSeals() (err error) {
	maps := l.mapsFile
	if l.mapsFile = nil; !l.server.sealing.Load() || l.far || l.inbound != nil {
		return control.CloseFiles(maps)
	}
	own := isOwnMaps(maps)
	asked, _ := ledger.NewMaps(maps) // without it, Verify takes only an unconfined client's word
	l.seals = ledger.NewReceiver(l.ledger, asked)
	// A client in this process shares the mapping, and giving that a key would undo its seals.
	if l.server.shared == nil && !own && keys.Enable() == nil {
		l.keyed, err = keys.Add(l.heap)
	}
	return err
}

// isOwnMaps reports whether f may be this process's. Pids would not do across containers.
func isOwnMaps(f *os.File) bool {
	theirs, theirErr := f.Stat()
	ours, ourErr := os.Stat("/proc/self/maps")
	return theirErr != nil || ourErr != nil || os.SameFile(theirs, ours)
}

func (l *link) closeSeals() error {
	if l.keyed != nil {
		l.keyed.Remove()
	}
	if l.seals == nil {
		return control.CloseFiles(l.mapsFile)
	}
	return l.seals.Close()
}

// witness spares a confined client a second trip to the daemon for each release.
func (l *link) witness() {
	if n := l.queue.Releases.Load(); n != l.releases {
		l.releases = n
		l.seals.Witness(&l.heapFile)
	}
}

var errFarSeal = errs.Unsupported.Errorf("a seal cannot be verified from another host; make the method Isolated")

// inspect returns a Sealed call's argument, once the seal and the check have passed.
func (c *Call) inspect() (unsafe.Pointer, error) {
	l, h, r := c.link, c.handler, &c.request
	if l.far {
		return nil, errFarSeal
	}
	policy := graph.Policy{Within: mem.Range{Base: window.Empty, Size: 1}}
	if l.pool != nil {
		policy.Pool = l.pool
	}
	if !l.heap.Holds(r.Arg, 1) { // it is nil, empty or in the pool
		return c.checked(policy)
	}
	policy.Within = r.Seal.Bytes(l.heap)
	if !policy.Within.Holds(r.Arg, 1) || !l.lane.Data().Holds(policy.Within.Base, policy.Within.Size) {
		return nil, errs.Unsealed.Errorf("the method is Sealed, and the request's seal does not cover it")
	}
	arg := ledger.Finding{Root: r.Arg, Type: h.in}
	ticket, known, err := l.seals.Hold(r.Seal, policy.Within, arg)
	if err != nil {
		return nil, err
	}
	// What the argument reaches in a pool may have been freed since.
	if c.held, c.holding = ticket, true; known && l.pool == nil {
		return mem.Pointer(r.Arg), nil
	}
	if !known {
		if err := l.seals.Verify(policy.Within); err != nil {
			return nil, err
		}
	}
	in, err := c.checked(policy)
	if err == nil && r.Seal&ledger.Kept != 0 {
		l.seals.Remember(ticket, arg)
	}
	return in, err
}

func (c *Call) checked(policy graph.Policy) (unsafe.Pointer, error) {
	if err := graph.Check(c.request.Arg, c.handler.in, policy); errors.Is(err, errs.BadPointer) {
		return nil, fmt.Errorf("%w (a Sealed argument lies, with all that it reaches, in the buffer of its call)", err)
	} else if err != nil {
		return nil, err
	}
	return mem.Pointer(c.request.Arg), nil
}

// runFenced runs the handler with the other connections' heaps out of its reach.
func (c *Call) runFenced(in unsafe.Pointer) (unsafe.Pointer, error) {
	fence, err := c.link.keyed.Enter()
	if err != nil {
		return nil, err
	}
	defer fence.Leave()
	c.fenced = fence.Whole()
	return c.handler.fn(c, in)
}

// complete comes before the answer, after which the client may reuse the memory.
func (c *Call) complete() {
	seals := c.link.seals
	if c.holding {
		seals.Complete(c.held)
	}
	seals.StopWriting(c.request.Room, c.spans)
	c.guarding = guarding{}
}
