package powerfail

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"

	"example.com/rpcool/internal/dirty"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/synclog"
)

const (
	atomicFile   = "file"
	maxFileBytes = 4 << 20
)

// medium is a synclog.Medium. Its syncs cover no store to the mapping.
type medium struct{ *device }

func (m medium) Sync() error { return m.syncWith(m.sync) }

// Write does half of its work if it fails.
func (m medium) Write(b []byte, off int64) error {
	err := m.device.Write(b, off)
	if err != nil {
		m.write(b[:len(b)/2&^(wordBytes-1)], off)
	}
	return err
}

// WriteDurably covers its own bytes alone, even in their page.
func (m medium) WriteDurably(b []byte, off int64) error {
	others := len(m.unsynced)
	if err := m.Write(b, off); err != nil {
		return err
	}
	return m.syncWith(func() {
		for _, own := range m.unsynced[others:] {
			own.finish()
		}
		m.unsynced = slices.Clip(m.unsynced[:others])
	})
}

// Reserve adds room that a crash may leave with garbage, until a sync. If it fails, it adds half.
func (m medium) Reserve(off, size int64) error {
	grow := func(end int64) {
		if old := m.size; end > old {
			m.resize(end)
			m.fill(old, int64(pagesOf(end-old))*pageBytes, garbage)
			for i := pagesOf(old); i < pagesOf(end); i++ {
				m.replace(i, 0, pageBytes, zeros)
			}
		}
	}
	err := m.do("Reserve", func() { grow(off + size) })
	if err != nil {
		grow(off + size/2)
	}
	return err
}

func (m medium) Resize(length int64) error { return m.do("Truncate", func() { m.resize(length) }) }

func (m medium) Map(length int64) ([]byte, error) { return m.live[:length], nil }

var mappings = sync.Pool{New: func() any { return new([maxFileBytes]byte) }}

// filer is a program with a failure-atomic file. It uses the log as package fams does.
type filer struct {
	*world
	file    medium
	flushes *cache // nil on a disk
	log     *synclog.Log

	now    []byte
	pages  []dirty.Page // written since the last Sync
	stamp  byte
	states [][]byte // that a crash may leave: the last Sync, and any in progress
}

// newFiler takes over a disk with one device, which has one of states. It must be closed.
func newFiler(k *disk, mode media.Mode, states [][]byte) *filer {
	f := &filer{world: &world{disk: k}, file: medium{k.devices[0]}, states: states}
	f.file.live = mappings.Get().(*[maxFileBytes]byte)[:]
	for i, p := range f.file.pages {
		copy(f.file.live[i*pageBytes:], p[:])
	}
	if k.setObserver(f.observe); mode.Flushes() {
		f.flushes = &cache{f.world, map[uintptr][]writeBack{}}
	}
	return f
}

func (f *filer) close() { mappings.Put((*[maxFileBytes]byte)(f.file.live)) }

// repair opens the file. From then on no crash may change what it found.
func (f *filer) repair() (err error) {
	var c media.Cache
	if f.flushes != nil {
		c = f.flushes
	}
	if f.log, err = synclog.Open(f.file, c); err != nil {
		return err
	}
	got := f.log.Stored()[:f.log.Size]
	i := slices.IndexFunc(f.states, func(s []byte) bool { return bytes.Equal(s, got) })
	switch {
	case i < 0:
		return fmt.Errorf("the file has %d bytes that are neither the last Sync nor the one in progress", len(got))
	case f.file.size != synclog.Length(f.log.Size):
		return fmt.Errorf("the file is left %d bytes long, for contents of %d", f.file.size, f.log.Size)
	}
	f.states = f.states[i : i+1 : i+1]
	return nil
}

// action is a step of a story. It may be tried again if it fails.
type action func(*filer) error

func create(size int) action {
	return func(f *filer) error {
		f.unwatched = true // the file has no name yet
		defer func() { f.unwatched = false }()
		f.states = [][]byte{make([]byte, size)}
		return synclog.Format(f.file, int64(size))
	}
}

