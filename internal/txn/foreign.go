package txn

// ErrOutside is in a commit's error if a pointer leads to the program's own memory.
var ErrOutside = errGoMemory

// Try runs fn, which may log, for a caller whose frames a panic must not cross.
// Any failure dooms the transaction.
func Try(h *Handle, fn func() error) (err error) {
	s := h.lane.scope
	err = errPanicked
	defer func() {
		if s.aborting {
			s.aborting, err = false, recover().(abortion).error
		}
		if err != nil {
			_ = s.doom(err)
		}
	}()
	return fn()
}
