// Package relocate rewrites a stored pool for other addresses, from its own
// pointer maps.
//
//	move   one pool's change of addresses
//	stage  moves that happen together, as one pool must follow them
//
// No move of a stage leads to addresses that one leaves, so a pointer shows whether
// it was rewritten. A word never tears. So the work needs no log: it may be cut
// short anywhere and done again.
package relocate

import (
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/puddle"
)

// Move takes Size bytes of addresses From one base To another.
type Move struct{ From, To, Size uint64 }

// Stage is work that a pool has yet to finish.
type Stage struct {
	Was, Now uint64 // the address in its headers, before and after
	Moves    []Move
	Done     uint64 // the pointers before this offset are durably rewritten
}

// Identity is what a pool's headers say of it.
type Identity struct {
	UUID    [16]byte
	Address uint64
}

func (id Identity) stamp(h puddle.Header, off uint64) *puddle.Header {
	if h.Pool, h.Address = id.UUID, id.Address+off; off == 0 {
		h.UUID = id.UUID
	}
	return h.Summed()
}

// Headers changes the headers of a pool of size bytes from one identity to
// another. It leaves a damaged header as it is, for Verify to find.
func Headers(data media.File, size uint64, was, now Identity) error {
	directory, err := puddle.ReadDirectory(data, size)
	if err != nil {
		return err
	}
	for chunk, w := range directory {
		if chunk > 0 && w.Kind() < puddle.Block {
			continue
		}
		var h puddle.Header
		off := uint64(chunk) * puddle.ChunkBytes
		if err := data.Read(h.Bytes(), int64(off)); err != nil {
			return err
		}
		// An earlier attempt may have stored some of the words.
		before, after := was.stamp(h, off), now.stamp(h, off)
		if h.Sum != before.Sum && h.Sum != after.Sum || h.Address != before.Address && h.Address != after.Address ||
			h.Pool != was.UUID && h.Pool != now.UUID {
			continue
		}
		if err := data.Write(after.Bytes(), int64(off)); err != nil {
			return err
		}
	}
	return nil
}
