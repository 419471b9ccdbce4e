// Package pause has the waits that end with a context. None is on the path of a warm call.
package pause

import (
	"context"
	"time"
)

// For sleeps for d. If ctx ends first, it returns ctx's error.
func For(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Until calls done after each of a series of pauses, which double from first to
// longest, until it is true or ctx ends.
func Until(ctx context.Context, first, longest time.Duration, done func() bool) {
	for d := first; For(ctx, d) == nil && !done(); {
		d = min(2*d, longest)
	}
}

// Bound returns a context that ends after patience, unless that is 0.
func Bound(ctx context.Context, patience time.Duration) (context.Context, context.CancelFunc) {
	if patience == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, patience)
}
