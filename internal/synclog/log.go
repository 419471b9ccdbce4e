package synclog

import (
	"errors"
	"fmt"

	"example.com/rpcool/internal/dirty"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/plog"
)

// Medium is a file, as its one writer needs it.
type Medium interface {
	media.File
	// WriteDurably is Write, and a Sync of those bytes alone.
	WriteDurably(b []byte, off int64) error
	Resize(length int64) error
	// Map returns the file's first bytes as a reader sees them, in place of what it
	// last returned. They are writable if there is a Cache.
	Map(length int64) ([]byte, error)
}

// Log is the writer of a file. It is for one goroutine at a time.
type Log struct {
	Size int64 // of the contents, as of the last commit

	state  *State
	file   Medium
	cache  media.Cache // nil unless stores are flushed in place
	mapped []byte
	length int64 // of the file
	cursor plog.Cursor
	buf    []byte // entries on their way to the log
	batch  batch
	failed error
	last   byte // see usable
}

// Open repairs a file. It writes nothing to one that is damaged, and may be cut short and run again.
func Open(f Medium, cache media.Cache) (*Log, error) {
	s, err := Read(f)
	if err != nil {
		return nil, err
	}
	l := &Log{Size: s.Size, state: s, file: f, cache: cache, length: Length(s.Size), batch: batch{file: f}}
	l.cursor = plog.Cursor{Salt: s.salt, Sequence: s.Sequence}
	if err := f.Reserve(0, l.length); err != nil { // a copy may be sparse
		return nil, err
	}
	if l.mapped, err = f.Map(l.length); err != nil {
		return nil, err
	}
	// The last writer may have died before its flush, or had it fail. Then the log, and
	// the sequence that it goes by, are not durable, and only writing them makes them so.
	if s.end > 0 {
		if err := f.WriteDurably(append([]byte(nil), l.mapped[:logOffset+s.end]...), 0); err != nil {
			return nil, err
		}
	}
	if err := errors.Join(s.Replay(l.write), l.batch.flush(), f.Sync()); err != nil {
		return nil, err
	}
	// Even if the log is empty: it may have parts of a commit that must never be completed.
	if err := l.raise(); err != nil {
		return nil, err
	}
	if err := f.Resize(l.length); err != nil {
		return nil, err
	}
	return l, nil
}

// Stored returns the contents, which must not be written, with the room that Reserve added.
func (l *Log) Stored() []byte { return l.mapped[ContentsOffset:l.length] }

// Err returns why the file takes no more writes.
func (l *Log) Err() error { return l.failed }

// Fail stops the file, unless err is nil. After a failed write or sync nothing says what it holds.
func (l *Log) Fail(err error) error {
	if err != nil && l.failed == nil {
		l.failed = errs.Storage.Errorf("%s takes no more writes until it is opened again, and then has the last Sync that succeeded or the one that failed: %v", l.file.Name(), err)
	}
	return l.failed
}

// usable is Err, and faults if the file was cut short by a page or more. A write
// past the cut would make it look whole again, with zeros for what was lost.
func (l *Log) usable() error {
	if l.failed == nil {
		l.last = l.mapped[l.length-1]
	}
	return l.failed
}

// Reserve gives the file room for size bytes of contents, and no more. A commit may then have that size.
func (l *Log) Reserve(size int64) error {
	length := Length(size)
	if l.usable() != nil || length == l.length {
		return l.failed
	}
	if length > l.length {
		if err := l.file.Reserve(l.length, length-l.length); err != nil {
			return l.cutBack(err)
		}
		// The room must be there, and be zeros where a tail once was, before a commit counts on it.
		if err := l.file.Sync(); err != nil {
			return l.Fail(err)
		}
	} else if err := l.file.Resize(length); err != nil {
		return l.Fail(err)
	}
	mapped, err := l.file.Map(length)
	if err != nil {
		return l.Fail(err)
	}
	l.mapped, l.length = mapped, length
	return nil
}

// cutBack drops all that is past the contents, and returns err unless the storage failed.
// If a crash undoes that, Open does it again.
func (l *Log) cutBack(err error) error {
	if cut := l.file.Resize(l.length); cut != nil || errors.Is(err, errs.Storage) {
		return l.Fail(errors.Join(err, cut))
	}
	return err
}

// maxRunBytes is the most whole lines that an entry holds.
const maxRunBytes = uintptr(plog.MaxPayloadBytes) &^ (mem.LineBytes - 1)

// Commit makes the contents, for which there is room, equal to now. Only the lines
// of pages may differ, and it leaves there those that did. An error that Err does
// not return has changed nothing.
func (l *Log) Commit(now []byte, pages []dirty.Page) error {
	if l.usable() != nil {
		return l.failed
	}
	size, stored := int64(len(now)), l.Stored()
	now = now[:len(stored)]
	for i := range pages {
		pages[i].Lines = dirty.Changed(now, stored, pages[i])
	}
	var need int64
	for _, n := range dirty.Runs(pages, maxRunBytes) {
		need += int64(plog.EntryBytes(int(n)))
	}
	switch {
	case need == 0 && size == l.Size:
		return nil
	case need > logBytes-mem.LineBytes:
		return l.commitTail(now, pages, size, need)
	}
	if err := l.begin(need); err != nil {
		return err
	}
	for off, n := range dirty.Runs(pages, maxRunBytes) {
		l.add(&l.cursor, plog.Redo, uint64(off), now[off:off+n])
	}
	if err := l.commit(size); err != nil {
		return err
	}
	// From the entries, because the program may have changed those lines again.
	entries := l.buf
	for off, n := range dirty.Runs(pages, maxRunBytes) {
		if err := l.apply(int64(off), entries[plog.MaxEntryBytes-plog.MaxPayloadBytes:][:n]); err != nil {
			return l.Fail(err)
		}
		entries = entries[plog.EntryBytes(int(n)):]
	}
	return l.applied()
}

