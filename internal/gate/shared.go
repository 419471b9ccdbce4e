// Package gate is what a pool's openers share besides the pool: its locks, and
// the state that need not outlive them all.
//
//	member  one opening of a pool, named by a token that is never used again
//	board   the part that the daemon and writers change; readers map it read-only
//	lobby   the part that readers change too. It can delay a writer, never mislead one.
//	hold    a member's claim that nothing freed from now on is reused
//	watch   a member's wish to know when a slot is given to another object
//
// A lock holds its owner's token. Only the daemon frees a dead member's locks,
// after it has rolled back. Three groups exclude each other:
//
//	idle --Enter--> one exclusive writer   holds Owner
//	idle --EnterParallel--> many writers   counted; each passed through Owner
//	idle --EnterView--> many readers       counted
//
// The layout is part of the control protocol's version.
package gate

import (
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/plog"
	"example.com/rpcool/internal/puddle"
)

// MaxMembers is how many times a pool may be open at once.
const MaxMembers = 1024

// Token names a member. Its remainder by MaxMembers is its seat, and 0 is nobody.
type Token uint64

// Seat returns t's place among the members.
func (t Token) Seat() int { return int(t % MaxMembers) }

// Position is a shared plog.Position.
type Position struct{ word mem.Shared64 }

// Load and Store are atomic.
func (p *Position) Load() plog.Position   { return plog.Position(p.word.Load()) }
func (p *Position) Store(v plog.Position) { p.word.Store(uint64(v)) }

// Advance stores v unless p is further already.
func (p *Position) Advance(v plog.Position) {
	for old := p.Load(); old.Before(v) && !p.word.CompareAndSwap(uint64(old), uint64(v)); {
		old = p.Load()
	}
}

// Board starts the board's file. The pool's Notes and Stamps follow it.
type Board struct {
	owner    mem.Shared64 // a Token
	parallel mem.Shared32 // 1 if a seat may count a parallel writer; changed under owner
	seats    mem.Shared32 // daemon: no seat from this one on is taken
	// Failed is set, for good, to one of the reasons below.
	Failed mem.Shared32
	// Departures counts the writers that the daemon has dismissed.
	Departures mem.Shared32
	admitted   mem.Shared64 // daemon: counts the members so far
	alone      ended        // changed under owner
	rescues    mem.Shared64 // daemon: counts the writers that died in a transaction
	watchReach mem.Shared32 // of the writers' watches
	mends      mem.Shared32 // counts changes to the pool that no transaction may have counted

	// committer, a Token, guards the allocator's words, the redo log's end and
	// the rest of this line.
	committer mem.Shared64
	Clock     mem.Shared64 // counts commits that free
	Tail      Position     // where the next transaction goes
	Visible   Position     // the end of the last that changed users' data
	// Filled is the durable size of each redo file. The daemon lowers that of a folded one.
	Filled [2]mem.Shared64
	_      [mem.LineBytes - 48]byte

	Durable  Position     // advanced by whoever syncs
	Unfolded mem.Shared64 // daemon: the first segment that is not in the data file
	_        [mem.LineBytes - 16]byte

	members [MaxMembers]member
	buckets [bucketCount]bucket
}

// Reasons for which a pool takes no more writes.
const (
	StorageFailed = iota + 1 // by whoever saw a write or a sync fail
	Quarantined              // by the daemon, which could not resolve a member; its locks stay
)

// member is a taken seat, written by the daemon; the counts are the member's own.
type member struct {
	token    mem.Shared64
	pid      mem.Shared32
	readOnly mem.Shared32 // its presence is in the lobby
	writers  mem.Shared32
	host     mem.Shared32 // its daemon's seat in a pod
	presence
	inParallel ended // of all who have had the seat
	_          [mem.LineBytes - 56]byte
}

type presence struct {
	views mem.Shared64 // those that are open; and in its upper half, those that were begun
	hold  mem.Shared64 // the Clock when its oldest hold began, or 0
}

type lobby struct {
	events mem.Shared32 // a futex: counts by two, and is odd while someone sleeps on it
	hungry mem.Shared32 // someone has waited long, and writers should let it in
	_      [mem.LineBytes - 8]byte

	readers [MaxMembers]struct {
		presence
		_ [mem.LineBytes - 16]byte
	}
	watchReach mem.Shared32 // of the readers' watches
}

// Note is what writers know of the run that starts at a page, under the commit lock.
type Note struct {
	Claimant mem.Shared64 // the Token of the member that allocates from it
	FreedAt  uint64       // the Clock at its latest free
}

// FileBytes returns the sizes of the board's and the lobby's files. Both are sparse,
// and end with the tiers' part and a table of watches.
func FileBytes(poolBytes uintptr) (board, lobbyBytes uintptr) {
	board, lobbyBytes = AcrossBytes(poolBytes)
	more := tierBytes(poolBytes) + watchCount(poolBytes)*watchBytes
	return board + more, lobbyBytes + more
}

