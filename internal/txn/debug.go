package txn

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/plog"
	"example.com/rpcool/internal/puddle"
)

// debugger finds strays by comparing the pool with its shadow.
//
// The shadow is good only while the gate's Epoch is the one that it was taken at,
// and no other transaction runs. Anything else may be another's rightful change,
// so the shadow is taken again, and nothing is reported.
//
// The puddles keep still for its methods: they run in a view, or take the commit lock.
type debugger struct {
	*Pool
	mu       sync.Mutex
	shadow   map[uintptr][]byte // by a puddle's offset; nil until taken
	epoch    uint64
	heldRuns map[uintptr]bool // with frees that a hold kept from being poisoned; the commit lock guards it
}

// turnPatience is how long a parallel transaction waits to run alone, and so be
// checked. It cannot wait for ever: the one before may be waiting for it.
const turnPatience = 250 * time.Millisecond

func newDebugger(p *Pool) *debugger { return &debugger{Pool: p, heldRuns: map[uintptr]bool{}} }

// alone reports whether no transaction runs but l's. l is nil in a view.
func (d *debugger) alone(l *lane) bool { return l == nil || !l.parallel() || d.Gate.Writers() == 1 }

// current reports whether only l, and strays, have changed the pool since the shadow was taken.
func (d *debugger) current(l *lane) bool {
	return d.shadow != nil && d.alone(l) && d.Gate.Epoch() == d.epoch
}

func (d *debugger) puddleBytes(off uintptr) []byte {
	return mem.Bytes(d.Base+off, uintptr(d.Puddle(off/puddle.ChunkBytes).Size))
}

func (d *debugger) takeShadow() {
	old := d.shadow
	d.epoch, d.shadow = d.Gate.Epoch(), make(map[uintptr][]byte, len(old))
	for chunk := range d.Puddles() {
		off := chunk * puddle.ChunkBytes
		d.shadow[off] = append(old[off][:0], d.puddleBytes(off)...)
	}
}

// shadowOf returns the shadow of the puddle at off, or nil if that was made since.
func (d *debugger) shadowOf(off uintptr) []byte {
	if b := d.shadow[off]; bytes.HasPrefix(b, d.Puddle(off/puddle.ChunkBytes).Bytes()) {
		return b
	}
	return nil
}

// locked runs fn with the shadow and the commit lock, unless the pool has stopped.
func (d *debugger) locked(l *lane, fn func()) {
	ctx := l.ctx
	l.ctx = context.WithoutCancel(ctx)
	err := l.lockCommit()
	if l.ctx = ctx; err != nil {
		return
	}
	defer l.unlockCommit()
	d.mu.Lock()
	defer d.mu.Unlock()
	fn()
}

const outside, inside = "outside any transaction", "in this transaction"

// begin precedes a transaction's function.
func (d *debugger) begin(l *lane) (err error) {
	if err := d.writable(); err != nil { // it may have failed during the wait
		return err
	}
	l.scope.debugged = true
	d.locked(l, func() {
		if d.current(l) {
			err = d.check(l, outside)
		} else if d.alone(l) {
			d.takeShadow()
		}
	})
	return err
}

// runDebugged runs a transaction's function. Inlined, its closure would slow every Update.
//
//go:noinline
func (l *lane) runDebugged(fn func(*Handle) error) error {
	return catchPoison(func() error { return fn(&l.handle) })
}

// audit follows a transaction's function, which returned err.
func (s *scope) audit(err error) error {
	s.debugged = false
	for _, l := range s.lanes {
		if l.debug == nil {
			continue
		}
		l.debug.locked(l, func() {
			if found := l.debug.check(l, inside); found != nil {
				err = errors.Join(err, found)
			}
		})
	}
	return err
}

// settle follows a commit or a rollback.
func (d *debugger) settle(l *lane) {
	d.locked(l, func() {
		if d.poisonHeld(l); d.alone(l) {
			d.takeShadow()
			d.epoch++ // for l's end
		}
	})
}

// view runs fn, within a view.
func (d *debugger) view(fn func() error) error {
	d.mu.Lock()
	if !d.current(nil) {
		d.takeShadow()
	}
	d.mu.Unlock()
	err := catchPoison(fn)
	d.mu.Lock()
	defer d.mu.Unlock()
	if found := d.check(nil, outside); found != nil {
		return errors.Join(err, found)
	}
	return err
}

// auditPatience bounds Audit's wait for a writer, after which there is nothing to compare.
const auditPatience = 250 * time.Millisecond

