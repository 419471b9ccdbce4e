package dump

import (
	"os"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
)

// Snapshot is a copy of a pool in a temporary file that has no name.
type Snapshot struct {
	puddle.Image
	mapped []byte
}

// Take copies an image that has passed Verify, and does not change meanwhile.
func Take(m *puddle.Image, progress func(doneBytes, totalBytes int64)) (_ *Snapshot, err error) {
	total := m.Usage().PuddleBytes
	defer func() {
		if err != nil {
			err = errs.Storage.Errorf("cannot make a temporary copy of the pool: %w; set TMPDIR to a directory with %d MiB free", err, total>>20+1)
		}
	}()
	f, err := os.CreateTemp("", "rpcool-dump")
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }() // the mapping keeps it
	if err := os.Remove(f.Name()); err != nil {
		return nil, err
	}
	var done int64
	for start, size := range m.Extents() {
		for off, end := start, start+size; off < end; off += puddle.ChunkBytes {
			n, err := f.WriteAt(mem.Bytes(m.Mem+off, min(end-off, puddle.ChunkBytes)), int64(off))
			if err != nil {
				return nil, err
			}
			done += int64(n)
			progress(done, total)
		}
	}
	mapped, err := unix.Mmap(int(f.Fd()), 0, int(m.Size), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	return &Snapshot{puddle.Image{Range: m.Range, Mem: mem.Addr(&mapped[0])}, mapped}, nil
}

// Close gives the copy's room back.
func (s *Snapshot) Close() error { return unix.Munmap(s.mapped) }
