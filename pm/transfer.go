package pm

import (
	"context"
	"fmt"
	"io"

	"example.com/rpcool/internal/export"
	"example.com/rpcool/internal/member"
)

// Export writes up to 64 pools to w, as they all were at one moment. They may be
// open read-only. Transactions go on meanwhile and never wait for w; if any ran,
// they wait once at the end, while the pools are read again.
//
// A pointer into a pool that is not among them is ErrBadPointer, with its field
// and that pool. After any error, what was written cannot be imported.
func Export(ctx context.Context, w io.Writer, pools ...*Pool) error {
	var members []*member.Member
	for _, p := range pools {
		members = append(members, p.member())
	}
	if err := member.Export(ctx, w, 0, members...); err != nil {
		return fmt.Errorf("pm: export: %w", err)
	}
	return nil
}

// Import makes a pool called name from an export, which it reads to its end. The
// pool keeps its addresses if they are free. If not, its pointers are rewritten
// when it is first opened, so a copy can be open beside its original.
//
// The export is not trusted. One that is cut short or altered, or has a pointer
// that does not lead to a value of its type, is ErrDamaged and leaves nothing.
//
// WithMode, WithDurability and SelfContained are as for a new pool. WithMaxSize
// bounds the storage that the export may take now; a pool may grow as far as its original.
func Import(ctx context.Context, r io.Reader, name string, opts ...Option) error {
	if err := configure(name, opts).importer().From(ctx, r); err != nil {
		return fmt.Errorf("pm: import %q: %w", name, err)
	}
	return nil
}

// Clone is Export straight into Import. Unless the options say otherwise, the
// copy has the original's daemon and durability.
func Clone(ctx context.Context, original *Pool, name string, opts ...Option) error {
	m := original.member()
	im := configure(name, append([]Option{WithSocket(m.Daemon.Session().Socket())}, opts...)).importer()
	if err := im.Clone(ctx, nil, m); err != nil {
		return fmt.Errorf("pm: clone %q as %q: %w", m.Name, name, err)
	}
	return nil
}

// imports is what only Import and Clone are told.
type imports struct {
	names            map[string]string
	clearBadPointers bool
}

func (c config) importer() member.Import {
	return member.Import{Socket: c.socket, Spec: c.spec, Names: c.names, Policy: export.Policy{MaxBytes: c.spec.Size, ClearBadPointers: c.clearBadPointers}}
}

// WithName gives Import the name for a pool that was exported with the first.
// Each needs one, so that a file cannot choose where it lands.
func WithName(exported, name string) Option {
	return func(c *config) {
		if c.names == nil {
			c.names = map[string]string{}
		}
		c.names[exported] = name
	}
}

// ClearBadPointers has Import and Clone make nil each pointer, string and slice
// that they would refuse. It saves the rest of a pool that pointed to something freed.
func ClearBadPointers() Option { return func(c *config) { c.clearBadPointers = true } }
