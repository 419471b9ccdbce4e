package paging

import (
	"errors"
	"io"
	"time"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
)

const (
	// leastRead is the pages that a server's lone read brings.
	leastRead = 4
	// tenure is how long a page stays after it has come, for the thread that wanted
	// it to run. Two ends that keep writing one page would otherwise both starve.
	tenure = 100 * time.Microsecond
	// leastOpened is the pages whose faults cost more than waking the program to prevent them.
	leastOpened = 16
)

func (p *Pager) offset(r run) int64 { return int64(r.in(p.Region).Base - p.Heap.Base) }

func (p *Pager) serve(f fault) error {
	if !p.Region.Holds(f.addr, 1) {
		return errs.Protocol.Errorf("a fault at %#x, outside %v", f.addr, p.Region)
	}
	page := uint32((f.addr - p.Region.Base) / mem.PageBytes)
	if p.grow(page + 1); p.Server {
		p.grow(min((page|(maxRun-1))+1, p.pages()))
	}
	switch state := p.states[page]; {
	case state == away && f.write:
		return p.want(page, p.writes.next(page, 1), true)
	case state == away:
		return p.want(page, p.reads.next(page, leastRead), false)
	case state == clean && f.write:
		r := p.around(page, p.writes.next(page, 1))
		if err := p.soil(r); err != nil {
			return err
		}
		return p.open(r)
	case state == dirty: // before Linux 6.9, an earlier userfaultfd's protection outlasts it
		return p.onProgram(p.faults.unprotect, run{page, 1})
	}
	return p.onProgram(p.faults.wake, run{page, 1}) // another fault has done its work
}

func (p *Pager) want(page, size uint32, write bool) error {
	p.wanted, p.toWrite = &message{kind: kindWant, run: p.around(page, size), page: page}, write
	return p.send(p.wanted)
}

// soil precedes making r writable.
func (p *Pager) soil(r run) error {
	p.set(r, dirty)
	p.written = true
	return p.publish()
}

// open lets the program write r. The kernel would still take a fault of its own for
// each page, so the program is told of a long run, and maps it in one step.
func (p *Pager) open(r run) error {
	if err := p.onProgram(p.faults.unprotect, r); err != nil || r.count < leastOpened {
		return err
	}
	// A program that is behind goes without, so that there is always room for a Settle's answer.
	if unread, err := unix.IoctlGetInt(int(p.socket.Fd()), unix.SIOCOUTQ); err != nil || unread > 0 {
		return nil
	}
	return p.tell(r)
}

func (p *Pager) take(m *message) error {
	if m.kind == kindWant && !p.Server { // it reads ahead only through what is in use
		p.grow(m.page + 1)
		m.count = min(m.end(), uint32(len(p.states))) - m.first
	}
	p.grow(m.end())
	absent := p.count(m.run, away)
	switch w := p.wanted; {
	case m.kind == kindWant && absent == 0:
		return p.give(m)
	case m.kind == kindGive && w != nil && m.page == w.page && w.holds(m.first) && m.end() <= w.end():
		return p.receive(m)
	case m.kind == kindStore && p.orphaned:
		return nil
	case m.kind == kindStore && absent == m.count:
		p.scan(m.run, m.contents(), p.rest())
		if _, err := p.File.WriteAt(m.contents(), p.offset(m.run)); err != nil {
			return err
		}
		return p.publish()
	case m.kind == kindSync:
		return p.send(&message{kind: kindSynced})
	case m.kind == kindSynced && p.syncing:
		p.syncing = false
		return p.settled()
	}
	return errs.Protocol.Errorf("a message of kind %d has no place for %d pages from %d", m.kind, m.count, m.first)
}

func (p *Pager) rest() mem.Range {
	return mem.Range{Base: p.Heap.Base, Size: p.Region.Base - p.Heap.Base}
}

func (p *Pager) give(wanted *message) error {
	if left := tenure - time.Since(p.givenAt); left > 0 && wanted.holds(p.given) {
		_ = unix.Nanosleep(new(unix.NsecToTimespec(left.Nanoseconds())), nil) // the runtime's timers are too coarse
	}
	m := &message{kind: kindGive, run: wanted.run, page: wanted.page}
	defer m.release()
	if !p.Server {
		if err := p.freeze(m); err != nil {
			return err
		}
	} else if err := p.vacate(m.run); err != nil {
		return err
	}
	p.set(m.run, away)
	return p.send(m)
}

// vacate sends the changes in r, and makes its pages missing.
func (p *Pager) vacate(r run) error {
	for changed := p.nextDirty(r.first, r.end()); changed.count > 0; changed = p.nextDirty(changed.end(), r.end()) {
		if err := p.wash(changed); err != nil {
			return err
		}
	}
	// A program that has hung up may have put a call's objects there. From here on, its writes wait.
	if err := p.hungUp(); err != nil {
		return err
	}
	return unix.Fallocate(int(p.File.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, p.offset(r), int64(r.in(p.Region).Size))
}

// hungUp returns io.EOF if the program has, which the socket's reader may not have seen yet.
func (p *Pager) hungUp() error {
	for {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(p.socket.Fd()), Events: unix.POLLRDHUP}}, 0)
		if n > 0 {
			return io.EOF
		} else if !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func (p *Pager) receive(m *message) (err error) {
	p.wanted = nil
	if p.set(m.run, clean); p.toWrite {
		err = p.soil(m.run)
	}
	if err == nil && p.Server {
		err = p.faults.install(m.in(p.Region).Base, m.contents(), p.toWrite)
	} else if err == nil {
		err = p.open(m.run)
	}
	p.given, p.givenAt = m.page, time.Now()
	return err
}

// freeze makes m's pages clean, and gives it their contents.
func (p *Pager) freeze(m *message) error {
	changed := p.count(m.run, dirty) > 0
	if changed {
		if err := p.onProgram(p.faults.protect, m.run); err != nil {
			return err
		}
	}
	p.set(m.run, clean)
	m.allocate()
	if _, err := p.File.ReadAt(m.contents(), p.offset(m.run)); err != nil || p.Server || !changed {
		return err
	}
	p.scan(m.run, m.contents(), p.rest())
	return nil
}

// wash makes a dirty run clean. A server's changes go to the client.
func (p *Pager) wash(r run) error {
	m := &message{kind: kindStore, run: r, page: r.first}
	defer m.release()
	if err := p.freeze(m); err != nil || !p.Server {
		return err
	}
	return p.send(m)
}

// settleSome does a little of a Settle, so that a long one holds up no fault.
func (p *Pager) settleSome() error {
	if r := p.nextDirty(p.cursor, uint32(len(p.states))); r.count > 0 {
		p.cursor = r.end()
		return p.wash(r)
	}
	if p.settling = false; !p.Server {
		return p.settled()
	}
	p.syncing = true
	return p.send(&message{kind: kindSync})
}

func (p *Pager) settled() error {
	if err := p.publish(); err != nil {
		return err
	}
	return p.tell(run{})
}

// tell sends the program a notice. It does not wait: one that reads them has left room.
func (p *Pager) tell(opened run) error {
	return p.onProgram(func(mem.Range) error {
		n := opened.notice()
		_, err := unix.Write(int(p.socket.Fd()), n[:])
		return err
	}, opened)
}
