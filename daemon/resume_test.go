package daemon

import (
	"crypto/rand"
	"errors"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/quota"
	"example.com/rpcool/pm"
)

func TestAStaleTicketDoesNotKeepOutTheHeapsHolder(t *testing.T) {
	r := newRig(t)
	early := r.server("early", false)
	stale := r.connect(early)
	require.NoError(t, errors.Join(stale.Close(), early.Release(stale.server.ID)))
	r.await("the heap is freed", func() bool { return len(r.heaps) == 0 })
	holder := r.server("holder", true)
	require.Equal(t, stale.client.Heap.Range, holder.grant.Range)

	r.restart()
	_ = r.resumeClient(stale.client) // the daemon cannot know that it is stale
	holder = must(r.again(holder))
	require.Equal(t, inodeOf(holder.grant.File), inodeOf(r.connect(holder).client.Heap.File))
}

// Numbers start again with a daemon that finds no pin, and a clock can go back.
func TestLinksOfOneNumberAreKeptApart(t *testing.T) {
	r := newRig(t)
	old := r.connect(r.server("old", false))
	r.restart()
	s := r.server("new", false)
	c := r.connect(s)
	require.NoError(t, c.Close())
	r.await("the client has left", func() bool { return !r.links[c.client.ID].whole() })
	old.client.Ticket = r.reissue(old.client.Ticket, func(t *ticket) { t.Link = c.client.ID })
	require.ErrorIs(t, r.resumeClient(old.client), errs.Protocol)

	old.client.Ticket = r.reissue(old.client.Ticket, func(t *ticket) { t.Link++ })
	require.NoError(t, r.resumeClient(old.client))
	require.Greater(t, r.connect(s).client.ID, c.client.ID+1)
}

func TestATicketIsForLaterRuns(t *testing.T) {
	r := newRig(t)
	s := r.server("a", true)
	r.restart()
	s = must(r.again(s))
	c := r.connect(s) // to an earlier run's heap
	require.NoError(t, errors.Join(c.Close(), s.Release(c.server.ID)))
	r.await("the link is freed", func() bool { return len(r.links) == 0 })
	require.ErrorIs(t, r.resumeClient(c.client), errs.Protocol)
}

func TestOnlyItsServerGetsANameDuringTheGrace(t *testing.T) {
	r := newRig(t)
	s, other := r.server("a", false), r.server("b", false)
	r.restart()
	results := make(chan error)
	for _, grant := range []*control.Shared{{}, other.grant} {
		session, ctx := r.session(), r.bounded()
		go func() { results <- session.ResumeListen(ctx, s.spec, grant, nil) }()
	}
	time.Sleep(100 * time.Millisecond)
	_, err := r.again(s)
	require.NoError(t, errors.Join(err, s.Close(), other.Close()))
	require.ErrorIs(t, <-results, errs.NameTaken)
	require.ErrorIs(t, <-results, errs.NameTaken)
}

// It would be dismissed, and lose its locks, when the other closed.
func TestAMemberCannotResumeAsAnother(t *testing.T) {
	for _, inPod := range []int{0, 1} {
		r := newRigs(t, inPod)[0]
		victim, reader := r.opening("p", true), r.opening("p", true)
		r.restart()
		posing := *reader.Member
		posing.Token = victim.Token
		_ = r.session().ResumePool(r.bounded(), "p", &posing, nil) // as itself, at most
		require.NoError(t, r.session().ResumePool(r.bounded(), "p", victim.Member, nil))
	}
}

func TestAPoolInAPodOutlastsAStoppedMembersMapping(t *testing.T) {
	r := newRigs(t, 1)[0]
	o := r.opening("p", false)
	r.restart()
	require.NoError(t, o.Unpin()) // as after a refusal
	s, ctx := r.session(), r.bounded()
	removed := func() bool { return s.RemovePool(ctx, "p", true) == nil }
	require.Never(t, removed, 6*podLook, podLook)
	require.NoError(t, o.Pin.Close())
	require.Eventually(t, removed, patience, podLook)
}

func TestALinkThatOnlyItsServerHoldsCountsItsDescriptors(t *testing.T) {
	r := newRig(t)
	s := r.server("a", false)
	alone := r.use(quota.Descriptors)
	c := r.connect(s)
	require.NoError(t, c.Close())
	r.await("the client has left", func() bool { return !r.links[c.client.ID].whole() })
	r.await("the server's charge", func() bool { return r.use(quota.Descriptors) == alone+linkDescriptors })
	require.NoError(t, s.Release(c.server.ID))
	r.await("the refund", func() bool { return r.use(quota.Descriptors) == alone })
}

// The pool is adopted through one member, and the other then ends a segment before it is back.
func TestAFoldThatReachedNoDaemonIsAskedForAgain(t *testing.T) {
	r := newRig(t)
	path := r.cfg.Socket + "2"
	require.NoError(t, os.Symlink(r.cfg.Socket, path))
	pool := must(pm.Open(r.bounded(), "p", pm.Create(), pm.WithSocket(path), pm.WithDurability(pm.DiskSync)))
	defer func() { require.NoError(t, pool.Close()) }()
	root, first := must(pm.Root[[1 << 20]byte](pool, "main")), r.opening("p", true)
	require.NoError(t, os.Remove(path))
	r.restart()
	require.NoError(t, r.session().ResumePool(r.bounded(), "p", first.Member, nil))

	p := must((&session{Daemon: r.Daemon}).lockPool("p", nil))
	board := p.active.roster
	p.work.Unlock()
	segment := board.Unfolded.Load()
	for board.Tail.Load().Segment(segment) == segment {
		require.NoError(t, pool.Update(r.bounded(), func(tx *pm.Tx) error {
			_, err := rand.Read(pm.Edit(tx, root)[:])
			return err
		}))
	}
	require.NoError(t, os.Symlink(r.cfg.Socket, path))
	r.await("the fold", func() bool { return board.Unfolded.Load() > segment })
}

func TestADismissalThatWasCutShortInAPodIsFinished(t *testing.T) {
	r := newRigs(t, 1)[0]
	dead, live := r.opening("p", false), r.opening("p", false)
	require.NoError(t, dead.ClosePool(r.bounded()))
	enter := func(o opening) error {
		pool, _ := r.pod.find("p")
		return gate.New(r.pod.device.Desk(pool).Shared, gate.Token(o.Token)).Enter(r.bounded())
	}
	require.NoError(t, enter(dead)) // its seat is free, and its lock not yet
	r.restart()
	require.NoError(t, enter(live))
}

// Only a client is charged for it.
func TestAServerCannotMakeTheDaemonKeepAHeapsFile(t *testing.T) {
	r := newRig(t)
	s := r.server("a", false)
	l := r.connect(s).server
	r.restart()
	require.NoError(t, must(r.again(s)).ResumeDial(r.bounded(), l.Ticket, l.Heap.File, l.Ledger))
	r.mu.Lock()
	defer r.mu.Unlock()
	require.Nil(t, r.links[l.ID].heap.file)
}