// begin makes room in the log for need bytes of entries and a commit.
func (l *Log) begin(need int64) error {
	if l.buf = l.buf[:0]; l.cursor.At+need+mem.LineBytes > logBytes {
		return l.Checkpoint()
	}
	return nil
}

func (l *Log) add(c *plog.Cursor, kind plog.Kind, offset uint64, payload []byte) {
	n, more := len(l.buf), plog.EntryBytes(len(payload))
	if cap(l.buf) < n+more {
		l.buf = append(make([]byte, 0, 2*(n+more)), l.buf...)
	}
	l.buf = l.buf[:n+more]
	c.Encode(l.buf[n:], kind, offset, payload)
}

// commit passes the commit point of the entries in buf.
func (l *Log) commit(size int64) error {
	c := &l.cursor
	l.add(c, plog.Commit, c.Chain, plog.SizePayload(uint64(size)))
	if at := logOffset + c.At - int64(len(l.buf)); l.cache != nil {
		l.cache.Stream(mem.Addr(&l.mapped[at]), mem.Addr(&l.buf[0]), uintptr(len(l.buf)))
		l.cache.Fence()
	} else if err := l.file.WriteDurably(l.buf, at); err != nil {
		return l.Fail(err)
	}
	l.Size, c.Settled, c.Chain = size, c.At, 0
	return nil
}

// commitTail writes need bytes of entries past the contents, and commits one that names them.
func (l *Log) commitTail(now []byte, pages []dirty.Page, size, need int64) error {
	if need > plog.MaxBytes {
		return errs.Limit.Errorf("a Sync may change about %d GiB; make several", plog.MaxBytes>>30)
	}
	if err := l.begin(mem.LineBytes); err != nil {
		return err
	}
	if err := l.file.Reserve(l.length, need); err != nil {
		return l.cutBack(fmt.Errorf("logging a large Sync: %w", err))
	}
	tail := plog.Cursor{Salt: l.cursor.Salt, Sequence: l.cursor.Sequence}
	for off, n := range dirty.Runs(pages, maxRunBytes) {
		if l.add(&tail, plog.Redo, uint64(off), now[off:off+n]); len(l.buf) >= batchBytes || tail.At == need {
			if err := l.file.Write(l.buf, l.length+tail.At-int64(len(l.buf))); err != nil {
				return l.Fail(err)
			}
			l.buf = l.buf[:0]
		}
	}
	// With a flush of its own, a tail that is not whole is damage, and never a crash.
	if err := l.file.Sync(); err != nil {
		return l.Fail(err)
	}
	l.add(&l.cursor, plog.Reserve, uint64(l.length), plog.SizePayload(uint64(need)))
	if err := l.commit(size); err != nil {
		return err
	}
	l.state.Size, l.state.Sequence = size, tail.Sequence
	if err := l.state.replayTail(l.length, need, l.apply); err != nil {
		return l.Fail(err)
	}
	if l.applied() != nil || l.Checkpoint() != nil {
		return l.failed
	}
	return l.cutBack(nil)
}

func (l *Log) apply(off int64, b []byte) error {
	if l.cache == nil {
		return l.write(off, b)
	}
	l.cache.Stream(mem.Addr(&l.mapped[ContentsOffset+off]), mem.Addr(&b[0]), uintptr(len(b)))
	return nil
}

func (l *Log) write(off int64, b []byte) error { return l.batch.add(l.mapped, ContentsOffset+off, b) }

// applied follows the last apply of a commit.
func (l *Log) applied() error {
	if l.cache != nil {
		l.cache.Fence()
		return nil
	}
	return l.Fail(l.batch.flush())
}

// Checkpoint empties the log. The header and the contents are then all that the file needs.
func (l *Log) Checkpoint() error {
	if l.usable() != nil || l.cursor.At == 0 {
		return l.failed
	}
	if l.cache == nil && l.Fail(l.file.Sync()) != nil {
		return l.failed
	}
	return l.Fail(l.raise())
}

// raise follows a sync of the contents.
func (l *Log) raise() error {
	next := l.cursor.Sequence%(1<<media.WordBits-1) + 1
	if err := l.put(sizeOffset, uint64(l.Size)); err != nil {
		return err
	}
	if err := l.put(sequenceOffset, next); err != nil {
		return err
	}
	l.cursor = plog.Cursor{Salt: l.cursor.Salt, Sequence: next}
	return nil
}

func (l *Log) put(off int64, value uint64) error {
	if l.cache == nil {
		return l.file.WriteDurably(media.Seal(value).Bytes(), off)
	}
	l.cache.Put(mem.Addr(&l.mapped[off]), uint64(media.Seal(value)))
	l.cache.Fence()
	return nil
}
