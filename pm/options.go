package pm

import (
	"io/fs"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/debugging"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/member"
)

// Durability is what a commit survives, and by what means.
type Durability uint8

const (
	// DiskSync survives a power failure. Programs share a copy of the pool in
	// memory, and a commit syncs a log. It is the default on an ordinary disk.
	DiskSync = Durability(media.DiskSync)
	// CacheFlush survives a power failure by flushing the processor's caches. It
	// needs a DAX file system, and is the default there.
	CacheFlush = Durability(media.CacheFlush)
	// ProcessCrash survives the death of any process, but not of the host while
	// the pool is open. It is the default on tmpfs.
	ProcessCrash = Durability(media.ProcessCrash)
	// ForcedCacheFlush does CacheFlush's work on any medium, for tests and
	// benchmarks. It promises only what ProcessCrash does.
	ForcedCacheFlush = Durability(media.ForcedCacheFlush)
)

func (d Durability) String() string { return media.Mode(d).String() }

// Option configures Open, and Import, Clone and Remove as far as each says.
type Option func(*config)

type config struct {
	socket string
	spec   control.PoolSpec
	imports
	local []member.Option
}

func configure(name string, opts []Option) config {
	cfg := config{socket: control.SocketPath(), spec: control.PoolSpec{Name: name, Perm: 0o600}}
	for _, o := range opts {
		o(&cfg)
	}
	return cfg
}

// Create makes the pool if there is none of that name.
func Create() Option { return func(c *config) { c.spec.Create = true } }

// ReadOnly opens the pool without the means to change it.
func ReadOnly() Option { return func(c *config) { c.spec.ReadOnly = true } }

// InPod looks for the pool, and creates it, in the memory of this host's pod, where
// its other hosts can open it too. Without it, a name that this host has no pool
// of is still found there. Such a pool takes all of its size at once, 64 MiB by default.
func InPod() Option { return func(c *config) { c.spec.Pod = true } }

// WithSocket names the daemon's socket, in place of RPCOOL_SOCKET or the default.
func WithSocket(path string) Option { return func(c *config) { c.socket = path } }

// WithDurability chooses a new pool's durability, and insists on an old one's.
// Without it, a pool has the best that its medium gives.
func WithDurability(d Durability) Option { return func(c *config) { c.spec.Mode = media.Mode(d) } }

// WithMaxSize sets how far a new pool may grow: 8 MiB to 1 TiB, 16 GiB by
// default. Only the part in use takes storage.
func WithMaxSize(bytes int64) Option { return func(c *config) { c.spec.Size = uint64(max(bytes, 1)) } }

// WithMode sets who may read and write a new pool, as for a file: 0600 by default.
func WithMode(perm fs.FileMode) Option { return func(c *config) { c.spec.Perm = uint32(perm) } }

// SelfContained makes a new pool refuse, at every commit of every opener, a pointer
// into another pool, so that it can always be exported alone. Of an old pool it insists on that.
func SelfContained() Option { return func(c *config) { c.spec.SelfContained = true } }

// Debug makes this opening look for stores that were not logged, and for use of
// freed objects. A transaction or view that finds one undoes it, and fails with
// ErrUnlogged or ErrFreed. RPCOOL_DEBUG=1 does the same for every opening.
//
// It keeps a copy of the pool in memory, and goes through all of it for each
// transaction and view. A read-only opener has nothing to look for, and ignores it.
func Debug() Option { return func(c *config) { c.local = append(c.local, member.Debug) } }

func (c *config) readEnvironment() error {
	on, err := debugging.On()
	if on {
		Debug()(c)
	}
	return err
}
