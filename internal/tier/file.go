// Package tier keeps a pool's chunks in two files, and moves them between those
// while the pool is in use.
//
//	fast, slow  the two files. A chunk has the same offset in both, and is in one
//	place       which that is. A free chunk has one too, so a writer chooses a tier by choosing a chunk
//	spare       a free chunk that is placed in the fast tier, and counts against its size
//	mover       the daemon's side of a pool
//	follower    a member's side, which maps each chunk from the file that has it
//	heat        the share of recent probes in which some member touched a chunk
//
// A move goes:
//
//	copy --> keep writers out --> copy what changed --> store the places --> all follow --> let writers in --> free the old
//
// While writers are out both files hold the same, so a crash may leave either place, and readers go on.
package tier

import (
	"encoding/binary"
	"errors"
	"iter"
	"sync"
	"sync/atomic"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/puddle"
)

const chunkBytes = puddle.ChunkBytes

// File is the two files as one media.File. Both are as long as the pool. It is safe for many goroutines.
type File struct {
	Fast, Slow media.File
	// Places stores a word for each chunk, which is never 0. It is nil if the files
	// are only a working copy, and for a member.
	Places media.File

	mu   sync.RWMutex // held to read while a file is used, so that its chunk is not freed meanwhile
	slow []atomic.Bool

	// The kernel tells only one caller of a failed sync, and a move's may have covered a rollback's writes.
	syncing sync.Mutex
	broken  error
}

// NewFile returns one with every chunk in the fast tier.
func NewFile(fast, slow media.File, poolBytes uintptr) *File {
	return &File{Fast: fast, Slow: slow, slow: make([]atomic.Bool, poolBytes/chunkBytes)}
}

// OpenFile returns one whose places are stored. It writes nothing.
func OpenFile(fast, slow, places media.File, poolBytes uintptr) (*File, error) {
	f := NewFile(fast, slow, poolBytes)
	f.Places = places
	table := make([]byte, 8*len(f.slow))
	for file, need := range map[media.File]int64{fast: int64(poolBytes), slow: int64(poolBytes), places: int64(len(table))} {
		if length, err := file.Size(); err != nil {
			return nil, err
		} else if length < need {
			return nil, errs.Damaged.Errorf("%s, byte %d: the file is cut short", file.Name(), length)
		}
	}
	if err := places.Read(table, 0); err != nil {
		return nil, err
	}
	for chunk := range f.Chunks() {
		w := media.Word(binary.LittleEndian.Uint64(table[8*chunk:]))
		if w != fastWord && (w != slowWord || chunk < puddle.FirstChunk(poolBytes)) {
			return nil, errs.Damaged.Errorf("%s, byte %d: the place of a chunk fails its check", places.Name(), 8*chunk)
		}
		f.slow[chunk].Store(w == slowWord)
	}
	return f, nil
}

// Neither is 0, or a zeroed file would disown the slow tier.
var slowWord, fastWord = media.Seal(1), media.Seal(2)

// Chunks returns how many the pool has.
func (f *File) Chunks() uintptr { return uintptr(len(f.slow)) }

func (f *File) first() uintptr { return puddle.FirstChunk(f.Chunks() * chunkBytes) }

// IsSlow returns a chunk's place.
func (f *File) IsSlow(chunk uintptr) bool { return f.slow[chunk].Load() }

// AnySlow reports whether part of a range, which is not empty, is in the slow tier.
func (f *File) AnySlow(off, size uintptr) bool {
	for chunk := off / chunkBytes; chunk <= (off+size-1)/chunkBytes; chunk++ {
		if f.IsSlow(chunk) {
			return true
		}
	}
	return false
}

// FastChunks counts those that are placed there, but for the prologue's.
func (f *File) FastChunks() (n int) {
	for chunk := f.first(); chunk < f.Chunks(); chunk++ {
		if !f.IsSlow(chunk) {
			n++
		}
	}
	return n
}

// Follow takes each chunk's place from slow, once no read or write is in progress.
func (f *File) Follow(slow func(chunk uintptr) bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for chunk := f.first(); chunk < f.Chunks(); chunk++ {
		if now := slow(chunk); now != f.IsSlow(chunk) {
			f.slow[chunk].Store(now)
		}
	}
}

func (f *File) tier(slow bool) media.File {
	if slow {
		return f.Slow
	}
	return f.Fast
}

// Stretch is some adjacent bytes that are in one tier.
type Stretch struct {
	Off, Size int64
	Slow      bool
}

// Stretches yields those that make up a range. No chunk moves meanwhile.
func (f *File) Stretches(off, size int64) iter.Seq[Stretch] {
	return func(yield func(Stretch) bool) {
		f.mu.RLock()
		defer f.mu.RUnlock()
		slowAt := func(off int64) bool { return uintptr(off)/chunkBytes < f.Chunks() && f.IsSlow(uintptr(off)/chunkBytes) }
		for end := off + size; off < end; {
			slow, to := slowAt(off), off&^(chunkBytes-1)+chunkBytes
			for to < end && slowAt(to) == slow {
				to += chunkBytes
			}
			if to = min(to, end); !yield(Stretch{off, to - off, slow}) {
				return
			}
			off = to
		}
	}
}

func (f *File) each(off, size int64, do func(file media.File, off, size int64) error) error {
	for s := range f.Stretches(off, size) {
		if err := do(f.tier(s.Slow), s.Off, s.Size); err != nil {
			return err
		}
	}
	return nil
}

// Name, Size, Read, Write, Sync, Reserve and Discard are media.File's.
func (f *File) Name() string         { return f.Fast.Name() }
func (f *File) Size() (int64, error) { return f.Fast.Size() }

func (f *File) Read(b []byte, from int64) error {
	return f.each(from, int64(len(b)), func(file media.File, off, size int64) error { return file.Read(b[off-from:][:size], off) })
}

func (f *File) Write(b []byte, from int64) error {
	return f.each(from, int64(len(b)), func(file media.File, off, size int64) error { return file.Write(b[off-from:][:size], off) })
}

func (f *File) Sync() error                   { return errors.Join(f.sync(f.Fast), f.sync(f.Slow)) }
func (f *File) Reserve(off, size int64) error { return f.each(off, size, media.File.Reserve) }
func (f *File) Discard(off, size int64) error { return f.each(off, size, media.File.Discard) }

// sync fails for good once it has failed.
func (f *File) sync(file media.File) error {
	f.syncing.Lock()
	defer f.syncing.Unlock()
	if f.broken == nil {
		f.broken = file.Sync()
	}
	return f.broken
}

// ReserveSlow is Reserve for the part of a range that is in the slow tier.
func (f *File) ReserveSlow(off, size int64) error {
	for s := range f.Stretches(off, size) {
		if !s.Slow {
			continue
		}
		if err := f.Slow.Reserve(s.Off, s.Size); err != nil {
			return err
		}
	}
	return nil
}
