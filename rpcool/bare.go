package rpcool

import (
	"context"
	"unsafe"

	"example.com/rpcool/internal/arena"
	"example.com/rpcool/internal/bare"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
)

// bareBytes returns those of the bare.Message that a peer wrote at addr.
func (e *endpoint) bareBytes(addr uintptr) ([]byte, error) {
	if !e.holdsWords(addr, unsafe.Sizeof(bare.Message{})) {
		return nil, errs.BadPointer.Errorf("the message, at %#x, is not in the heap", addr)
	}
	words := mem.At[[2]uintptr](addr)
	addr, size := readOnce(&words[0]), readOnce(&words[1])
	if size == 0 {
		return nil, nil
	} else if !e.heap.Holds(addr, size) {
		return nil, errs.BadPointer.Errorf("the message's %d bytes, at %#x, are not in the heap", size, addr)
	}
	return mem.Bytes(addr, size), nil
}

// copyBare is copyOut for a bare.Message.
func (c *Call) copyBare() (unsafe.Pointer, error) {
	bytes, err := c.link.bareBytes(c.request.Arg)
	if err != nil {
		return nil, err
	} else if limit := c.link.server.maxArgBytes; uintptr(len(bytes)) > limit {
		return nil, errs.Limit.Errorf("a message of %d bytes; the limit is %d", len(bytes), limit)
	}
	c.bare = bare.NewCopy(bytes)
	return unsafe.Pointer(&c.bare.Message), nil
}

func (k *callBacking) Origin() (context.Context, int64) {
	if k.given != nil {
		return k.given, k.request.DeadlineNanos
	}
	return k.link.server.base, k.request.DeadlineNanos
}

func (k *callBacking) ReplyRoom(size uintptr) ([]byte, error) {
	a := arena.Of((*Call)(k))
	if a.Mode == arena.Go {
		(*Call)(k).useRoom()
	}
	addr, err := a.Take(size, nil)
	if err != nil {
		return nil, err
	}
	return mem.Bytes(addr, size), nil
}

func (k *bufferBacking) WriteBare(size uintptr, write func([]byte) error) (*bare.Message, error) {
	b := (*Buffer)(k)
	if err := b.acquire(bufferIdle); err != nil {
		return nil, err
	}
	defer b.release(bufferIdle)
	if b.home.Size == 0 {
		if err := b.settle(); err != nil {
			return nil, err
		}
	}
	const head = unsafe.Sizeof(bare.Message{})
	a, need := arena.Of(b), head+mem.AlignUp(size, 8)
	if need > a.End-a.Next {
		return nil, errs.Full.Errorf("buffer full: %d bytes are needed and %d are free", need, a.End-a.Next)
	}
	addr := a.Next
	a.Next += need
	*mem.At[[3]uintptr](addr) = [3]uintptr{addr + head, size, size} // as words: the collector must not see the old ones
	return mem.At[bare.Message](addr), write(mem.Bytes(addr+head, size))
}

func (k *bufferBacking) ReadBare(reply *bare.Message, read func([]byte) error) error {
	b := (*Buffer)(k)
	if err := b.acquire(bufferIdle); err != nil {
		return err
	}
	defer b.release(bufferIdle)
	switch {
	case reply == nil:
		return read(nil)
	case b.conn.checksReplies: // it is a copy
		return read(reply.Bytes)
	}
	bytes, err := b.conn.bareBytes(mem.Addr(reply))
	if err != nil {
		return err
	}
	return read(bytes)
}

// TakesCalls is for bare.Caller.
func (k *bufferBacking) TakesCalls() bool { return k.conn.takesCalls() }

func isBare[T any]() bool {
	_, is := any((*T)(nil)).(*bare.Message)
	return is
}
