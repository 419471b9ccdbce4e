package pm

import (
	"context"
	"fmt"
	"time"

	"example.com/rpcool/internal/collect"
)

// CollectOption configures Collect.
type CollectOption func(*collectConfig)

type collectConfig struct{ collect.Options }

// WithGrace sets how long programs have to link an object that they made, or
// unlinked, in an earlier transaction: 5 s by default, and at most an hour.
func WithGrace(d time.Duration) CollectOption { return func(c *collectConfig) { c.Grace = d } }

// DryRun makes Collect count what it would free, and free nothing. A read-only opener may ask for it.
func DryRun() CollectOption { return func(c *collectConfig) { c.DryRun = true } }

// Garbage is what Collect freed.
type Garbage struct {
	Objects int64
	Bytes   int64 // with each object rounded up to its size class
}

// Collect frees the objects that no root and no other pool reaches, cycles
// included, while the pool is in use. It looks twice, a grace apart, and frees what
// was unreachable both times. A Go variable does not keep an object.
//
// Writers wait while it looks and frees, and so do those of the daemon's other
// pools, unless they are SelfContained. It opens those pools, and fails if it cannot.
// What is freed while it runs is not reused until it returns.
//
// It frees in ordinary transactions, so ctx or a crash may end it anywhere; with
// an error it returns what it had freed. Do not call it within a transaction or a view.
func (p *Pool) Collect(ctx context.Context, opts ...CollectOption) (Garbage, error) {
	cfg := collectConfig{collect.Options{Grace: collect.DefaultGrace}}
	for _, set := range opts {
		set(&cfg)
	}
	r, err := collect.Run(ctx, p.member(), cfg.Options)
	if err != nil {
		err = fmt.Errorf("pm: collect %q: %w", p.Name(), err)
	}
	total, _ := r.Garbage.Sum()
	return Garbage(total), err
}