// Audit reports the strays since the last transaction or view, in debug mode.
func (p *Pool) Audit() error {
	if p.debug == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), auditPatience)
	defer cancel()
	err := p.View(ctx, func() error { return nil })
	if errors.Is(err, errs.Unlogged) || errors.Is(err, errs.Freed) {
		return err
	}
	return nil
}

// check reports the strays and undoes them, and with them what l logged.
func (d *debugger) check(l *lane, when string) error {
	if !d.current(l) {
		return nil
	}
	strays := d.findStrays(l)
	if len(strays) == 0 || !d.current(l) { // another may have come in meanwhile
		return nil
	}
	err := d.report(l, strays, when)
	if l != nil {
		l.restore()
	} else { // other processes' views may be comparing, or taking their shadows
		d.Gate.Mended()
		defer d.Gate.Mended()
		d.epoch += 2
	}
	for _, s := range strays {
		if copy(mem.Bytes(d.Base+s.off, uintptr(len(s.was))), s.was); d.Cache != nil {
			d.Cache.Flush(d.Base+s.off, uintptr(len(s.was)))
		}
	}
	if d.Cache != nil {
		d.Cache.Fence()
	}
	return err
}

// stray is a range of one slot and one page, or of a free page.
type stray struct {
	off uintptr
	was []byte // in the shadow
}

// undone returns, by offset, the pages that l logged as a rollback would leave
// them. So a store that came before its logging is a stray too.
func (l *lane) undone() map[uintptr][]byte {
	pages := map[uintptr][]byte{}
	for _, e := range slices.Backward(l.edits) {
		for off, at := e.off, e.at; off < e.off+e.size; at += plog.MaxEntryBytes {
			for old := l.undo.Old(at); len(old) > 0; {
				page := off &^ (mem.PageBytes - 1)
				if pages[page] == nil {
					pages[page] = bytes.Clone(mem.Bytes(l.Base+page, mem.PageBytes))
				}
				n := copy(pages[page][off-page:], old)
				off, old = off+uintptr(n), old[n:]
			}
		}
	}
	return pages
}

func (d *debugger) findStrays(l *lane) (strays []stray) {
	var undone map[uintptr][]byte
	if l != nil {
		undone = l.undone()
	}
	for chunk := range d.Puddles() {
		start := chunk * puddle.ChunkBytes
		shadow := d.shadowOf(start)
		for at := uintptr(puddle.FirstPage * mem.PageBytes); at < uintptr(len(shadow)); at += mem.PageBytes {
			now := undone[start+at]
			if now == nil {
				now = mem.Bytes(d.Base+start+at, mem.PageBytes)
			}
			if was := shadow[at:][:mem.PageBytes]; !bytes.Equal(now, was) {
				strays = d.straysInPage(strays, l, start+at, now, was)
			}
		}
	}
	return strays
}

func (d *debugger) straysInPage(strays []stray, l *lane, page uintptr, now, was []byte) []stray {
	free := d.Chunk(page/puddle.ChunkBytes).Kind() == puddle.Block && *d.Page(page) == 0
	for i := uintptr(0); i < mem.PageBytes; i++ {
		if now[i] == was[i] {
			continue
		}
		s, live := d.Locate(page + i)
		end := uintptr(mem.PageBytes)
		if s.Size > 0 {
			end = min(end, s.Off+s.Size-page)
		} else if !free {
			continue // a bitmap
		}
		if free || s.Head.Type() != 0 && (live || l == nil || !l.born(s)) {
			last := end - 1
			for last > i && now[last] == was[last] {
				last--
			}
			strays = append(strays, stray{page + i, was[i : last+1]})
		}
		i = end - 1
	}
	return strays
}

// maxReported bounds the objects that one error names.
const maxReported = 8

func (d *debugger) report(l *lane, strays []stray, when string) error {
	var found []error
	var last uintptr
	for _, stray := range strays {
		s, live := d.Locate(stray.off)
		if len(found) > 0 && s.Off == last {
			continue
		}
		if last = s.Off; len(found) == maxReported {
			return errors.Join(append(found, errors.New("there are more"))...)
		}
		if what := d.describe(stray.off); live && (l == nil || !l.freed.has(s.Off)) {
			found = append(found, errs.Unlogged.Errorf("%s was changed %s, and is now restored; "+
				"first log it with pm.Set, pm.Edit or pm.EditSlice, as also the room that append fills", what, when))
		} else {
			found = append(found, errs.Freed.Errorf("%s was changed %s, after it was freed", what, when))
		}
	}
	return errors.Join(found...)
}
