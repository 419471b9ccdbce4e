package daemon

import (
	"context"
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/cluster"
	"example.com/rpcool/internal/confine"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/ledger"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/pod"
	"example.com/rpcool/internal/queue"
	"example.com/rpcool/internal/window"
)

// dialDescriptors is how many more the daemon has open during a dial.
const dialDescriptors = 9

func (s *session) dial(m *control.Message, maps *os.File) error {
	ch, err := s.admit(s.ctx, m.Spec.Name, s.peer, s.groups)
	if errors.Is(err, errs.UnknownChannel) {
		return s.dialElsewhere(m, err)
	} else if err != nil {
		return err
	}
	if m.Way == control.ByWire {
		return errs.Unsupported.Errorf("%q is served on this host, and so through shared memory", m.Spec.Name)
	}
	guard, err := s.guardFor(ch, m.Token)
	if err != nil {
		return err
	}
	refund, err := s.spend(dialDescriptors)
	if err != nil {
		return err
	}
	defer refund()

	// Each end's files. The link keeps the heap and the server's ledger.
	server, client := &control.Link{Maps: maps}, new(control.Link)
	defer func() {
		_ = control.CloseFiles(server.Queue, server.In, server.Out, server.Pin, client.In, client.Out, client.Ledger, client.Pin)
	}()
	if err := makeFiles(server, client, ch.spec.Depth); err != nil {
		return errs.Limit.Errorf("the daemon cannot make a connection: %w; raise its limit on open files", errors.Join(err, control.CloseFiles(server.Ledger)))
	}
	l, err := s.newLink(ch, guard, server.Ledger)
	if err != nil {
		return errors.Join(err, server.Ledger.Close())
	}
	server.Heap.File, client.Heap.File = l.heap.file, l.heap.file
	server.Grant, client.Grant = s.grant(l, pod.Server), s.grant(l, pod.Client)
	server.Groups = s.groups
	if err := s.offer(s.ctx, l, server); err != nil {
		return err
	}
	if client.Pinned = l.heap.run != s.host.Run(); client.Pinned { // the session's pin is this run's
		if client.Pin, err = s.pinRun(l.heap.run); err != nil {
			return err
		}
	}
	return s.answer(m, &control.Message{Grant: client.Grant}, client.Files()...)
}

func makeFiles(server, client *control.Link, depth int) (err error) {
	if server.Queue, err = window.NewFile("rpcool-queue", queue.FileBytes(depth)); err != nil {
		return err
	}
	client.Queue = server.Queue
	if err = errors.Join(newPipe(&server.In, &client.Out), newPipe(&client.In, &server.Out)); err != nil {
		return err
	}
	if server.Ledger, err = newLedger(); err == nil {
		client.Ledger, err = reopen(server.Ledger, os.O_RDONLY)
	}
	return err
}

func newLedger() (*os.File, error) { return window.NewSealableFile("rpcool-ledger", ledger.FileBytes) }

