package gate

import (
	"math"
	"slices"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/plog"
)

// Roster is the daemon's side. Once it has begun, it believes nothing on the board
// about who is a member. It is for one goroutine at a time.
type Roster struct {
	*Shared
	taken  []bool
	serial uint64
}

// NewRoster starts a new board.
func NewRoster(s *Shared) *Roster {
	s.Clock.Store(1)
	return &Roster{Shared: s}
}

// Member is what the board says of one.
type Member struct {
	Token     Token
	PID, Host int
	ReadOnly  bool
}

// MoverHost is, outside a pod, the host of the seat that moves data between tiers.
const MoverHost = 1

// NoHost is the host of a member that is dead, but could not be rolled back.
const NoHost = math.MaxInt32

// Members returns those that the board has.
func (s *Shared) Members() (members []Member) {
	for seat := range s.members[:min(s.seats.Load(), MaxMembers-1)+1] { // Admit may have been cut short
		m := &s.members[seat]
		if t := Token(m.token.Load()); t != 0 && t.Seat() == seat {
			members = append(members, Member{t, int(m.pid.Load()), int(m.host.Load()), m.readOnly.Load() != 0})
		}
	}
	return members
}

// ResumeRoster takes over a board from another daemon, which may have died at
// any point, and returns its members too.
func ResumeRoster(s *Shared) (*Roster, []Member) {
	r, members := &Roster{Shared: s, serial: s.admitted.Load(), taken: make([]bool, MaxMembers)}, s.Members()
	s.Mended() // a Dismiss may have been cut short before it counted its rescue
	for _, lock := range []*mem.Shared64{&s.committer, &s.owner} {
		if t := lock.Load(); !s.Alive(Token(t)) {
			lock.CompareAndSwap(t, 0)
		}
	}
	for _, m := range members {
		r.taken[m.Token.Seat()] = true
	}
	for seat := range min(s.seats.Load(), MaxMembers-1) + 1 {
		if !r.taken[seat] {
			r.vacate(int(seat))
		}
	}
	r.trim()
	return r, members
}

// Quarantine stops the pool, because a dead member cannot be rolled back. Its locks stay.
func (r *Roster) Quarantine(t Token) {
	r.Failed.Store(Quarantined)
	r.members[t.Seat()].host.Store(NoHost)
	r.Wake()
}

// Admit seats a member.
func (r *Roster) Admit(pid, host int, readOnly bool) (Token, error) {
	seat := slices.Index(r.taken, false)
	if seat < 0 {
		if seat = len(r.taken); seat == MaxMembers {
			return 0, errs.Limit.Errorf("the pool is open %d times; close some", MaxMembers)
		}
		r.taken = append(r.taken, false)
	}
	r.taken[seat] = true
	r.serial++
	r.admitted.Store(r.serial)
	token, m := Token(r.serial*MaxMembers+uint64(seat)), &r.members[seat]
	r.lobby.readers[seat].presence = presence{}
	m.host.Store(uint32(host))
	if m.pid.Store(uint32(pid)); readOnly {
		m.readOnly.Store(1)
	}
	m.token.Store(uint64(token))
	r.seats.Store(uint32(len(r.taken)))
	return token, nil
}

func (r *Roster) vacate(seat int) {
	m := &r.members[seat]
	m.writers.Store(0)
	m.views.Store(0)
	m.hold.Store(0)
	m.readOnly.Store(0)
}

func (r *Roster) trim() {
	for len(r.taken) > 0 && !r.taken[len(r.taken)-1] {
		r.taken = r.taken[:len(r.taken)-1]
	}
	r.seats.Store(uint32(len(r.taken)))
}

// Dismiss frees all that a member held. Its transactions must be resolved.
func (r *Roster) Dismiss(t Token) {
	m := &r.members[t.Seat()]
	m.token.Store(0) // frees its mutexes and its runs
	if m.readOnly.Load() == 0 {
		r.Departures.Add(1)
	}
	if Token(r.owner.Load()) == t || m.writers.Load() != 0 {
		r.rescues.Add(1)
	}
	r.vacate(t.Seat())
	r.committer.CompareAndSwap(uint64(t), 0)
	r.owner.CompareAndSwap(uint64(t), 0)
	r.taken[t.Seat()] = false
	r.trim()
	r.lobby.hungry.Store(0)
	r.lobby.events.Or(1) // the member may have died between clearing it and waking
	r.Wake()
}

// StartLog puts the redo log's end at the start of a segment.
func (s *Shared) StartLog(segment uint64) {
	s.Unfolded.Store(segment)
	for _, p := range []*Position{&s.Tail, &s.Visible, &s.Durable} {
		p.Store(plog.At(segment, 0))
	}
}
