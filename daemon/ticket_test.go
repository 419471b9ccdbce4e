package daemon

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
)

func TestTicketGuards(t *testing.T) {
	r := newRig(t)
	c := r.connect(r.server("a", false))
	r.restart()
	good := c.client.Ticket
	altered := slices.Clone(good)
	altered[0] ^= 1
	for name, signed := range map[string][]byte{
		"none": nil, "cut short": good[:len(good)-1], "altered": altered,
		"another daemon's": (&Daemon{key: []byte("other"), host: r.host}).sign(ticket{Link: 1}),
		"another user's":   r.reissue(good, func(t *ticket) { t.Client.UID++ }),
	} {
		require.ErrorIs(t, r.session().ResumeDial(r.bounded(), signed, nil, nil), errs.Denied, name)
	}
	require.NoError(t, r.resumeClient(c.client))
}

func TestLinkGuards(t *testing.T) {
	r := newRig(t)
	s, other := r.server("a", true), r.server("b", false)
	c, second := r.connect(s), r.connect(s)
	r.restart()
	show := func(s *control.Session, signed []byte) error { return s.ResumeDial(r.bounded(), signed, nil, nil) }
	back := must(r.again(s))
	require.ErrorIs(t, show(back.Session, s.grant.Ticket), errs.Protocol, "a channel's ticket")
	require.ErrorIs(t, show(r.session(), c.server.Ticket), errs.Protocol, "no server")
	require.ErrorIs(t, show(must(r.again(other)).Session, c.server.Ticket), errs.Protocol, "another channel's server")
	require.ErrorIs(t, show(back.Session, r.reissue(c.server.Ticket, func(t *ticket) { t.Server.UID++ })), errs.Denied)
	require.NoError(t, show(back.Session, c.server.Ticket))

	client := r.session()
	require.NoError(t, show(client, c.client.Ticket))
	require.ErrorIs(t, show(r.session(), c.client.Ticket), errs.Protocol, "shown twice")
	require.ErrorIs(t, show(client, second.client.Ticket), errs.Protocol, "a second link in one session")
}

func TestOnlyTheGrantedFilesAreTaken(t *testing.T) {
	r := newRig(t)
	s := r.server("a", false)
	c, other := r.connect(s), r.connect(s)
	r.restart()
	require.NoError(t, r.session().ResumeDial(r.bounded(), c.client.Ticket, other.client.Heap.File, other.client.Ledger))
	r.mu.Lock()
	defer r.mu.Unlock()
	require.Nil(t, r.links[c.client.ID].heap.file)
	require.Nil(t, r.links[c.client.ID].view)
}

func TestAHeapIsNotTakenBackOnceItsAddressesAreFree(t *testing.T) {
	r := newRig(t)
	s := r.server("a", false)
	c := r.connect(s)
	r.restart()
	require.NoError(t, errors.Join(c.Close(), s.Close()))
	require.Eventually(t, r.forgetRuns, patience, time.Millisecond)
	require.ErrorIs(t, r.resumeClient(c.client), errs.Denied)
}

func TestSharedHeapGuards(t *testing.T) {
	r := newRig(t)
	s, other, plain := r.server("a", true), r.server("b", true), r.server("c", false)
	c := r.connect(s)
	r.restart()
	require.NoError(t, errors.Join(s.Close(), other.Close(), plain.Close())) // so none is waited for; c keeps the run
	plain.spec.Shared = true
	for name, wrong := range map[string]*server{
		"another channel's": {spec: s.spec, grant: other.grant},
		"another file":      {spec: s.spec, grant: &control.Shared{Heap: other.grant.Heap, Ticket: s.grant.Ticket}},
		"a link's ticket":   {spec: s.spec, grant: &control.Shared{Heap: s.grant.Heap, Ticket: c.client.Ticket}},
		"it had no heap":    plain,
	} {
		_, err := r.again(wrong)
		require.ErrorIs(t, err, errs.Protocol, name)
	}
	must(r.again(s))
}

func TestMemberGuards(t *testing.T) {
	for _, inPod := range []int{0, 1} {
		r := newRigs(t, inPod)[0]
		o, gone, other := r.opening("p", false), r.opening("p", true), r.opening("q", false)
		require.Equal(t, o.Token, other.Token)
		require.NoError(t, gone.ClosePool(r.bounded()))
		r.restart()
		show := func(m control.Member) error { return r.session().ResumePool(r.bounded(), "p", &m, nil) }
		require.ErrorIs(t, show(*other.Member), errs.Denied, "another pool's member")
		wrong := *o.Member
		wrong.Ticket = r.reissue(o.Ticket, func(t *ticket) { t.Client.UID++ })
		require.ErrorIs(t, show(wrong), errs.Denied, "another user's ticket")
		if wrong = *other.Member; inPod == 0 {
			wrong.Ticket = o.Ticket
			require.ErrorIs(t, show(wrong), errs.Denied, "another pool's files")
		}
		require.ErrorIs(t, show(*gone.Member), errs.Denied, "one that has left")
		require.NoError(t, show(*o.Member))
		require.ErrorIs(t, show(*o.Member), errs.Denied, "shown twice")
	}
}

func TestAMemberIsNotTakenBackAfterARecovery(t *testing.T) {
	r := newRig(t)
	o := r.opening("p", false)
	require.NoError(t, o.Unpin())
	r.restart()
	r.opening("p", false)
	require.ErrorContains(t, r.session().ResumePool(r.bounded(), "p", o.Member, nil), "recovered since")
}

func TestPodLinkGuards(t *testing.T) {
	rigs := newRigs(t, 2)
	r, s := rigs[0], rigs[1].server("a", false)
	c, left := r.connect(s), r.connect(s)
	require.NoError(t, left.Close())
	r.await("the client has left", func() bool { return len(r.links) == 1 })
	r.restart()
	require.ErrorIs(t, r.resumeClient(left.client), errs.Denied, "an end that has left")
	reused := r.reissue(c.client.Ticket, func(t *ticket) { t.Far.Serial++ })
	require.ErrorIs(t, r.session().ResumeDial(r.bounded(), reused, nil, nil), errs.Denied, "an entry that is another link's")
	require.NoError(t, r.resumeClient(c.client))

	r.cfg.Pod = Pod{}
	r.restart()
	require.ErrorIs(t, r.resumeClient(c.client), errs.Denied, "no pod")
}
