package mirror

import (
	"bufio"
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"sync"
	"time"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
)

// Wire is for one reader and one writer at a time. Close ends both.
type Wire interface {
	io.ReadWriteCloser
	// Writable reports whether n bytes, at most 4096, can be written without a wait.
	Writable(n int) bool
}

const (
	bufferBytes = 16 << 10
	// inlineBytes bounds a frame that its sender writes itself.
	inlineBytes = 4 << 10
	// farewell is how long a stream that is ending has to deliver what it was given.
	farewell = 2 * time.Second
)

// Stream is one end of a wire. Send never waits for the peer, so it reads large
// pieces later. It is safe for many goroutines, of which one receives.
type Stream struct {
	// Withdrawn is asked once a call's pieces have been read, if that was after Send.
	Withdrawn func(slot uint32) bool

	wire    Wire
	heap    mem.Range
	reader  *reader
	writer  *bufio.Writer // belongs to whoever set writing
	backlog int

	mu      sync.Mutex
	idle    sync.Cond // writing has ended
	writing bool
	queue   []queued
	ended   bool
	cutoff  *time.Timer
	failure error
}

type queued struct {
	Frame
	pieces []mem.Range
}

// NewStream takes over wire. If backlog is not 0, the stream fails when more
// frames than that wait for the peer to read.
func NewStream(wire Wire, heap mem.Range, backlog int) *Stream {
	s := &Stream{wire: wire, heap: heap, reader: newReader(wire, heap), writer: bufio.NewWriterSize(wire, bufferBytes), backlog: backlog}
	s.idle.L = &s.mu
	return s
}

// Watch has Receive take a snapshot of a frame's pieces, if they are within a budget that is not 0.
func (s *Stream) Watch(budget func(*Frame) uintptr) { s.reader.watch = budget }

// TakeSnapshot moves that of the latest frame into an empty one.
func (s *Stream) TakeSnapshot(to *Snapshot) { *to, s.reader.seen = s.reader.seen, *to }

// BeforeObjects has Receive call ready before it stores a piece in Parts.Objects.
func (s *Stream) BeforeObjects(ready func() error) { s.reader.objects = ready }

// Receive reads the next frame into f and into the copy. It returns io.EOF after the peer's Bye.
func (s *Stream) Receive(f *Frame) error {
	s.reader.seen.empty()
	switch err := s.reader.read(f); {
	case err == nil && f.Kind == Bye:
		return io.EOF
	case errors.Is(err, io.EOF):
		return s.Fail(io.ErrUnexpectedEOF)
	case err != nil:
		return s.Fail(err)
	}
	return nil
}

// socket is a wire that a caller can wait on. Its reads can be ended early, and lose nothing.
type socket interface {
	SetReadDeadline(time.Time) error
	Readable() bool
}

// Awaitable reports whether Readable and AwaitAnswer may be used.
func (s *Stream) Awaitable() bool {
	_, ok := s.wire.(socket)
	return ok
}

// Readable tells the receiver that AwaitAnswer is unlikely to wait.
func (s *Stream) Readable() bool { return s.More() || s.wire.(socket).Readable() }

// AwaitAnswer waits for a frame to begin, or ctx to end. It reports whether Receive
// would now return an answer without a wait.
func (s *Stream) AwaitAnswer(ctx context.Context) bool {
	if ctx.Done() != nil {
		defer interrupt(ctx, s.wire.(socket))()
	}
	if _, err := s.reader.Peek(1); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) && !errors.Is(err, io.EOF) {
		_ = s.Fail(err) // the socket would not say it twice
	}
	return s.reader.hasAnswer()
}

// interrupt makes conn's reads fail once ctx has ended, until the result is called.
func interrupt(ctx context.Context, conn socket) (end func()) {
	set := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		defer close(set)
		_ = conn.SetReadDeadline(time.Unix(1, 0)) // if it is closed, reads fail too
	})
	return func() {
		if !stop() {
			<-set
			_ = conn.SetReadDeadline(time.Time{}) // likewise
		}
	}
}

// Carries reports whether p may be a piece.
func (s *Stream) Carries(p mem.Range) bool { return s.reader.admits(p) }

// More reports to the receiver that the next frame has begun to arrive.
func (s *Stream) More() bool { return s.reader.Buffered() > 0 }

// Fail ends the stream at once, and returns the first reason that there was.
func (s *Stream) Fail(err error) error {
	s.mu.Lock()
	if s.ended = true; s.failure == nil {
		s.failure = err
	}
	err = s.failure
	s.mu.Unlock()
	_ = s.wire.Close() // it may be closed already
	return err
}

// Send does nothing once the stream has ended; Receive says why.
func (s *Stream) Send(f Frame, pieces []mem.Range) {
	s.mu.Lock()
	size := frameBytes(pieces)
	switch {
	case s.ended:
		s.mu.Unlock()
	case s.backlog > 0 && len(s.queue) >= s.backlog:
		s.mu.Unlock()
		_ = s.Fail(errs.Protocol.Errorf("the peer calls, but reads no answers"))
	case !s.writing && size <= inlineBytes && s.wire.Writable(int(size)):
		s.writing, s.ended = true, f.Kind == Bye
		s.mu.Unlock()
		write(s.writer, s.heap, &f, pieces, nil)
		if s.flush() {
			go s.drain()
		}
	default:
		s.queue, s.ended = append(s.queue, queued{f, slices.Clone(pieces)}), f.Kind == Bye
		if !s.writing {
			s.writing = true
			go s.drain()
		}
		s.mu.Unlock()
	}
}

// flush ends the caller's writing, unless it reports that more frames have come.
func (s *Stream) flush() (more bool) {
	if err := s.writer.Flush(); err != nil {
		s.mu.Lock()
		s.ended, s.queue = true, nil // Receive meets the failure, after what has arrived
		s.mu.Unlock()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.writing = len(s.queue) > 0; !s.writing {
		s.idle.Broadcast()
	}
	return s.writing
}

func (s *Stream) drain() {
	for more := true; more; more = s.flush() {
		s.mu.Lock()
		batch := s.queue
		s.queue = nil
		s.mu.Unlock()
		for i := range batch {
			q, withdrawn := &batch[i], s.Withdrawn
			if q.Kind != Call {
				withdrawn = nil
			}
			write(s.writer, s.heap, &q.Frame, q.pieces, withdrawn)
		}
	}
}

// End says Bye after what was sent. Receive fails if the peer does not soon say so too.
func (s *Stream) End() {
	s.Send(Frame{Kind: Bye}, nil)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.cutoff == nil {
		s.cutoff = time.AfterFunc(farewell, func() { _ = s.Fail(errs.Closed.Errorf("the connection was closed")) })
	}
}

// Close follows End, or Fail, and the last Receive. The copy may then be unmapped.
func (s *Stream) Close() {
	s.mu.Lock()
	for s.writing {
		s.idle.Wait()
	}
	if s.cutoff != nil {
		s.cutoff.Stop()
	}
	s.mu.Unlock()
	_ = s.Fail(errs.Closed)
}