// AcrossBytes returns the sizes that Across needs. They are part of a pod's format.
func AcrossBytes(poolBytes uintptr) (board, lobbyBytes uintptr) {
	board = unsafe.Sizeof(Board{}) + poolBytes/mem.PageBytes*unsafe.Sizeof(Note{}) + poolBytes/puddle.ChunkBytes*4
	return mem.AlignUp(board, mem.PageBytes), mem.AlignUp(unsafe.Sizeof(lobby{}), mem.PageBytes)
}

// Shared is one process's mapping of the two files.
type Shared struct {
	*Board
	Notes []Note // by page
	// Stamps change, for each chunk, when its puddle gains room that no member claims.
	Stamps                     []mem.Shared32
	Tiers                      Tiers // not in a pod
	lobby                      *lobby
	writersWatch, readersWatch watchTable
	mapped                     [2][]byte
	across                     bool // so no futex reaches every waiter
}

// Map maps a pool's board and lobby.
func Map(boardFile, lobbyFile *os.File, poolBytes uintptr, readOnly bool) (*Shared, error) {
	const both = unix.PROT_READ | unix.PROT_WRITE
	prot := both
	if readOnly {
		prot = unix.PROT_READ
	}
	boardBytes, lobbyBytes := FileBytes(poolBytes)
	b, err := unix.Mmap(int(boardFile.Fd()), 0, int(boardBytes), prot, unix.MAP_SHARED)
	if err != nil {
		return nil, errs.Limit.Errorf("cannot map the pool's locks: %w", err)
	}
	l, err := unix.Mmap(int(lobbyFile.Fd()), 0, int(lobbyBytes), both, unix.MAP_SHARED)
	if err != nil {
		return nil, errors.Join(errs.Limit.Errorf("cannot map the pool's locks: %w", err), unix.Munmap(b))
	}
	_ = unix.Madvise(b, unix.MADV_DONTDUMP) // a core dump would fill the holes
	s := at(mem.Addr(&b[0]), mem.Addr(&l[0]), poolBytes)
	n := watchCount(poolBytes)
	s.writersWatch = watchTable{&s.watchReach, mem.Addr(&b[boardBytes-n*watchBytes]), n, watchBytes / 2}
	s.readersWatch = watchTable{&s.lobby.watchReach, mem.Addr(&l[lobbyBytes-n*watchBytes]), n, watchBytes / 2}
	boardEnd, lobbyEnd := AcrossBytes(poolBytes)
	s.Tiers = Tiers{tierSheetAt(mem.Addr(&b[boardEnd]), poolBytes), tierSheetAt(mem.Addr(&l[lobbyEnd]), poolBytes), s}
	s.mapped = [2][]byte{b, l}
	return s, nil
}

// Across is Map for a board and a lobby in memory that several kernels share,
// which the caller has mapped. The result needs no Close.
func Across(board, lobby, poolBytes uintptr) *Shared {
	s := at(board, lobby, poolBytes)
	s.across = true
	// Such memory is not sparse, and readers can write all of it.
	s.writersWatch = watchTable{&s.watchReach, mem.Addr(&s.buckets[0].spare), bucketCount / 2, unsafe.Sizeof(bucket{})}
	s.readersWatch = s.writersWatch
	return s
}

func at(boardAddr, lobbyAddr, poolBytes uintptr) *Shared {
	s := &Shared{Board: mem.At[Board](boardAddr), lobby: mem.At[lobby](lobbyAddr)}
	notes, pages := mem.Addr(s.Board)+unsafe.Sizeof(Board{}), poolBytes/mem.PageBytes
	s.Notes = unsafe.Slice(mem.At[Note](notes), pages)
	s.Stamps = unsafe.Slice(mem.At[mem.Shared32](notes+pages*unsafe.Sizeof(Note{})), poolBytes/puddle.ChunkBytes)
	return s
}

// Close unmaps both files.
func (s *Shared) Close() error {
	return errors.Join(unix.Munmap(s.mapped[0]), unix.Munmap(s.mapped[1]))
}

// Alive reports whether t is a member that the daemon has not yet dismissed.
func (s *Shared) Alive(t Token) bool { return t != 0 && Token(s.members[t.Seat()].token.Load()) == t }

// Committer returns the holder of the commit lock.
func (s *Shared) Committer() Token { return Token(s.committer.Load()) }

func (s *Shared) seated() []member { return s.members[:min(s.seats.Load(), MaxMembers)] }

func (s *Shared) presenceAt(seat int) *presence {
	if m := &s.members[seat]; m.readOnly.Load() == 0 {
		return &m.presence
	}
	return &s.lobby.readers[seat].presence
}

// OldestHold returns the Clock from which frees may not be reused.
func (s *Shared) OldestHold() uint64 {
	oldest := ^uint64(0)
	for i := range s.seated() {
		if since := s.presenceAt(i).hold.Load(); since != 0 {
			oldest = min(oldest, since)
		}
	}
	return oldest
}
