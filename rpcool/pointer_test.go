package rpcool_test

import (
	"crypto/sha256"
	"encoding/binary"
	"math"
	"math/bits"
	"math/rand/v2"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/queue"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/rpcool"
)

// nodeWords is a node as integers, so that a bad value is never a Go pointer here.
type nodeWords struct{ value, name, nameLen, tags, tagsLen, tagsCap, next, other uint64 }

func wordsOf(n *node) *nodeWords { return (*nodeWords)(unsafe.Pointer(n)) }

func TestGoHeapArgumentIsRefused(t *testing.T) {
	short.Skip(t, "refusals")
	atEachLevel(t, func(t *testing.T, _ *process, conn *rpcool.Conn) {
		_, err := sum.Call(bounded(t), newBuffer(t, conn), &node{})
		require.ErrorIs(t, err, rpcool.ErrBadPointer)
		require.ErrorContains(t, err, "Invoke")
	})
}

func TestIsolatedRefusesBadPointers(t *testing.T) {
	short.Skip(t, "refusals")
	_, conn := connect(t)
	buf := newBuffer(t, conn)
	in := must(heap.New[node](buf))
	valid := address(must(heap.New[[4]node](buf)))
	for name, tc := range map[string]struct {
		field string
		words nodeWords
	}{
		"Go heap":         {"Next", nodeWords{next: address(list(1))}},
		"small integer":   {"Next", nodeWords{next: 8}},
		"non-canonical":   {"Next", nodeWords{next: 0xdead << 48}},
		"wraps around":    {"Other", nodeWords{other: math.MaxUint64 - 7}},
		"misaligned":      {"Next", nodeWords{next: valid + 1}},
		"past the heap":   {"Next", nodeWords{next: valid + 3<<30}},
		"long string":     {"Name", nodeWords{name: valid, nameLen: 1 << 32}},
		"negative length": {"Name", nodeWords{name: valid, nameLen: math.MaxUint64}},
		"length of nil":   {"Name", nodeWords{nameLen: 1}},
		"size overflows":  {"Tags", nodeWords{tags: valid, tagsLen: 1 << 60, tagsCap: 1 << 60}},
	} {
		t.Run(name, func(t *testing.T) {
			*wordsOf(in) = tc.words
			_, err := sum.Call(bounded(t), buf, in)
			require.ErrorIs(t, err, rpcool.ErrBadPointer)
			require.ErrorContains(t, err, tc.field)
			requireServing(t, conn)
		})
	}
}

func TestIsolatedArgumentLimit(t *testing.T) {
	short.Skip(t, "sizes")
	_, conn := connect(t, "-max-argument=4096")
	require.ErrorIs(t, failure(sum.Invoke(bounded(t), conn, list(1000))), rpcool.ErrLimit)
	require.ErrorIs(t, failure(upper.Invoke(bounded(t), conn, make([]byte, 5000))), rpcool.ErrLimit)
	requireServing(t, conn)
}

func TestIsolatedArgumentChangingInFlight(t *testing.T) {
	short.Skip(t, "shared memory")
	_, conn := connect(t)
	ctx, buf := bounded(t), newBuffer(t, conn)
	in := must(heap.Clone(conn.Heap(), list(2)))
	words := wordsOf(in)
	choices := [2]uint64{words.next, 8}
	for round := range short.Pick(2000, 400) {
		words.next = choices[0]
		pending := must(sum.Start(ctx, buf, in))
		for i := range 500 + round%2 {
			words.next = choices[i%2]
		}
		if out, err := pending.Wait(); err != nil {
			require.ErrorIs(t, err, rpcool.ErrBadPointer)
		} else {
			require.EqualValues(t, 3, *out)
		}
		require.NoError(t, buf.Reset())
	}
}

func TestTrustedFaultIsAnError(t *testing.T) {
	short.Skip(t, "refusals")
	_, conn := connect(t, "-trusted")
	buf := newBuffer(t, conn)
	in := must(heap.New[node](buf))
	for _, wild := range []uint64{address(in) + 1<<40, 0xdead << 48} {
		wordsOf(in).next = wild
		require.ErrorIs(t, failure(sum.Call(bounded(t), buf, in)), rpcool.ErrPanic)
		requireServing(t, conn)
	}
}