func openFile(f *filer) error {
	if err := f.repair(); err != nil {
		return err
	}
	return rollBack(f)
}

func (f *filer) setSize(size int) {
	f.now = append(make([]byte, 0, mem.AlignUp(uintptr(size), pageBytes)), f.now...)[:size]
}

func rollBack(f *filer) error {
	f.now, f.pages = f.states[0], nil
	f.setSize(len(f.now))
	return f.log.Reserve(f.log.Size)
}

func growBy(more int) action {
	return func(f *filer) error {
		err := f.log.Reserve(int64(len(f.now) + more))
		if err == nil {
			f.setSize(len(f.now) + more)
		}
		return err
	}
}

// change alters size bytes at each offset. A negative one is from the end.
func change(size int, offsets ...int) action {
	return func(f *filer) error {
		f.stamp++
		for _, off := range offsets {
			off = (off + len(f.now)) % len(f.now)
			for i := range size {
				f.now[off+i] += f.stamp + byte((off+i)%127)
			}
			eachPage(int64(off), int64(size), func(index, _, _ int) {
				f.pages = append(f.pages, dirty.Page{Number: uintptr(index), Lines: dirty.AllLines})
			})
		}
		slices.SortFunc(f.pages, func(a, b dirty.Page) int { return cmp.Compare(a.Number, b.Number) })
		f.pages = slices.Compact(f.pages)
		return nil
	}
}

func syncFile(f *filer) error {
	before := f.states
	f.states = [][]byte{before[0], slices.Clone(f.now)}
	err := f.log.Commit(f.now, slices.Clone(f.pages))
	switch {
	case err == nil:
		f.states, f.pages = f.states[1:], nil
	case errors.Is(err, errs.Full):
		f.states = before
	}
	return err
}

func checkpoint(f *filer) error { return f.log.Checkpoint() }

// play stops at the first action that fails, and returns the rest from there.
func (f *filer) play(actions []action) (rest []action, _ error) {
	for i, act := range actions {
		if err := cmp.Or(act(f), f.err); err != nil {
			return actions[i:], err
		}
		if f.flushes != nil {
			clear(f.flushes.flushed) // the next may run on another processor
		}
		f.mark("between calls")
	}
	return nil, f.err
}

// fileStory is a workload for a file, in a mode.
type fileStory struct {
	name    string
	every   int // one in so many of its points gets the slowest checks
	actions []action
	mode    media.Mode
}

func (s fileStory) String() string { return fmt.Sprint(s.mode, "/", s.name) }

func (s fileStory) begin() *filer {
	return newFiler(&disk{devices: []*device{newDevice(atomicFile, 0, nil, 0)}}, s.mode, nil)
}

var fileStories = func() (all []fileStory) {
	const largeBytes = synclog.ContentsOffset // more than the log holds
	for _, s := range []fileStory{
		{name: "small", every: 1, actions: []action{
			create(9000), openFile, change(100, 0, 5000), syncFile, change(1, 70, 300, -1), syncFile, checkpoint,
			change(70, 60, 5000), syncFile, openFile, change(9, 0), syncFile, checkpoint,
		}},
		{name: "growth", every: 1, actions: []action{
			create(100), openFile, growBy(5000), change(9, 0, -9), syncFile, growBy(9000), change(9, 0, -9), rollBack,
			growBy(10), syncFile, growBy(9000), syncFile, checkpoint,
			growBy(1), syncFile, checkpoint, growBy(1), syncFile, checkpoint, growBy(1), syncFile, checkpoint,
		}},
		{name: "full log", every: 12, actions: []action{
			create(400_000), openFile, change(360_000, 0), syncFile, change(360_000, 9000), syncFile, change(360_000, 30_000), syncFile,
		}},
		{name: "tail", every: 12, actions: []action{
			create(5000), openFile, change(9, 0), syncFile, growBy(largeBytes), change(largeBytes, 0), syncFile,
			growBy(9000), change(9, 0), syncFile,
		}},
	} {
		for _, s.mode = range []media.Mode{media.DiskSync, media.CacheFlush} {
			all = append(all, s)
		}
	}
	return all
}()
