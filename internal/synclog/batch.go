package synclog

import (
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
)

const batchBytes = 256 << 10

// batch joins writes that are near each other, since a system call costs more than copying a page.
type batch struct {
	file  media.File
	off   int64
	bytes []byte
}

// add writes b at off, by the next flush. mapped is the file as it now is.
func (w *batch) add(mapped []byte, off int64, b []byte) error {
	if end := w.off + int64(len(w.bytes)); len(w.bytes) > 0 && off >= end && off-end < mem.PageBytes && len(w.bytes) < batchBytes {
		w.bytes = append(append(w.bytes, mapped[end:off]...), b...)
		return nil
	}
	err := w.flush()
	w.off, w.bytes = off, append(w.bytes, b...)
	return err
}

func (w *batch) flush() (err error) {
	if len(w.bytes) > 0 {
		err, w.bytes = w.file.Write(w.bytes, w.off), w.bytes[:0]
	}
	return err
}
