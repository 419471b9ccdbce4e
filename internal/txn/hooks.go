package txn

import (
	"errors"
	"slices"

	"example.com/rpcool/internal/errs"
)

// hook is a function to call after a transaction that ends in one way.
type hook struct {
	onCommit bool
	fn       func()
}

// OnCommit has fn called once the transaction is durable.
func OnCommit(h *Handle, fn func()) { h.lane.addHook(hook{true, fn}) }

// OnAbort has fn called once the transaction is rolled back.
func OnAbort(h *Handle, fn func()) { h.lane.addHook(hook{false, fn}) }

func (l *lane) addHook(h hook) {
	switch {
	case l.scope == nil:
		panic(errOver)
	case h.fn == nil:
		l.scope.abort(errs.Unsupported.Errorf("a nil function cannot be a hook"))
	}
	l.scope.hooks = append(l.scope.hooks, h)
}

// runHooks follows a transaction that tried to commit or not, and ended with err.
// It defers them, so that one's panic does not skip the rest.
func (s *scope) runHooks(tried bool, err error) {
	hooks := s.hooks
	if s.hooks = nil; tried && errors.Is(err, errs.Storage) {
		return // the outcome is unknown
	}
	if err == nil {
		slices.Reverse(hooks)
	}
	for _, h := range hooks {
		if h.onCommit == (err == nil) {
			defer h.fn()
		}
	}
}
