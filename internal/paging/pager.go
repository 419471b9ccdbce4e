package paging

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/window"
)

// Patience is how long a pager waits for the other, and so a thread in a fault.
const Patience = 5 * time.Second

// Descriptors is how many a pager holds.
const Descriptors = 5

// Config is one end's copy of a heap.
type Config struct {
	Server bool
	Heap   mem.Range
	Region mem.Range // the end of Heap
	File   *os.File  // of Heap; the caller closes it after Run
}

// MemoryBytes bounds what a pager keeps.
func (c Config) MemoryBytes() uint64 { return 2*uint64(c.pages()) + maxRun*mem.PageBytes }

func (c Config) pages() uint32 { return uint32(c.Region.Size / mem.PageBytes) }

// Pager serves one Region. It believes nothing that its program or the other pager says.
type Pager struct {
	Config
	faults        faults
	socket, flags *os.File
	wire          io.Writer
	overdue       *time.Timer

	table
	reads, writes stride
	published     byte
	written       bool // since the last Settle began

	wanted   *message // or nil
	toWrite  bool     // the fault that wanted it was a write
	given    uint32   // the page of the last want that was met
	givenAt  time.Time
	settling bool
	cursor   uint32 // of the Settle
	syncing  bool
	orphaned bool
}

// NewPager takes a copy of a program's userfaultfd. The caller passes the two files
// on to the program, and must call Run.
func NewPager(cfg Config, userfaultfd *os.File) (_ *Pager, socket, flags *os.File, err error) {
	p := &Pager{Config: cfg}
	if !cfg.Server {
		p.initial = dirty
	}
	if p.faults, err = adoptFaults(userfaultfd); err != nil {
		return nil, nil, nil, err
	}
	if p.flags, err = window.NewFile("rpcool-pager", mem.PageBytes); err != nil {
		return nil, nil, nil, errors.Join(err, p.faults.Close())
	}
	var ends [2]int
	if _, err = p.flags.WriteAt([]byte{0}, 0); err == nil { // so that it has its memory
		ends, err = unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	}
	if err != nil {
		return nil, nil, nil, errors.Join(err, p.faults.Close(), p.flags.Close())
	}
	p.socket = os.NewFile(uintptr(ends[0]), "pager")
	return p, os.NewFile(uintptr(ends[1]), "pager"), p.flags, nil
}

// Run pages over the wire that connect returns, until ctx, the other pager or a
// server's program ends. It closes the flags, and returns why it ended: io.EOF for a hang-up.
func (p *Pager) Run(ctx context.Context, connect func(context.Context) (io.ReadWriteCloser, error)) error {
	ctx, fail := context.WithCancelCause(ctx)
	var readers sync.WaitGroup
	defer func() {
		// The userfaultfd goes only now, so that no write to the region can precede one of ours.
		_ = errors.Join(p.faults.Close(), p.socket.Close(), p.flags.Close()) // they hold no data
		readers.Wait()
	}()
	program, left := ctx, fail
	if !p.Server {
		program, left = context.WithCancelCause(ctx)
		defer left(nil)
	}
	settles := feed(program, left, &readers, 0, func() (pages uint32, err error) {
		err = binary.Read(p.socket, binary.LittleEndian, &pages)
		return pages, err
	})
	wire, err := connect(program)
	if err == nil {
		context.AfterFunc(ctx, func() { _ = wire.Close() })
		p.wire, p.overdue = wire, time.AfterFunc(Patience, func() { fail(errs.PeerGone.Errorf("no answer from the other host in %v", Patience)) })
		defer p.overdue.Stop()
		// There is room for all that a client can have sent, so its writes never wait for the server's.
		from := bufio.NewReader(wire)
		messages := feed(ctx, fail, &readers, 3, func() (message, error) { return readMessage(from, p.pages(), !p.Server) })
		err = p.loop(ctx, program.Done(), feed(program, left, &readers, 0, p.faults.next), messages, settles)
	}
	fail(err)
	return context.Cause(ctx)
}

// feed sends what next returns to a channel, until that fails.
func feed[T any](ctx context.Context, fail func(error), readers *sync.WaitGroup, room int, next func() (T, error)) <-chan T {
	out := make(chan T, room)
	readers.Go(func() {
		for {
			v, err := next()
			if err != nil {
				fail(err)
				return
			}
			select {
			case out <- v:
			case <-ctx.Done():
				return
			}
		}
	})
	return out
}

func (p *Pager) loop(ctx context.Context, left <-chan struct{}, faults <-chan fault, messages <-chan message, settles <-chan uint32) (err error) {
	always := make(chan struct{})
	close(always)
	for err == nil {
		faults, settles, steps := faults, settles, always
		if p.wanted != nil {
			faults = nil
		} else if !p.syncing {
			p.overdue.Stop()
		}
		if p.settling || p.syncing {
			settles = nil
		}
		if !p.settling {
			steps = nil
		}
		if p.orphaned {
			left, faults, settles, steps = nil, nil, nil, nil
		}
		select {
		case <-left:
			if err = ctx.Err(); err == nil {
				p.orphan()
			}
		case f := <-faults:
			err = p.serve(f)
		case m := <-messages:
			p.overdue.Reset(Patience)
			err = p.take(&m)
			m.release()
		case pages := <-settles:
			p.grow(min(pages, p.pages()))
			p.settling, p.cursor, p.written = true, 0, false
		case <-steps:
			err = p.settleSome()
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	return err
}

// orphan follows the end of a client. Its pages still go to the server, whose
// handlers may be running, as they could over shared memory. None come back.
func (p *Pager) orphan() {
	p.orphaned = true
	_ = errors.Join(p.faults.Close(), p.socket.Close()) // they hold no data
}

// onProgram does what needs the program's memory or its socket, unless a client has let go of those.
func (p *Pager) onProgram(act func(mem.Range) error, r run) error {
	if p.orphaned {
		return nil
	}
	err := act(r.in(p.Region))
	if !p.Server && (errors.Is(err, unix.ESRCH) || errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EPIPE)) {
		p.orphan()
		return nil
	}
	return err
}

func (p *Pager) send(m *message) error {
	p.overdue.Reset(Patience)
	return m.write(p.wire)
}

// publish precedes whatever lets the program go on.
func (p *Pager) publish() (err error) {
	var flags byte
	if p.written {
		flags |= flagDirty
	}
	if p.tangles > 0 {
		flags |= flagTangled
	}
	if flags != p.published {
		p.published = flags
		_, err = p.flags.WriteAt([]byte{flags}, 0)
	}
	return err
}
