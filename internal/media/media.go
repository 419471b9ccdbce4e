// Package media makes bytes durable. Pools reach their storage
// through File and Cache alone, so that a test can put a simulator there.
//
//	written   in a cache that a power failure loses, whole or in part, in any order
//	flushed   on its way; durable once the same goroutine has fenced
//	durable   fenced, or synced
//
// An aligned word of 8 bytes never tears, and a write never damages the bytes beside it.
package media

// Mode is what a pool's commits survive, and how. The numbers are stored.
type Mode uint8

// The modes.
const (
	Auto Mode = iota
	DiskSync
	CacheFlush
	ProcessCrash
	ForcedCacheFlush
	modeCount
)

var modeNames = [modeCount]string{"auto", "disk-sync", "cache-flush", "process-crash", "forced-cache-flush"}

func (m Mode) String() string {
	if !m.Valid() {
		return "unknown"
	}
	return modeNames[m]
}

// Valid reports whether m is one of the modes.
func (m Mode) Valid() bool { return m < modeCount }

// Flushes reports whether m makes stores durable in place.
func (m Mode) Flushes() bool { return m == CacheFlush || m == ForcedCacheFlush }

// File is a stored or shared file.
type File interface {
	Name() string
	// Read fills b, with zeros past the file's end.
	Read(b []byte, off int64) error
	Write(b []byte, off int64) error
	Size() (int64, error)
	// Sync makes all writes durable. After one failure, a success means nothing.
	Sync() error
	// Reserve backs a range with blocks, and keeps what it holds.
	Reserve(off, size int64) error
	// Discard gives a range's blocks back. What it then holds is undefined.
	Discard(off, size int64) error
}

// Cache makes stores to mapped memory durable.
type Cache interface {
	// Flush starts to write back the lines that hold size bytes at addr.
	Flush(addr, size uintptr)
	// Stream copies and flushes whole lines to an aligned dst, without caching them.
	Stream(dst, src, size uintptr)
	// Put is Stream for one word.
	Put(dst uintptr, word uint64)
	Fence()
}
