package fams

import "example.com/rpcool/internal/media"

// Durability is what a Sync survives, and by what means.
type Durability uint8

const (
	// DiskSync survives a power failure, with one flush. It is the default on a disk.
	DiskSync = Durability(media.DiskSync)
	// CacheFlush survives one with non-temporal stores and two fences. It needs a
	// DAX file system, and is the default there.
	CacheFlush = Durability(media.CacheFlush)
	// ProcessCrash survives the death of the program. If the host fails before the
	// kernel has written the file, it may be damaged. It is the default on tmpfs.
	ProcessCrash = Durability(media.ProcessCrash)
	// ForcedCacheFlush does CacheFlush's work on any medium, for tests and
	// benchmarks. It promises only what ProcessCrash does.
	ForcedCacheFlush = Durability(media.ForcedCacheFlush)
)

func (d Durability) String() string { return media.Mode(d).String() }

// Tracking is how a Sync finds the memory that may have changed.
type Tracking uint8

const (
	// WriteProtect has the kernel note the pages written since the last Sync, at a page
	// fault each. It needs Linux 6.7 and userfaultfd, and is the default where they are.
	// It is not for files on DAX.
	WriteProtect Tracking = iota + 1
	// CopiedPages compares every page written since the file was opened or rolled
	// back. It works everywhere, and is the default where WriteProtect does not.
	CopiedPages
	// Marks looks only where Mark or MarkSlice said to, and holds the whole file in
	// memory. It is the default in a program that `rpcool instrument` built.
	Marks
)

func (t Tracking) String() string {
	switch t {
	case WriteProtect:
		return "write-protect"
	case CopiedPages:
		return "copied-pages"
	case Marks:
		return "marks"
	}
	return "none"
}

// Option configures Open.
type Option func(*config)

type config struct {
	durability       Durability
	tracking         Tracking
	maxBytes         int
	readOnly, verify bool
}

// WithDurability insists on a durability, in place of the best that the medium gives.
func WithDurability(d Durability) Option { return func(c *config) { c.durability = d } }

// WithTracking insists on a way of tracking.
func WithTracking(t Tracking) Option { return func(c *config) { c.tracking = t } }

// WithMaxSize sets how far this opening may grow the file, up to 1 TiB. The default
// is 16 GiB, or four times its size if that is more. It takes only addresses.
func WithMaxSize(bytes int) Option { return func(c *config) { c.maxBytes = max(bytes, 1) } }

// ReadOnly reads the last Sync into memory, which cannot be written and never changes.
// It works beside a writer, and after a crash, and writes nothing. Open's size is ignored.
func ReadOnly() Option { return func(c *config) { c.readOnly = true } }

// Verify makes a file that is tracked by Marks look for stores that have none. A Sync
// that finds one commits nothing, and fails with ErrUnmarked and the offsets; the next
// takes them in. It costs what CopiedPages does. RPCOOL_DEBUG=1 does the same for every file.
func Verify() Option { return func(c *config) { c.verify = true } }
