package window

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
)

// Second is a file that has some parts of a heap in place of its own file, at the same offsets.
type Second struct {
	File      *os.File
	PartBytes uintptr
	Has       func(part uintptr) bool
}

// split is the files of a heap that has two. They are the process's own
// descriptors, with the access that its Mappings need most.
type split struct {
	first, second *os.File
	flags         int // for the first
	inSecond      []bool
}

// MapSplit is MapAs for a heap with a second file.
func MapSplit(f *os.File, second Second, r mem.Range, writes bool, flags int) (*Mapping, error) {
	return mapAt(f, r, writes, flags, 0, &second)
}

func duplicate(f *os.File) (*os.File, error) {
	fd, err := unix.FcntlInt(f.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, errs.Limit.Errorf("%w; raise the limit on open files (ulimit -n)", err)
	}
	return os.NewFile(uintptr(fd), f.Name()), nil
}

// mapSplit maps each part once, so a reader in this process never sees the wrong file.
func (s *shared) mapSplit(f *os.File, second *Second, writes bool, flags int) error {
	first, firstErr := duplicate(f)
	other, otherErr := duplicate(second.File)
	next := &split{first, other, flags, make([]bool, s.place.Size/second.PartBytes)}
	if s.split != nil {
		next.inSecond = s.split.inSecond
	}
	err := errors.Join(firstErr, otherErr)
	if err == nil {
		err = next.remap(s.place, writes, second.Has, true)
	}
	if err != nil {
		if next.close(); s.users == 0 {
			err = errors.Join(err, reserve(s.place, unix.MAP_FIXED))
		}
		return err
	}
	s.split.close()
	s.split = next
	return nil
}

// remap maps the parts that have moved, or all.
func (s *split) remap(place mem.Range, writes bool, inSecond func(part uintptr) bool, all bool) error {
	parts := uintptr(len(s.inSecond))
	size := place.Size / parts
	for from := uintptr(0); from < parts; {
		second, to := inSecond(from), from+1
		if !all && second == s.inSecond[from] {
			from++
			continue
		}
		for to < parts && inSecond(to) == second && (all || s.inSecond[to] != second) {
			to++
		}
		f, flags := s.first, s.flags
		if second {
			f, flags = s.second, unix.MAP_SHARED
		}
		if err := mapFile(f, mem.Range{Base: place.Base + from*size, Size: (to - from) * size}, int64(from*size), writes, flags); err != nil {
			return err
		}
		for ; from < to; from++ {
			s.inSecond[from] = second
		}
	}
	return nil
}

// Follow maps each part of a split heap from the file that now has it. Both must
// hold the same bytes there, so that a reader meanwhile notices nothing.
func (m *Mapping) Follow(inSecond func(part uintptr) bool) error {
	process.mu.Lock()
	defer process.mu.Unlock()
	return m.split.remap(m.place, m.writers > 0, inSecond, false)
}

func (s *split) close() {
	if s != nil {
		_, _ = s.first.Close(), s.second.Close() // they were only mapped
	}
}
