package ledger

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/mem"
)

// Warden is the daemon's side of a confined sender's ledger. It is for one
// goroutine at a time.
//
// The daemon can only let an mprotect go on, and is not told when it has. A
// sender could stall one, seal and call, and then let it run. So a grant stays in
// the ledger until its last page, which was read-only, is seen to be writable:
// nothing else can have made it so, and the kernel works upwards. The receiver,
// whom that protects, may see it first.
type Warden struct {
	Heap   mem.Range
	ledger *Ledger
	maps   *Maps
	file   unix.Stat_t
	grants [maxGrants]mem.Range // a copy that the receiver cannot change
}

// NewWarden starts to guard a heap that both ends have mapped. After it, no
// descriptor can write the heap's file or the ledger's, map it for writing or punch it.
func NewWarden(heap mem.Range, heapFile, ledgerFile *os.File, maps *Maps) (w *Warden, err error) {
	w = &Warden{Heap: heap, maps: maps}
	_, err = unix.FcntlInt(heapFile.Fd(), unix.F_ADD_SEALS, unix.F_SEAL_FUTURE_WRITE|unix.F_SEAL_SEAL)
	if err = errors.Join(err, unix.Fstat(int(heapFile.Fd()), &w.file)); err == nil {
		w.ledger, err = Map(ledgerFile, true)
	}
	if err == nil {
		if _, err = unix.FcntlInt(ledgerFile.Fd(), unix.F_ADD_SEALS, unix.F_SEAL_FUTURE_WRITE|unix.F_SEAL_SEAL); err != nil {
			err = errors.Join(err, w.Close())
		}
	}
	return w, err
}

// Vouch tells the receiver that the sender is confined.
func (w *Warden) Vouch() { w.ledger.Confined.Store(1) }

// Close unmaps the ledger.
func (w *Warden) Close() error { return w.ledger.Close() }

func lastPage(r mem.Range) uintptr { return r.End() - mem.PageBytes }

// Retire removes the grants that have been used.
func (w *Warden) Retire() {
	for i, r := range w.grants {
		if r.Size == 0 {
			continue
		}
		used := w.ledger.used[i].Load() == w.ledger.grants[i].serial.Load()
		if !used {
			_, used = w.maps.page(lastPage(r), &w.file)
		}
		if used {
			w.Revoke(r)
		}
	}
}

// Revoke removes a grant that will never be used.
func (w *Warden) Revoke(r mem.Range) {
	for i := range w.grants {
		if w.grants[i] == r {
			w.grants[i] = mem.Range{}
			w.ledger.grants[i].store(mem.Range{})
		}
	}
}

// Grant reports whether the sender may make r, whole pages, writable.
func (w *Warden) Grant(r mem.Range) bool {
	if w.ledger.Deserted.Load() != 0 {
		return true
	}
	w.Retire()
	free := -1
	for i, other := range w.grants {
		if other.Size == 0 {
			free = i
		} else if other.Overlaps(r) {
			return false
		}
	}
	if free < 0 || !w.Heap.Holds(r.Base, r.Size) {
		return false
	}
	if mapped, writable := w.maps.page(lastPage(r), &w.file); !mapped || writable {
		return false
	}
	w.grants[free] = r
	w.ledger.grants[free].serial.Add(1)
	w.ledger.grants[free].store(r)
	for i := range w.ledger.inUse() {
		if e := &w.ledger.entries[i]; e.overlaps(r) {
			e.broken.Store(1)
		}
	}
	if w.ledger.Held(r) {
		w.Revoke(r)
		return false
	}
	return true
}
