package pod

import (
	"context"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"
	"unsafe"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/pause"
)

// Limits.
const (
	Seats    = 16
	MaxLinks = 1024 // that one host serves
	MaxPools = 256
)

const (
	version = 1

	magic      = 0x78436c6f6f435052 // "RPCoolCx"
	formatting = 0x2e2e6c6f6f435052 // "RPCool..", until the label is whole
)

// Header starts the device. A blank one is all zeros.
type Header struct {
	magic   mem.Shared64
	version uint64
	label   Label
	lock    mem.Shared64 // its holder's seat plus one, under random bits
	_       [mem.PageBytes - 64]byte

	Seats   [Seats]Seat
	letters [Seats][lettersPerSeat]letter // by sender
	links   [Seats][MaxLinks]entry        // by server
	pools   [MaxPools]record
}

// Label says which pod a device is, and is written once.
type Label struct {
	ID                 [16]byte
	Base, Bytes, Align uint64
}

// Seat is written by its host's daemon, but for mail.
type Seat struct {
	host  [sha256.Size]byte // a hash of its id; changes under the lock
	Beat  mem.Shared64      // changes while the daemon runs
	mail  mem.Shared64      // counts letters to it
	reach mem.Shared32      // no entry of its table from this one on is in use
	_     [12]byte
}

// Label returns the device's label, and false if it has none yet.
func (d *Device) Label() (_ Label, ok bool, _ error) {
	switch d.magic.Load() {
	case magic:
	case formatting:
		return Label{}, false, nil
	default:
		if slices.ContainsFunc(d.mapped[:minAlign], func(b byte) bool { return b != 0 }) && d.magic.Load() != magic && d.magic.Load() != formatting {
			return Label{}, false, errs.Denied.Errorf("%s holds something else than a pod; if that may be lost, zero its first 2 MiB", d.File.Name())
		}
		return Label{}, false, nil
	}
	switch l := d.label; {
	case d.version != version:
		return l, false, errs.Version.Errorf("%s has pod format %d, and this release has format %d", d.File.Name(), d.version, version)
	case l.Bytes != d.Bytes || l.Align != d.Align:
		return l, false, errs.Denied.Errorf("%s has %d bytes aligned to %d here, and had %d aligned to %d when its pod was made", d.File.Name(), d.Bytes, d.Align, l.Bytes, l.Align)
	}
	return d.label, true, nil
}

// Claim marks a blank device as a pod's, before anything else is written to it.
func (d *Device) Claim() { d.magic.CompareAndSwap(0, formatting) }

// Format labels a device that was claimed. Hosts that do so at once have the same label from etcd.
func (d *Device) Format(id [16]byte, base uint64) {
	if d.magic.Load() == formatting {
		d.version, d.label = version, Label{id, base, d.Bytes, d.Align}
		d.magic.Store(magic)
		persist(mem.Addr(d.Header), mem.LineBytes)
	}
}

// SeatOf returns a host's seat, or -1.
func (h *Header) SeatOf(host string) int {
	for i := range h.Seats {
		if h.Seats[i].host == sha256.Sum256([]byte(host)) {
			return i
		}
	}
	return -1
}

// Sit records a host in a seat, or nobody. It needs the lock.
func (h *Header) Sit(seat int, host string) {
	s := &h.Seats[seat]
	if s.host = sha256.Sum256([]byte(host)); host == "" {
		clear(s.host[:])
	}
	persist(mem.Addr(s), unsafe.Sizeof(*s))
}

// Lock takes the pod's lock for a seat. It guards the seats, the pools' records and their rosters.
func (h *Header) Lock(ctx context.Context, seat int) (unlock func(), _ error) {
	own := rand.Uint64()<<8 | uint64(seat+1)
	for !h.lock.CompareAndSwap(0, own) {
		if pause.For(ctx, 200*time.Microsecond) != nil {
			return nil, fmt.Errorf("waiting for the pod's lock, which seat %d holds; if that host is off, evict it: %w", int(h.lock.Load()&0xff)-1, ctx.Err())
		}
	}
	return func() { h.lock.CompareAndSwap(own, 0) }, nil
}

// BreakLock frees the lock if seat holds it, and dead, which is called after that was seen, returns nil.
func (h *Header) BreakLock(seat int, dead func() error) error {
	held := h.lock.Load()
	if int(held&0xff) != seat+1 {
		return nil
	}
	err := dead()
	if err == nil {
		h.lock.CompareAndSwap(held, 0)
	}
	return err
}
