package control

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/media"
)

// Member is an opening of a pool. One in a pod has only the device, as its heap's file, and a pin.
type Member struct {
	Token  uint64
	Ticket []byte
	Mode   media.Mode
	// SelfContained is whether the pool refuses pointers into others.
	SelfContained bool
	Tiered        bool
	Device        *Device
	Heap          Heap // read-only for a reader, as Board and Shelf are
	// Pin keeps a later daemon from the pool: from its addresses while it is open,
	// and from recovering it or rolling the member back until Unpin.
	Pin, Board, Lobby *os.File
	Slow              *os.File    // if it is tiered; as Heap's
	Shelf             *os.File    // in disk-sync mode
	Stored            [3]*os.File // for a writer: the data file, and the two of the redo log
}

// files lists them in the order in which they travel.
func (m *Member) files(readOnly bool) []**os.File {
	files := []**os.File{&m.Heap.File, &m.Pin}
	if m.Device != nil {
		return files
	}
	if files = append(files, &m.Board, &m.Lobby); m.Mode == media.DiskSync {
		files = append(files, &m.Shelf)
	}
	if m.Tiered {
		files = append(files, &m.Slow)
	}
	if !readOnly {
		files = append(files, &m.Stored[0], &m.Stored[1], &m.Stored[2])
	}
	return files
}

// Files returns what goes with OpOpenPool's answer.
func (m *Member) Files() (files []*os.File) {
	for _, f := range m.files(false) {
		files = append(files, *f)
	}
	return files
}

// Volatile returns the files that only members keep when a daemon ends.
func (m *Member) Volatile() []*os.File {
	if m.Mode == media.DiskSync {
		return []*os.File{m.Board, m.Lobby, m.Heap.File, m.Shelf}
	}
	return []*os.File{m.Board, m.Lobby}
}

// A pin has a read lock on three bytes, each counted from one of these.
const (
	PinActive = 0       // by its holder's pid
	PinMapped = 1 << 32 // likewise
	PinSeated = 2 << 32 // by its token
)

// Unpin says that the member will never again read, write or hold anything of the pool.
// In a pod it stays a member, because nothing else keeps what it maps from reuse.
func (m *Member) Unpin() error {
	if m.Device != nil {
		return nil
	}
	unlock := func(start, n int64) error {
		return unix.FcntlFlock(m.Pin.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK, Start: start, Len: n})
	}
	return errors.Join(unlock(PinSeated, 0), unlock(PinActive, PinMapped))
}
