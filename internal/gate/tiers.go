package gate

import (
	"math"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
)

// Tiers is how the daemon tells members where a pool's chunks are, and asks which they use.
//
//	daemon: Place, or set a Probe --> Announce --> wait until there is no Laggard
//	member: AwaitRound --> map each chunk as placed, and probe --> Acknowledge
type Tiers struct {
	board, lobby tierSheet
	shared       *Shared
}

// Probe asks members which of some chunks they touch within a time.
type Probe struct{ First, Chunks, Micros uint32 }

type tierHeader struct {
	round                 mem.Shared32 // daemon: a futex; 0 unless the pool is tiered
	first, chunks, micros mem.Shared32 // daemon: the round's Probe
	_                     [mem.LineBytes - 16]byte
	// The low half of a seat's token, and then the last round that it followed. A
	// writer's is on the board, or a reader could have the daemon believe it.
	acknowledged [MaxMembers]mem.Shared64
}

// tierSheet has a word for each chunk. On the board it is 1 if that is slow. In the
// lobby it is the last round in which a member touched it.
type tierSheet struct {
	*tierHeader
	words []mem.Shared32
}

func tierBytes(poolBytes uintptr) uintptr {
	return mem.AlignUp(unsafe.Sizeof(tierHeader{})+poolBytes/puddle.ChunkBytes*4, mem.PageBytes)
}

func tierSheetAt(addr, poolBytes uintptr) tierSheet {
	return tierSheet{mem.At[tierHeader](addr), unsafe.Slice(mem.At[mem.Shared32](addr+unsafe.Sizeof(tierHeader{})), poolBytes/puddle.ChunkBytes)}
}

// Round returns the latest, or 0 if the pool is not tiered.
func (t *Tiers) Round() uint32 { return t.board.round.Load() }

// Slow reports where a chunk is.
func (t *Tiers) Slow(chunk uintptr) bool { return t.board.words[chunk].Load() != 0 }

// Place says where a chunk is, from the next round on.
func (t *Tiers) Place(chunk uintptr, slow bool) {
	if slow {
		t.board.words[chunk].Store(1)
	} else {
		t.board.words[chunk].Store(0)
	}
}

// Announce starts a round, and returns it.
func (t *Tiers) Announce(p Probe) uint32 {
	t.board.first.Store(p.First)
	t.board.chunks.Store(p.Chunks)
	t.board.micros.Store(p.Micros)
	round := max(t.Round()+1, 1)
	t.board.round.Store(round)
	t.Rouse()
	return round
}

// Probe returns the latest round's.
func (t *Tiers) Probe() Probe {
	return Probe{t.board.first.Load(), t.board.chunks.Load(), t.board.micros.Load()}
}

// Rouse ends every AwaitRound.
func (t *Tiers) Rouse() {
	_, _, _ = unix.Syscall(unix.SYS_FUTEX, mem.Addr(&t.board.round), futexWake, math.MaxInt32)
}

// AwaitRound waits until the round is no longer seen, or less long.
func (t *Tiers) AwaitRound(seen uint32) {
	_, _, _ = unix.Syscall6(unix.SYS_FUTEX, mem.Addr(&t.board.round), futexWait, uintptr(seen), 0, 0, 0)
}

func (t *Tiers) acknowledged(seat int) *mem.Shared64 {
	if t.shared.members[seat].readOnly.Load() == 0 {
		return &t.board.acknowledged[seat]
	}
	return &t.lobby.acknowledged[seat]
}

// Acknowledge says that a member has followed a round. It acknowledges 0 before it
// first reads the places; until then it maps nothing, and is not waited for.
func (t *Tiers) Acknowledge(member Token, round uint32) {
	t.acknowledged(member.Seat()).Store(uint64(member)<<32 | uint64(round))
}

// Withdraw says that a member maps nothing any more.
func (t *Tiers) Withdraw(member Token) { t.acknowledged(member.Seat()).Store(0) }

// Laggard returns a member that has yet to follow a round, if there is one.
func (t *Tiers) Laggard(round uint32) (Member, bool) {
	for _, m := range t.shared.Members() {
		if said := t.acknowledged(m.Token.Seat()).Load(); uint32(said>>32) == uint32(m.Token) && uint32(said) != round {
			return m, true
		}
	}
	return Member{}, false
}

// Touch says that a member used a chunk during a round's probe.
func (t *Tiers) Touch(chunk uintptr, round uint32) { t.lobby.words[chunk].Store(round) }

// Touched reports whether any did.
func (t *Tiers) Touched(chunk uintptr, round uint32) bool {
	return t.lobby.words[chunk].Load() == round
}

// Views counts those that the present members, but for one, have begun. It wraps around, and falls when one leaves.
func (s *Shared) Views(except Token) (n uint32) {
	for _, m := range s.Members() {
		if m.Token != except {
			n += uint32(s.presenceAt(m.Token.Seat()).views.Load() >> 32)
		}
	}
	return n
}

// InView reports whether the member counts as being in one.
func (g *Gate) InView() bool { return uint32(g.presence.views.Load()) != 0 }
