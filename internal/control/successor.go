package control

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/pause"
)

// longestRetry bounds the time between looks for a daemon or a server.
const longestRetry = 100 * time.Millisecond

// Retry calls try, at growing intervals, while its error is one of kinds. If ctx
// ends first, the error is both the last of those and ctx's.
func Retry(ctx context.Context, try func() error, kinds ...errs.Kind) error {
	var last error
	for wait := 2 * time.Millisecond; ; wait = min(2*wait, longestRetry) {
		err, again := try(), false
		for _, kind := range kinds {
			again = again || errors.Is(err, kind)
		}
		switch {
		case again:
			last = err
		case last == nil || ctx.Err() == nil || !errors.Is(err, ctx.Err()):
			return err
		}
		if pause.For(ctx, wait) != nil {
			return errors.Join(last, ctx.Err())
		}
	}
}

// watchers has a channel of capacity one for each socket, so that one of a
// process's sessions looks for the next daemon, however many wait.
var watchers sync.Map

func awaitDaemon(ctx context.Context, socket string) (s *Session, err error) {
	turn, _ := watchers.LoadOrStore(socket, make(chan struct{}, 1))
	select {
	case turn.(chan struct{}) <- struct{}{}:
		defer func() { <-turn.(chan struct{}) }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	err = Retry(ctx, func() (err error) {
		s, err = Open(ctx, socket)
		return err
	}, errs.NoDaemon, errs.Denied) // a new socket is private for a moment
	return s, err
}

// Successor waits for s to lose its daemon, and returns a session with the next
// one, for which resume has succeeded. The caller still closes s, when it no
// longer maps what that daemon gave it.
func (s *Session) Successor(ctx context.Context, resume func(*Session) error) (next *Session, err error) {
	select {
	case <-s.ended:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	defer s.expect(unix.F_UNLCK)
	if !errors.Is(s.failure, errs.NoDaemon) {
		return nil, s.failure
	}
	err = Retry(ctx, func() (err error) {
		if next, err = awaitDaemon(ctx, s.socket); err != nil {
			return err
		}
		if err = resume(next); err != nil {
			_, next = next.Close(), nil // the first error says more
		}
		return err
	}, errs.NoDaemon, errs.NoCluster, errs.Quota, errs.Limit) // a limit on descriptors
	return next, err
}

// ExpectedByte is the byte of a run's pin that a server locks while it will
// want its name from the next daemon. The rest is locked for the run's heaps.
const ExpectedByte = 0

// expect only saves a wait, so its failure needs no answer.
func (s *Session) expect(how int16) {
	_ = unix.FcntlFlock(s.pin.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: how, Start: ExpectedByte, Len: 1})
}
