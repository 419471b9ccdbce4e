package control

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"example.com/rpcool/internal/errs"
)

// Backlog is how many dials may wait for one server to map them.
const Backlog = 128

var process = rand.Uint64()

// Session is a program's end of the protocol. It is safe for many goroutines.
type Session struct {
	wire    *Wire
	socket  string
	pin     *os.File      // while it is open, no later daemon reuses this one's addresses
	accepts chan received // closed when the socket ends
	ended   chan struct{}
	failure error // set before ended is closed

	mu      sync.Mutex
	seq     uint64
	waiting map[uint64]chan received
}

type received struct {
	*Message
	files []*os.File
}

// Open starts a session with the daemon at socket.
func Open(ctx context.Context, socket string) (*Session, error) {
	conn, err := connect(ctx, socket)
	if err != nil {
		return nil, err
	}
	s := &Session{
		wire: NewWire(conn), socket: socket, waiting: map[uint64]chan received{},
		accepts: make(chan received, Backlog), ended: make(chan struct{}),
	}
	go s.receive()
	daemon, err := s.wire.Peer()
	if err == nil && socket == FallbackSocket() && daemon.UID != uint32(os.Geteuid()) {
		err = errs.Denied.Errorf("user %d listens on %s, which is yours; set RPCOOL_SOCKET to another path", daemon.UID, socket)
	}
	if err == nil {
		var r received
		if r, err = s.request(ctx, &Message{Op: OpHello, Process: process}, 1); err == nil {
			s.pin = r.files[0]
			return s, nil
		}
	}
	_ = s.Close()
	return nil, err
}

func connect(ctx context.Context, socket string) (*net.UnixConn, error) {
	if err := CheckSocketPath(socket); err != nil {
		return nil, err
	}
	for {
		conn, err := new(net.Dialer).DialUnix(ctx, "unix", nil, &net.UnixAddr{Name: socket, Net: "unix"})
		switch {
		case err == nil:
			return conn, nil
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case errors.Is(err, syscall.EAGAIN): // its backlog is full
			time.Sleep(time.Millisecond)
		case errors.Is(err, os.ErrPermission):
			return nil, errs.Denied.Errorf("%w; run as the daemon's user, or put its socket where you can reach it", err)
		case errors.Is(err, syscall.EMFILE):
			return nil, errs.Limit.Errorf("%w; raise the limit on open files (ulimit -n)", err)
		default:
			return nil, errs.NoDaemon.Errorf("%w; start one with `rpcool daemon`, or set RPCOOL_SOCKET to its socket", err)
		}
	}
}

func (s *Session) receive() {
	defer close(s.accepts)
	defer close(s.ended)
	for {
		m, files, err := s.wire.Receive(maxAnswerBytes, nil)
		switch {
		case err != nil && errs.KindOf(err) == errs.None:
			s.failure = errs.NoDaemon.Errorf("lost the daemon at %s (%v); start one with `rpcool daemon`", s.socket, err)
			return
		case err != nil:
			s.failure = err
			return
		case m.Op == OpAnswer && m.Seq == 0 && m.Err() != nil: // it refuses the whole session
			s.failure = m.Err()
			return
		}
		s.mu.Lock()
		to := s.waiting[m.Seq]
		if m.Op == OpAccept {
			to = s.accepts
		}
		select {
		case to <- received{m, files}:
		default:
			_ = CloseFiles(files...)
		}
		s.mu.Unlock()
	}
}

// asGranted stands for the number of files that an answer's Grant implies.
const asGranted = -1

// request sends m, and waits for an answer with the given number of files.
func (s *Session) request(ctx context.Context, m *Message, files int, with ...*os.File) (r received, err error) {
	answer := make(chan received, 1)
	s.mu.Lock()
	s.seq++
	m.Seq, s.waiting[s.seq] = s.seq, answer
	s.mu.Unlock()
	if err = s.send(m, with); err == nil {
		select {
		case r = <-answer:
		case <-s.ended:
			err = s.failure
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	s.mu.Lock()
	delete(s.waiting, m.Seq)
	s.mu.Unlock()
	if len(answer) > 0 {
		r = <-answer
	}
	if r.Message == nil {
		return r, err
	}
	return r, r.check(files)
}

// send returns nil if an answer or the session's end will follow.
func (s *Session) send(m *Message, files []*os.File) error {
	switch err := s.wire.Send(m, files...); {
	case errors.Is(err, syscall.EPIPE), errors.Is(err, syscall.ECONNRESET), errors.Is(err, net.ErrClosed):
		return nil // the end has a better error
	case err != nil && errs.KindOf(err) == errs.None:
		return errs.NoDaemon.Errorf("cannot write to the daemon at %s: %w", s.socket, err)
	default:
		return err
	}
}

func (r received) check(files int) error {
	err := r.Err()
	if err == nil && files != asGranted && len(r.files) != files {
		err = errs.Protocol.Errorf("the daemon sent %d descriptors in place of %d", len(r.files), files)
	}
	if err != nil {
		_ = CloseFiles(r.files...)
	}
	return err
}

// Status returns what the daemon holds.
func (s *Session) Status(ctx context.Context) (*Status, error) {
	r, err := s.request(ctx, &Message{Op: OpStatus}, 0)
	if err != nil {
		return nil, err
	}
	if r.Status == nil {
		return nil, errs.Protocol.Errorf("the daemon's answer has no status")
	}
	return r.Status, nil
}

// Hosts lists the cluster.
func (s *Session) Hosts(ctx context.Context) ([]Host, error) {
	r, err := s.request(ctx, &Message{Op: OpHosts}, 0)
	if err != nil {
		return nil, err
	}
	return r.Hosts, nil
}

// DropHost is OpEvictHost or OpRemoveHost.
func (s *Session) DropHost(ctx context.Context, op Op, host string) error {
	_, err := s.request(ctx, &Message{Op: op, Host: host}, 0)
	return err
}

// CloseFiles closes the files that are not nil.
func CloseFiles(files ...*os.File) (err error) {
	for _, f := range files {
		if f != nil {
			err = errors.Join(err, f.Close())
		}
	}
	return err
}

// Close ends the session. The caller must have unmapped its heaps.
func (s *Session) Close() error {
	err := s.wire.Close()
	for r := range s.accepts {
		_ = CloseFiles(r.files...)
	}
	return errors.Join(err, CloseFiles(s.pin))
}

// Socket returns the path that the session was opened at.
func (s *Session) Socket() string { return s.socket }
