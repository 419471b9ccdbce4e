package txn

// ErrOutside is in a commit's error if a pointer leads to the program's own memory.
var ErrOutside = errGoMemory

// TryLog is Log for a caller whose frames a panic must not cross. An error dooms the transaction.
func TryLog(h *Handle, addr, size uintptr) (err error) {
	s := h.lane.scope
	defer func() {
		if s != nil && s.aborting {
			s.aborting, err = false, recover().(abortion).error
		}
	}()
	h.lane.Log(addr, size)
	return nil
}
