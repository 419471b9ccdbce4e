package seal_test

import (
	"encoding/binary"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/ledger"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/queue"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/rpcooltest"
)

// FuzzRequest writes every word of a request, and the page that it leads to. Addresses
// count from that page, as does the lower half of each of its words whose upper half is near's.
func FuzzRequest(f *testing.F) {
	const near = 1 << 63
	words := func(words ...uint64) []byte { return must(binary.Append(nil, binary.LittleEndian, words)) }
	cycle := words(7, near|40, 8, 8, near, 0x0102030405060708)
	f.Add(false, false, int64(0), int64(4096), uint64(512), uint64(0), int64(0), cycle)
	f.Add(false, false, int64(0), int64(4096), uint64(8), uint64(0), int64(1), cycle)
	f.Add(true, false, int64(0), int64(0), uint64(512), uint64(ledger.Kept|6), int64(0), cycle)
	f.Add(false, true, int64(0), int64(4096), uint64(512), uint64(0), int64(0), words(near|24, 4, 0x76016b01))
	f.Add(false, true, int64(2<<20-8), int64(2<<20-8), uint64(16), uint64(0), int64(-1), []byte{})

	rpcooltest.Start(f)
	ctx := f.Context()
	srv := must(rpcool.Listen(ctx, channel, rpcool.WithHeapSize(4<<20)))
	names := map[bool]string{false: "Isolated", true: "Sealed"}
	for sealed, level := range map[bool]rpcool.Isolation{false: rpcool.Isolated, true: rpcool.Sealed} {
		rpcool.NewMethod[message, message](names[sealed]).Handle(srv, func(c *rpcool.Call, in *message) (*message, error) {
			for key, values := range c.Metadata() {
				c.AddReplyMetadata(key, values...)
			}
			return in, c.Context().Err()
		}, level)
	}
	served := make(chan error)
	go func() { served <- srv.Serve(ctx) }()
	f.Cleanup(func() {
		require.NoError(f, <-served)
		require.NoError(f, srv.Close())
	})

	f.Fuzz(func(t *testing.T, sealed, enveloped bool, arg, room int64, roomSize, claim uint64, deadline int64, contents []byte) {
		c := dialRaw(t)
		clear(mem.Bytes(c.arg.Base, c.arg.Size))
		copy(mem.Bytes(c.arg.Base, c.arg.Size), contents)
		for i, word := range mem.At[page](c.arg.Base) {
			if word>>32 == near>>32 {
				mem.At[page](c.arg.Base)[i] = uint64(c.arg.Base) + uint64(int32(word))
			}
		}
		r := request[message, message](c, nil, names[sealed], mem.Range{Base: c.arg.Base})
		r.Arg, r.Seal, r.DeadlineNanos = r.Arg+uintptr(arg), r.Seal^ledger.Claim(claim), deadline
		if r.Room = (mem.Range{Base: c.arg.Base + uintptr(room), Size: uintptr(roomSize)}); enveloped {
			r.Types ^= queue.Enveloped
		}
		err := c.call(0, r)
		require.NotErrorIs(t, err, errs.Panic)
		var reply queue.Reply
		if c.Slots[0].Reply(&reply); err == nil && reply.Value != 0 {
			require.False(t, sealed, "nothing was sealed")
			require.True(t, c.heap.Holds(reply.Value, 1), "the reply is at %#x", reply.Value)
		}

		r = request[message, message](c, nil, names[false], c.arg)
		r.Arg = 0
		require.NoError(t, c.call(1, r), "the server must go on")
	})
}
