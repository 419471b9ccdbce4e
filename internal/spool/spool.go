// Package spool keeps output that is made while a lock is held, so that a slow
// reader does not prolong that.
package spool

import (
	"fmt"
	"io"
	"os"
)

const (
	partBytes   = 1 << 20
	memoryBytes = 16 * partBytes
)

// Spool keeps its first 16 MiB in memory, and the rest in a file without a name
// in the temporary directory. The zero value is empty.
type Spool struct {
	parts [][]byte
	file  *os.File
}

func (s *Spool) Write(b []byte) (n int, err error) {
	for n < len(b) && s.file == nil {
		last := len(s.parts) - 1
		switch {
		case last >= 0 && len(s.parts[last]) < partBytes:
			more := min(len(b)-n, partBytes-len(s.parts[last]))
			s.parts[last], n = append(s.parts[last], b[n:n+more]...), n+more
		case len(s.parts) < memoryBytes/partBytes:
			s.parts = append(s.parts, make([]byte, 0, partBytes))
		default:
			if s.file, err = os.CreateTemp("", "rpcool-"); err == nil {
				err = os.Remove(s.file.Name())
			}
			if err != nil {
				return n, noRoom(err)
			}
		}
	}
	if n == len(b) {
		return n, nil
	}
	more, err := s.file.Write(b[n:])
	if err != nil {
		err = noRoom(err)
	}
	return n + more, err
}

func noRoom(err error) error {
	return fmt.Errorf("cannot set output aside (%w); set TMPDIR to a directory with room", err)
}

// WriteTo writes all that s was given.
func (s *Spool) WriteTo(w io.Writer) (n int64, _ error) {
	for _, part := range s.parts {
		more, err := w.Write(part)
		if n += int64(more); err != nil {
			return n, err
		}
	}
	if s.file == nil {
		return n, nil
	}
	if _, err := s.file.Seek(0, io.SeekStart); err != nil {
		return n, err
	}
	more, err := io.Copy(w, s.file)
	return n + more, err
}

// Close gives the file's room back.
func (s *Spool) Close() error {
	if s.file == nil {
		return nil
	}
	return s.file.Close()
}
