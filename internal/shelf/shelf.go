// Package shelf keeps the undo logs of a pool in disk-sync mode. They are in one
// sparse file in memory that every member holds, so a dead writer's logs outlive
// both it and the daemon.
//
// Each seat has Slots slots. A slot is a page that starts with its log's length,
// and then the log. The layout is part of the control protocol's version.
package shelf

import (
	"encoding/binary"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/plog"
	"example.com/rpcool/internal/txn"
	"example.com/rpcool/internal/window"
)

const (
	// Slots is how many logs a member may have.
	Slots     = txn.MaxLanes + 2
	page      = int64(mem.PageBytes)
	slotBytes = page + plog.MaxBytes
)

// Shelf is the file.
type Shelf struct{ media.OS }

// NewFile returns an empty shelf's file.
func NewFile() (*os.File, error) {
	return window.NewFile("rpcool-logs", uintptr(gate.MaxMembers*Slots*slotBytes))
}

func slotAt(t gate.Token, slot int) int64 { return int64(t.Seat()*Slots+slot) * slotBytes }

// Logs returns the logs of a member that has gone.
func (s Shelf) Logs(t gate.Token, owner string) (logs []media.File, _ error) {
	for slot := range Slots {
		var length [8]byte
		if err := s.Read(length[:], slotAt(t, slot)); err != nil {
			return nil, err
		}
		if size := min(binary.LittleEndian.Uint64(length[:]), plog.MaxBytes); size > 0 {
			logs = append(logs, media.Section{File: s.OS, Label: fmt.Sprint("the undo log of ", owner), Offset: slotAt(t, slot) + page, Bytes: int64(size)})
		}
	}
	return logs, nil
}

// Clear empties a member's slots.
func (s Shelf) Clear(t gate.Token) error { return s.Discard(slotAt(t, 0), Slots*slotBytes) }

// Room returns the room in an empty slot.
func (s Shelf) Room(t gate.Token, slot int) plog.Room {
	return &room{plog.Mapping{File: s.OS, Offset: slotAt(t, slot), Flags: unix.MAP_SHARED}}
}

// room maps a slot from its start.
type room struct{ plog.Mapping }

func (r *room) Resize(size int64) (uintptr, error) {
	most := max(r.Size(), page+size)
	base, err := r.Remap(page + size)
	if err == nil {
		mem.At[mem.Shared64](base).Store(uint64(size))
		base += mem.PageBytes
	}
	if kept := r.Size(); kept < most {
		_ = r.File.Discard(r.Offset+kept, most-kept) // a failure only wastes memory
	}
	return base, err
}
