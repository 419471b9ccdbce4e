package daemon

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/pod"
	"example.com/rpcool/internal/quota"
)

const helloPatience = 10 * time.Second

// session is one program's socket. It listens on one channel, dials one, opens a pool or imports some.
type session struct {
	*Daemon
	wire    *control.Wire
	peer    control.Peer
	groups  []uint32
	ctx     context.Context // ends with the socket
	dialing sync.WaitGroup
	used    bool

	accounts []quota.Account // its process's, once it has said hello, and its user's
	charges  refunds         // until it ends
	frame    refunds         // for the request in hand

	channel   *channel
	link      *link
	member    *member
	podMember *podMember
	intake    *intake
}

func (d *Daemon) serve(conn *net.UnixConn) {
	s := &session{Daemon: d, wire: control.NewWire(conn)}
	var cancel context.CancelFunc
	s.ctx, cancel = context.WithCancel(d.ctx)
	context.AfterFunc(s.ctx, func() { _ = s.wire.Close() })

	if err := s.run(conn); errs.KindOf(err) != errs.None {
		d.log.Info("session refused", "pid", s.peer.PID, "error", err)
		_ = s.wire.Send((&control.Message{Op: control.OpAnswer}).Fail(err)) // it may have gone
	}
	if s.used {
		// A session that the daemon ends may still map its heaps. Only its own
		// closing of the socket says otherwise.
		s.unlisten()
		_ = conn.CloseWrite()
		_, _ = io.Copy(io.Discard, conn)
	}
	cancel()
	s.leavePool()
	s.dropImport()
	s.dialing.Wait()
	s.unlisten()
	if s.channel != nil {
		_ = control.CloseFiles(s.channel.tally) // it was only read
	}
	s.charges.settle()
	s.frame.settle()
	d.mu.Lock()
	defer d.mu.Unlock()
	if s.link != nil {
		d.endLeft(s.link, pod.Client)
	}
	if ch := s.channel; ch != nil {
		for _, l := range ch.links {
			d.serverLeft(l, errs.PeerGone.Errorf("the server ended while it was being dialled; dial again"))
		}
		ch.described.settle()
		d.drop(ch.shared)
	}
}

func (s *session) run(conn *net.UnixConn) (err error) {
	if s.peer, err = s.wire.Peer(); err != nil {
		return err
	}
	if s.groups, err = s.wire.Groups(); err != nil {
		return err
	}
	s.accounts = []quota.Account{s.user(s.peer.UID)}
	if s.peer.PID != 0 { // so that sockets that say nothing count too
		s.accounts = []quota.Account{s.process(s.peer, 0), s.accounts[0]}
	}
	if err := s.charges.add(s.spend(1)); err != nil {
		return err
	}
	for first := true; ; first = false {
		var deadline time.Time
		if first {
			deadline = time.Now().Add(helloPatience)
		}
		if err := conn.SetReadDeadline(deadline); err != nil {
			return err
		}
		m, files, err := s.wire.Receive(control.MaxRequestBytes, s.admitFrame)
		if err != nil {
			return err
		}
		if first == (m.Op == control.OpHello) {
			err = s.handle(m, &files)
		} else {
			err = errs.Protocol.Errorf("a session has one hello, at its start")
		}
		_ = control.CloseFiles(files...) // they were only read
		if s.frame.settle(); err != nil {
			return err
		}
	}
}

func (s *session) admitFrame(size uint32) error {
	if size <= freeFrameBytes {
		return nil
	}
	const growth = 16 // a method of one byte decodes to more
	return s.frame.add(s.book.Hold(&quota.Item{Resource: quota.Memory, Amount: growth * uint64(size)}, s.accounts...))
}

func (s *session) hello(m *control.Message) error {
	if s.peer.PID == 0 {
		s.accounts = []quota.Account{s.process(s.peer, m.Process), s.accounts[0]}
		s.charges.settle()
		if err := s.charges.add(s.spend(1)); err != nil {
			return err
		}
	}
	pin, err := s.pinRun(s.host.Run())
	if err != nil {
		return s.conclude(m, err)
	}
	defer func() { _ = pin.Close() }()
	return s.answer(m, &control.Message{}, pin)
}

