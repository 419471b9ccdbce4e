package seal_test

import (
	"bytes"
	"context"
	"fmt"
	"runtime/debug"
	"sync/atomic"
	"time"

	"example.com/rpcool/internal/mem"
	"example.com/rpcool/rpcool"
)

const heapBytes = 64 << 20

type (
	none struct{}
	page [mem.PageBytes / 8]uint64

	message struct {
		Value uint64
		Text  []byte
		Next  *message
	}
	excerpt [64]byte

	// tally is what the handlers of watchIsolated and watchSealed have seen.
	tally struct {
		Calls, Changes, Leaks int64
		Canary                uint64 // its address
		CanaryIntact          bool
	}
)

var (
	// hold keeps its argument until release, which reports whether that changed meanwhile.
	hold      = rpcool.NewMethod[page, none]("Hold")
	awaitHold = rpcool.NewMethod[none, none]("AwaitHold")
	release   = rpcool.NewMethod[none, bool]("Release")

	count         = rpcool.NewMethod[[]byte, int]("Count") // of the bytes that are 1
	isConfined    = rpcool.NewMethod[page, bool]("IsConfined")
	peek          = rpcool.NewMethod[uint64, uint64]("Peek") // at an address
	isKeyed       = rpcool.NewMethod[uint64, bool]("IsKeyed")
	watchIsolated = rpcool.NewMethod[message, excerpt]("WatchIsolated")
	watchSealed   = rpcool.NewMethod[message, excerpt]("WatchSealed")
	report        = rpcool.NewMethod[none, tally]("Report")
)

// newCanary returns bytes that no client sends.
func newCanary() []byte { return bytes.Repeat([]byte{0xc5}, mem.PageBytes) }

// hasCanary looks for a run, because one such byte can be part of an address.
func hasCanary(b []byte) bool { return bytes.Contains(b, []byte{0xc5, 0xc5, 0xc5, 0xc5}) }

func runServer(ctx context.Context, _ []string) error {
	srv := must(rpcool.Listen(ctx, channel, rpcool.WithHeapSize(heapBytes)))
	handleHolds(srv)
	handleWatches(srv)
	count.Handle(srv, func(_ *rpcool.Call, in *[]byte) (*int, error) { return new(bytes.Count(*in, []byte{1})), nil }, rpcool.Sealed)
	isConfined.Handle(srv, func(c *rpcool.Call, _ *page) (*bool, error) { return new(c.Confined()), nil }, rpcool.Sealed)
	isKeyed.Handle(srv, func(c *rpcool.Call, _ *uint64) (*bool, error) { return new(c.Keyed()), nil }, rpcool.Sealed)
	peek.Handle(srv, func(_ *rpcool.Call, at *uint64) (*uint64, error) { return new(*mem.At[uint64](uintptr(*at))), nil }, rpcool.Sealed)
	fmt.Println("ready")
	return srv.Serve(ctx)
}

func handleHolds(srv *rpcool.Server) {
	holding, verdicts := make(chan struct{}), make(chan chan bool)
	hold.Handle(srv, func(c *rpcool.Call, in *page) (*none, error) {
		for before, ended := *in, c.Context().Done(); ; {
			select {
			case holding <- struct{}{}:
			case changed := <-verdicts:
				changed <- *in != before
				return nil, nil
			case <-ended:
				return nil, nil
			}
		}
	}, rpcool.Sealed)
	awaitHold.Handle(srv, func(c *rpcool.Call, _ *none) (*none, error) {
		select {
		case <-holding:
			return nil, nil
		case <-c.Context().Done():
			return nil, c.Context().Err()
		}
	})
	release.Handle(srv, func(c *rpcool.Call, _ *none) (*bool, error) {
		select {
		case changed := <-offer(c.Context(), verdicts):
			return &changed, nil
		case <-c.Context().Done():
			return nil, c.Context().Err()
		}
	})
}

// offer hands a holder the channel for its verdict.
func offer(ctx context.Context, verdicts chan<- chan bool) <-chan bool {
	changed := make(chan bool, 1)
	select {
	case verdicts <- changed:
	case <-ctx.Done():
	}
	return changed
}

func handleWatches(srv *rpcool.Server) {
	var calls, changes, leaks atomic.Int64
	canary := newCanary()
	watch := func(_ *rpcool.Call, in *message) (*excerpt, error) {
		value, text := readMessage(in)
		if calls.Add(1)%512 == 0 { // lets the writer run even if it shares this core
			time.Sleep(100 * time.Microsecond)
		}
		for range 4 {
			if v, t := readMessage(in); v != value || t != text {
				changes.Add(1)
				break
			}
		}
		if hasCanary(text[:]) {
			leaks.Add(1)
		}
		return &text, nil
	}
	watchIsolated.Handle(srv, watch)
	watchSealed.Handle(srv, watch, rpcool.Sealed)
	report.Handle(srv, func(*rpcool.Call, *none) (*tally, error) {
		return &tally{calls.Load(), changes.Load(), leaks.Load(), uint64(mem.Addr(&canary[0])), bytes.Equal(canary, newCanary())}, nil
	})
}

// readMessage is not inlined, so that each call reads memory again.
//
//go:noinline
func readMessage(m *message) (value uint64, text excerpt) {
	n := copy(text[:len(text)/2], m.Text)
	if next := m.Next; next != nil {
		copy(text[n:], next.Text)
	}
	return m.Value, text
}

// store reports whether it could write value at addr.
func store(addr uintptr, value uint64) (ok bool) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { ok = recover() == nil }()
	*mem.At[uint64](addr) = value
	return
}