func TestRepliesNeverPointIntoTheServer(t *testing.T) {
	short.Skip(t, "shared memory")
	_, conn := connect(t, "-trusted")
	_, err := dangle.Call(bounded(t), newBuffer(t, conn), nil)
	require.ErrorIs(t, err, rpcool.ErrBadPointer)
	require.ErrorContains(t, err, "Name")
}

// rawClient is a connection without the library, so it can write what it likes.
type rawClient struct {
	queue.Queue
	link *control.Link
}

func dialRaw(t *testing.T) rawClient {
	session := must(control.Open(bounded(t), control.SocketPath()))
	closeAtEnd(t, session)
	link := must(session.Dial(bounded(t), channel, "", nil))
	closeAtEnd(t, link)
	q := must(queue.Map(link.Queue, link.Depth))
	closeAtEnd(t, &q)
	return rawClient{q, link}
}

func (c rawClient) ring() { must(c.link.Out.Write([]byte{0})) }

func TestGarbageInTheSlots(t *testing.T) {
	_, conn := connect(t, "-depth=16")
	raw, rng := dialRaw(t), rand.New(rand.NewPCG(1, 2))
	words := unsafe.Slice((*uint64)(unsafe.Pointer(raw.Header)), (len(raw.Slots)+2)*8)
	for range 300 {
		for i := range words {
			words[i] = [...]uint64{rng.Uint64(), rng.Uint64N(64) * 8, uint64(raw.link.Heap.Range.Base) + rng.Uint64N(1<<27)*8}[rng.IntN(3)]
		}
		raw.ring()
		requireServing(t, conn)
	}
}

func TestBadRoomIsRefused(t *testing.T) {
	short.Skip(t, "refusals")
	_, conn := connect(t)
	raw := dialRaw(t)
	raw.Reach.Store(1)
	slot, all := &raw.Slots[0], raw.link.Heap.Range
	var ticket queue.Ticket
	for _, room := range [][2]uintptr{{8, 4096}, {all.End() - 8, 4096}, {all.Base + 1, 4096}, {all.Base, math.MaxUint64 - 7}} {
		var request queue.Request
		request.Room.Base, request.Room.Size = room[0], room[1]
		ticket = slot.Post(ticket, &request)
		raw.ring()
		require.Eventually(t, func() bool { return slot.Answered(ticket) }, patience, time.Millisecond)
		var reply queue.Reply
		slot.Reply(&reply)
		require.ErrorIs(t, reply.Kind, rpcool.ErrProtocol, "room %#x", room)
	}
	requireServing(t, conn)
}

func TestBadEnvelopesAreRefused(t *testing.T) {
	short.Skip(t, "refusals")
	_, conn := connect(t, "-trusted")
	raw := dialRaw(t)
	raw.Reach.Store(1)
	slot, all := &raw.Slots[0], raw.link.Heap.Range
	const offset = 1 << 29
	name := sha256.Sum256([]byte("Negate"))
	types := must(layout.For[node]()).Fingerprint() ^ bits.RotateLeft64(must(layout.For[none]()).Fingerprint(), 1)
	var ticket queue.Ticket
	for why, c := range map[string]struct {
		at    uintptr
		words [3]uint64
		want  error
	}{
		"outside":          {8, [3]uint64{}, rpcool.ErrProtocol},
		"misaligned":       {all.Base + offset + 1, [3]uint64{}, rpcool.ErrProtocol},
		"too long":         {all.Base + offset, [3]uint64{0, 1 << 40}, rpcool.ErrLimit},
		"past the end":     {all.End() - 24, [3]uint64{0, 9}, rpcool.ErrProtocol},
		"cut short":        {all.Base + offset, [3]uint64{0, 1, 5}, rpcool.ErrProtocol},
		"a stray argument": {all.Base + offset, [3]uint64{8}, rpcool.ErrBadPointer},
	} {
		if all.Holds(c.at, 24) {
			must(raw.link.Heap.File.WriteAt(must(binary.Append(nil, binary.LittleEndian, c.words)), int64(c.at-all.Base)))
		}
		ticket = slot.Post(ticket, &queue.Request{
			Method: binary.LittleEndian.Uint64(name[:]), Types: types ^ queue.Enveloped,
			Arg: c.at, Room: mem.Range{Base: all.Base + offset/2, Size: 4096},
		})
		raw.ring()
		require.Eventually(t, func() bool { return slot.Answered(ticket) }, patience, time.Millisecond)
		var reply queue.Reply
		slot.Reply(&reply)
		require.ErrorIs(t, reply.Kind, c.want, why)
	}
	requireServing(t, conn)
}
