package ledger

import (
	"errors"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/spin"
)

// Sender is the client's side. A seal is known by its first address. It is safe
// for many goroutines.
type Sender struct {
	*Ledger
	// Prompt, if set, asks the receiver to Witness, and reports whether it is polling.
	Prompt    func() bool
	confined  bool
	threshold int

	mu       sync.Mutex
	seals    []seal // ascending
	deferred int
}

type seal struct {
	mem.Range
	deferred bool // complete, and waiting for the batch
}

// NewSender returns a sender that releases seals threshold at a time.
func NewSender(l *Ledger, confined bool, threshold int) *Sender {
	return &Sender{Ledger: l, confined: confined, threshold: threshold}
}

func (s *Sender) find(base uintptr) (int, bool) {
	return slices.BinarySearchFunc(s.seals, base, func(e seal, base uintptr) int { return int(e.Base - base) })
}

// Seal makes the pages that hold bytes read-only. They start a page.
func (s *Sender) Seal(bytes mem.Range) error {
	pages := mem.Range{Base: bytes.Base, Size: mem.AlignUp(bytes.Size, mem.PageBytes)}
	s.mu.Lock()
	defer s.mu.Unlock()
	i, found := s.find(pages.Base)
	if !found || s.seals[i].Size < pages.Size {
		if err := mprotect(pages, unix.PROT_READ); err != nil {
			return errs.Limit.Errorf("cannot seal %v: %w; check vm.max_map_count", pages, err)
		}
	}
	if !found {
		s.seals = slices.Insert(s.seals, i, seal{Range: pages})
	} else if e := &s.seals[i]; e.deferred {
		e.Size, e.deferred = max(e.Size, pages.Size), false
		s.deferred--
	}
	return nil
}

// Finish follows a call's answer. It reports whether the seal is still there,
// waiting for the batch.
func (s *Sender) Finish(base uintptr) (waits bool, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.complete(base) {
		return false, nil
	}
	if s.deferred < s.threshold {
		return true, nil
	}
	return false, s.flush()
}

// Release makes the seal at base, if there is one, writable now, and its batch with it.
// After an error the seal stays until the next Release of it.
func (s *Sender) Release(base uintptr) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.complete(base) {
		return nil
	}
	err := s.flush()
	i, left := s.find(base)
	if !left {
		return nil // another's failure is for its owner to meet
	}
	s.seals[i].deferred = false
	s.deferred--
	return err
}

func (s *Sender) complete(base uintptr) bool {
	i, found := s.find(base)
	if found && !s.seals[i].deferred {
		s.seals[i].deferred = true
		s.deferred++
	}
	return found
}

// flush releases the deferred seals. One call serves those with no other seal
// between them, since what else is there is writable already. If that is refused,
// the rest go one by one: a cancelled call may hold pages among them.
func (s *Sender) flush() (err error) {
	left := s.seals[:0]
	for rest, most := s.seals, len(s.seals); len(rest) > 0; {
		n := 0
		for n < min(len(rest), most) && rest[n].deferred {
			n++
		}
		if n == 0 {
			left, rest = append(left, rest[0]), rest[1:]
			continue
		}
		switch failure := s.release(mem.Range{Base: rest[0].Base, Size: rest[n-1].End() - rest[0].Base}); {
		case failure == nil:
			s.deferred -= n
		case n > 1:
			most = 1
			continue
		default:
			left, err = append(left, rest[0]), failure
		}
		rest = rest[n:]
	}
	s.seals = left
	return err
}

func (s *Sender) release(r mem.Range) error {
	var err error = unix.EPERM // as the daemon would say
	if !s.Held(r) {
		err = mprotect(r, unix.PROT_READ|unix.PROT_WRITE)
	}
	if err == nil && s.confined && !s.witnessed(r) {
		_ = mprotect(mem.Range{Base: r.Base}, unix.PROT_READ|unix.PROT_WRITE) // tells the daemon that the grant is used
	}
	switch {
	case errors.Is(err, unix.EPERM):
		return errs.Busy.Errorf("the server has not finished with the sealed pages %v", r)
	case errors.Is(err, unix.ENOSYS):
		return errs.NoDaemon.Errorf("the daemon that confined this process has gone, so its seals cannot be released; restart the process")
	case err != nil:
		return errs.Denied.Errorf("cannot release the sealed pages %v: %w", r, err)
	}
	return nil
}

// witnessing is about half of what telling the daemon costs.
const witnessing = 20 * time.Microsecond

// witnessed reports whether the receiver has soon seen that r's grant is used.
func (s *Sender) witnessed(r mem.Range) bool {
	if s.Prompt == nil || !s.Prompt() {
		return false
	}
	for end := spin.Now() + witnessing; s.pending(r); mem.Pause() {
		if spin.Now() > end {
			return false
		}
	}
	return true
}

// desertion is how long the daemon may take to notice that a server has gone.
const desertion = 250 * time.Millisecond

// ReleaseAll follows the server's end. A seal that its handler still reads stays.
func (s *Sender) ReleaseAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for end := time.Now().Add(desertion); len(s.seals) > 0 && time.Now().Before(end); {
		for i := range s.seals {
			s.complete(s.seals[i].Base)
		}
		if err := s.flush(); errors.Is(err, errs.Busy) {
			time.Sleep(200 * time.Microsecond)
		} else {
			return
		}
	}
}

// Forsake makes the pages writable whatever is held, for a connection that is
// closing while others of this process map its heap.
func (s *Sender) Forsake() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range s.seals {
		_ = mprotect(e.Range, unix.PROT_READ|unix.PROT_WRITE) // only a confined heap refuses, and no other maps that
	}
	s.seals, s.deferred = nil, 0
}

// mprotect waits for the daemon in a confined process, and a C program's signal handler may interrupt that.
func mprotect(r mem.Range, prot uintptr) error {
	errno := unix.EINTR
	for errno == unix.EINTR {
		_, _, errno = unix.Syscall(unix.SYS_MPROTECT, r.Base, r.Size, prot)
	}
	if errno != 0 {
		return errno
	}
	return nil
}