func newPipe(in, out **os.File) error {
	var fds [2]int
	if err := unix.Pipe2(fds[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		return err
	}
	// A user has only fs.pipe-user-pages-soft for all its pipes, which take 16 pages each unless told.
	// With a single page a pipe would be full after each ring, and reading it would wake the ringer.
	_, _ = unix.FcntlInt(uintptr(fds[0]), unix.F_SETPIPE_SZ, 2*mem.PageBytes)
	*in, *out = os.NewFile(uintptr(fds[0]), "bell"), os.NewFile(uintptr(fds[1]), "bell")
	return nil
}

// grant describes a new link to one of its ends.
func (d *Daemon) grant(l *link, e pod.End) control.Grant {
	g, spec := l.heap.grant(), &l.channel.spec
	g.ID, g.Lane, g.Depth, g.Peer, g.Pool = l.id, l.lane, spec.Depth, l.ends[1-e].peer, spec.Pool
	g.PoolInPod = spec.PoolInPod
	g.Confined, g.Ticket = l.guard != nil, d.ticket(l, e)
	return g
}

// offer returns once the server has mapped a new link.
func (d *Daemon) offer(ctx context.Context, l *link, server *control.Link) error {
	ch := l.channel
	if err := ch.server.wire.Send(&control.Message{Op: control.OpAccept, Grant: server.Grant}, server.Files()...); err != nil {
		d.mu.Lock()
		if ch.links[l.id] != nil {
			d.serverLeft(l, errs.PeerGone.Errorf("cannot reach the server (%v); dial again", err))
		}
		d.mu.Unlock()
	}
	select {
	case err := <-l.ready:
		return err
	case <-ctx.Done(): // it is not the client's
		return errs.PeerGone.Errorf("no answer from the server of %q, on host %q; it may be stopped", ch.spec.Name, d.cfg.HostName)
	}
}

func unknown(name string) error {
	return errs.UnknownChannel.Errorf("nothing listens on %q; start its server, or see `rpcool status`", name)
}

// admit returns the channel called name, if this host serves it and its rules allow the client.
func (d *Daemon) admit(ctx context.Context, name string, client control.Peer, groups []uint32) (ch *channel, _ error) {
	if err := cluster.CheckName(name); err != nil {
		return nil, err
	}
	served := func() bool {
		d.mu.Lock()
		defer d.mu.Unlock()
		ch = d.channels[name]
		return ch != nil && ch.open && d.host.Serves(name)
	}
	if !d.awaitServers(ctx, served) {
		return nil, unknown(name)
	}
	return ch, ch.mayDial(client, groups)
}

// dialElsewhere follows a dial for a name that this host does not serve.
func (s *session) dialElsewhere(m *control.Message, unserved error) error {
	ctx, cancel := context.WithTimeout(s.ctx, etcdPatience)
	defer cancel()
	host, err := s.host.Locate(ctx, m.Spec.Name)
	if err != nil || host.ID == s.id {
		return unserved
	}
	wired := host.Address != "" && m.Way != control.ByMemory
	if s.pod != nil && host.Pod == s.cfg.Pod.Name && m.Way != control.ByWire {
		// Its daemon refuses before it has made anything.
		if err := s.dialFar(m, host); !wired || !errors.Is(err, errs.Unsupported) && !errors.Is(err, errs.Denied) {
			return err
		}
	}
	if wired {
		return s.dialRemote(m, host)
	} else if host.Address == "" {
		return errs.Unsupported.Errorf("%q is served on host %q, which shares no memory with this one, or takes no calls from the network; see its daemon's --listen", m.Spec.Name, host.Label)
	}
	return errs.Unsupported.Errorf("%q is served on host %q, which shares no memory with this one", m.Spec.Name, host.Label)
}

// newLink registers the session's link, with its heap.
func (s *session) newLink(ch *channel, guard *confine.Guard, seals *os.File) (_ *link, err error) {
	l := &link{heap: ch.shared, guard: guard, ledger: seals}
	if !ch.spec.Shared {
		l.heap = ch.newHeap()
	}
	client, server := &l.ends[pod.Client], &l.ends[pod.Server]
	client.peer, server.peer, client.here = s.peer, ch.server.peer, true
	defer func() {
		if err != nil {
			client.charges.settle()
			server.charges.settle()
		}
	}()
	if err = client.charges.add(s.spend(linkDescriptors)); err == nil {
		err = client.charges.add(s.book.Hold(&l.heap.item, s.accounts...))
	}
	if err == nil && !ch.spec.Shared {
		if err = server.charges.add(s.book.Hold(&l.heap.item, ch.server.serverAccounts(s.peer)...)); err == nil {
			err = s.place(s.ctx, l.heap, guard != nil)
		}
	}
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !ch.spec.Shared {
		defer s.drop(l.heap) // the link takes a hold of its own
	}
	if l.view, err = ledger.Map(seals, true); err != nil {
		return nil, err
	}
	if err = s.attach(l, ch); err != nil {
		return nil, errors.Join(err, l.view.Close())
	}
	s.link = l
	return l, nil
}