func (s *session) answer(to *control.Message, m *control.Message, files ...*os.File) error {
	m.Op, m.Seq = control.OpAnswer, to.Seq
	if m.Error != "" && s.Daemon.ctx.Err() != nil { // the stop may be why, and the next daemon may do better
		m.Fail(errs.NoDaemon.Errorf("the daemon is stopping (%s); try again once it is back", m.Error))
	}
	err := s.wire.Send(m, files...)
	if len(files) > 0 && errors.Is(err, errs.Limit) {
		return s.conclude(to, err)
	}
	return err
}

// conclude answers a request that returns nothing but its error.
func (s *session) conclude(to *control.Message, err error) error {
	if (errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)) && errs.KindOf(err) != errs.Limit { // the kind for which programs try again
		err = errs.Limit.Errorf("the daemon is out of descriptors: %v; raise its limit on open files (ulimit -n)", err)
	}
	return s.answer(to, new(control.Message).Fail(err))
}

// take moves the first n of files to the result, which has nil for those that are missing.
func take(files *[]*os.File, n int) []*os.File {
	taken := make([]*os.File, n)
	*files = (*files)[copy(taken, *files):]
	return taken
}

// handle returns an error only to end the session. The caller closes what is left in files.
func (s *session) handle(m *control.Message, files *[]*os.File) error {
	if m.Op != control.OpHello && m.Seq != 0 && m.Err() != nil { // its descriptors were lost
		return s.conclude(m, m.Err())
	}
	switch m.Op {
	case control.OpHello:
		return s.hello(m)
	case control.OpStatus:
		return s.report(m, s.statusMessage)
	case control.OpMetrics:
		return s.report(m, s.packedMetrics)
	case control.OpHosts, control.OpEvictHost, control.OpRemoveHost:
		return s.handleHosts(m)
	case control.OpListen, control.OpDial:
		if s.used {
			return s.conclude(m, errs.Protocol.Errorf("a session listens or dials once"))
		}
		file := take(files, 1)[0]
		if s.used = true; m.Op == control.OpListen {
			defer func() { _ = control.CloseFiles(file) }()
			s.charges, s.frame = append(s.charges, s.frame...), nil // the channel keeps its spec
			return s.listen(m, file)
		}
		// This goroutine goes on reading, to see the client give up.
		s.dialing.Go(func() {
			defer func() { _ = control.CloseFiles(file) }()
			if err := s.dial(m, file); err != nil {
				_ = s.conclude(m, err) // it may have gone
			}
		})
		return nil
	case control.OpResumeLink:
		if err := s.resumeLink(m.Grant.Ticket, *files); m.Seq != 0 { // a server does not wait
			return s.conclude(m, err)
		}
		return nil
	case control.OpImport, control.OpImportData, control.OpCommitImport:
		return s.handleImport(m)
	case control.OpPage:
		s.page(m, take(files, 2))
		return nil
	case control.OpConfine:
		return s.confine(m, take(files, 2))
	case control.OpGuard:
		return s.guardHeap(m)
	case control.OpUnlisten:
		s.unlisten()
		return s.answer(m, &control.Message{})
	case control.OpTally:
		if s.channel != nil {
			s.keepTally(files)
			return s.conclude(m, nil)
		}
	case control.OpReady, control.OpRelease, control.OpDescribe:
		if s.channel != nil {
			s.note(m)
			return nil
		}
	}
	return s.handlePool(m, *files)
}

// note takes in what a server reports.
func (s *session) note(m *control.Message) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch l := s.channel.links[m.Grant.ID]; {
	case m.Op == control.OpDescribe:
		s.channel.described.settle()
		s.channel.methods, s.channel.described, s.frame = m.Methods, s.frame, nil
	case l == nil:
	case m.Op == control.OpRelease:
		s.serverLeft(l, errs.PeerGone.Errorf("the server closed the connection at once; dial again"))
	case m.Err() != nil:
		s.serverLeft(l, m.Err())
	default:
		l.settle(nil)
	}
}
