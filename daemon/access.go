package daemon

import (
	"os"
	"slices"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/store"
)

// Permission bits, as the others' are.
const (
	mayRead  = 4
	mayWrite = 2
)

func checkPerm(perm uint32) error {
	if perm&^0o666 != 0 {
		return errs.Limit.Errorf("the mode %#o; a pool has only read and write bits, as in 0640", perm)
	}
	return nil
}

// privileged reports whether the peer could reach the daemon's files anyway.
func (s *session) privileged() bool { return s.peer.UID == 0 || s.peer.UID == uint32(os.Geteuid()) }

// sees reports whether the peer may know what a user holds.
func (s *session) sees(uid uint32) bool { return s.peer.UID == uid || s.privileged() }

// inGroup reports whether p, with those supplementary groups, is in one of gids.
func inGroup(p control.Peer, groups []uint32, gids ...uint32) bool {
	return slices.ContainsFunc(gids, func(gid uint32) bool { return gid == p.GID || slices.Contains(groups, gid) })
}

func (ch *channel) mayDial(client control.Peer, groups []uint32) error {
	a, owner := ch.spec.Access, ch.server.peer.UID
	if a.Everyone || client.UID == owner || slices.Contains(a.Users, client.UID) || inGroup(client, groups, a.Groups...) {
		return nil
	}
	return errs.Denied.Errorf("%q belongs to user %d and admits only %v, and you are user %d of group %d; have its server listen with AllowUsers or AllowGroups",
		ch.spec.Name, owner, a, client.UID, client.GID)
}

// mayLeave returns why no client on another host can have what the channel promises, or the reason given.
func (ch *channel) mayLeave(why string) error {
	switch {
	case ch.spec.Shared:
		why = "has a shared heap"
	case ch.spec.Confined:
		why = "takes only confined clients"
	case why == "":
		return nil
	}
	return errs.Unsupported.Errorf("%q %s, and so can be dialled only on host %q", ch.spec.Name, why, ch.server.cfg.HostName)
}

// mayOpen applies a pool's mode as a file's is applied, but that a privileged
// user counts as the owner.
func (s *session) mayOpen(m *store.Manifest, readOnly bool) error {
	bits, class := m.Perm, "others"
	switch {
	case s.peer.UID == m.UID || s.privileged():
		bits, class = bits>>6, "its owner"
	case inGroup(s.peer, s.groups, m.GID):
		bits, class = bits>>3, "its group"
	}
	need, verb := uint32(mayRead|mayWrite), "write"
	if readOnly {
		need, verb = mayRead, "read"
	}
	if bits&need != need {
		return errs.Denied.Errorf("the pool %q (user %d, group %d, mode %04o) does not let %s %s, and you are user %d; see `rpcool pool chmod`",
			m.Name, m.UID, m.GID, m.Perm, class, verb, s.peer.UID)
	}
	return nil
}

func (s *session) mayAdminister(m *store.Manifest) error {
	if s.peer.UID != m.UID && !s.privileged() {
		return errs.Denied.Errorf("the pool %q belongs to user %d, and you are user %d", m.Name, m.UID, s.peer.UID)
	}
	return nil
}

func (s *session) maySee(m *store.Manifest) error {
	if s.mayAdminister(m) == nil {
		return nil
	}
	return s.mayOpen(m, true)
}
