package daemon

import (
	"cmp"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/quota"
)

// The default quotas leave part of the window's 20 TiB to others.
const (
	DefaultProcessQuota = 12 << 40
	DefaultUserQuota    = 16 << 40
)

const (
	maxUserDescriptors = 65536
	maxUserMemory      = 256 << 20
	// freeFrameBytes is the size up to which a request counts with its socket.
	freeFrameBytes = 4 << 10

	linkDescriptors   = 2 // heap and ledger
	activeDescriptors = 9 // of an open pool, with a slow tier
	guardDescriptors  = 3
)

func (d *Daemon) setLimits() error {
	var files unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &files); err != nil {
		return err
	}
	descriptors := min(files.Cur/4*3, maxUserDescriptors)
	d.userLimits = quota.Limits{quota.Mapped: cmp.Or(d.cfg.UserQuota, DefaultUserQuota), quota.Descriptors: descriptors, quota.Memory: maxUserMemory}
	d.processLimits = quota.Limits{quota.Mapped: cmp.Or(d.cfg.ProcessQuota, DefaultProcessQuota), quota.Descriptors: descriptors / 4 * 3, quota.Memory: maxUserMemory / 2}
	return nil
}

func (d *Daemon) user(uid uint32) quota.Account {
	return quota.Account{Name: fmt.Sprint("user ", uid), UID: uid, Scope: quota.User, Limits: d.userLimits}
}

// process returns a peer's account. The kernel gives pid 0 for a process in
// another container, and then its own word tells it from its user's others.
func (d *Daemon) process(p control.Peer, word uint64) quota.Account {
	if p.PID == 0 {
		return quota.Account{Name: fmt.Sprintf("a process of user %d in another container", p.UID), Serial: word, UID: p.UID, Scope: quota.Process, Limits: d.processLimits}
	}
	return quota.Account{Name: fmt.Sprintf("process %d of user %d", p.PID, p.UID), UID: p.UID, Scope: quota.Process, Limits: d.processLimits}
}

// serverAccounts returns those of a server that a client's heap counts in. The
// clients of another user may take only half of what the server may have.
func (s *session) serverAccounts(client control.Peer) []quota.Account {
	if client.UID == s.peer.UID {
		return s.accounts
	}
	share := s.accounts[0]
	share.Scope, share.Name = quota.Share, fmt.Sprintf("on behalf of user %d, %s", client.UID, share.Name)
	share.Limits[quota.Mapped] = min(s.processLimits[quota.Mapped], s.userLimits[quota.Mapped]) / 2
	return append(slices.Clip(s.accounts), share)
}

// spend charges the session for some of the daemon's descriptors.
func (s *session) spend(descriptors uint64) (refund func(), err error) {
	return s.book.Hold(&quota.Item{Resource: quota.Descriptors, Amount: descriptors}, s.accounts...)
}

// refunds gives back several charges at once.
type refunds []func()

// add takes the results of a charge, and returns its error.
func (r *refunds) add(refund func(), err error) error {
	if err == nil {
		*r = append(*r, refund)
	}
	return err
}

func (r *refunds) settle() {
	for _, refund := range *r {
		refund()
	}
	*r = nil
}
