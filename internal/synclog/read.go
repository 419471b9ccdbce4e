package synclog

import (
	"fmt"

	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/plog"
)

// State is what a file's header and log say. Reading it writes nothing.
type State struct {
	Size     int64 // of the contents, as of the last commit
	Sequence uint64

	file media.File
	salt uint32
	end  int64 // of the last commit, in the log
}

// Read checks a file, and all of its log.
func Read(f media.File) (*State, error) {
	h, length, err := readHeader(f)
	if err != nil {
		return nil, err
	}
	s := &State{Size: int64(h.Size.Value()), Sequence: h.Sequence.Value(), file: f, salt: h.salt()}
	if err := s.scan(); err != nil {
		return nil, err
	}
	if length < Length(s.Size) {
		return nil, cutShort(f, length, Length(s.Size))
	}
	return s, s.Replay(func(int64, []byte) error { return nil })
}

func (s *State) reader(what string, off, size int64) (*plog.Reader, error) {
	label := fmt.Sprintf("the %s of %s, from byte %d", what, s.file.Name(), off)
	return plog.NewReader(media.Section{File: s.file, Label: label, Offset: off, Bytes: size}, plog.Cursor{Salt: s.salt, Sequence: s.Sequence})
}

// scan finds the last commit.
func (s *State) scan() error {
	r, err := s.reader("log", logOffset, logBytes)
	for err == nil {
		at, chain := r.At, r.Chain
		var e plog.Entry
		switch e, err = r.Next(); {
		case err != nil:
		case e.Kind == 0, e.Kind == plog.Commit && e.Offset != chain:
			r.At = at
			return r.CheckEnd()
		case e.Kind == plog.Commit && e.Size()-1 < MaxBytes:
			s.Size, s.end, r.Chain = max(s.Size, int64(e.Size())), r.At, 0
		case e.Kind != plog.Redo && e.Kind != plog.Reserve:
			err = r.Damaged(at, "has no place here")
		}
	}
	return err
}

// Replay calls apply for the bytes that each commit in the log puts at an offset of the contents, in order.
func (s *State) Replay(apply func(off int64, b []byte) error) error {
	r, err := s.reader("log", logOffset, logBytes)
	if err != nil {
		return err
	}
	return s.replay(r, s.end, false, apply)
}

func (s *State) replayTail(off, size int64, apply func(int64, []byte) error) error {
	r, err := s.reader("tail", off, size)
	if err != nil {
		return err
	}
	return s.replay(r, size, true, apply)
}

func (s *State) replay(r *plog.Reader, end int64, inTail bool, apply func(int64, []byte) error) error {
	room := uint64(Length(s.Size) - ContentsOffset)
	for r.At < end {
		at := r.At
		e, err := r.Next()
		switch size := uint64(len(e.Payload)); {
		case err != nil, e.Kind == plog.Commit && !inTail:
		case e.Kind == plog.Redo && e.Offset <= room && size <= room-e.Offset && (e.Offset|size)%mem.LineBytes == 0:
			err = apply(int64(e.Offset), e.Payload)
		case e.Kind == plog.Reserve && !inTail && e.Offset == uint64(Length(s.Size)) && e.Size() <= plog.MaxBytes:
			err = s.replayTail(int64(e.Offset), int64(e.Size()), apply)
		default:
			err = r.Damaged(at, "was durable, but is cut short, fails its checksum, or leads outside the contents")
		}
		if err != nil {
			return err
		}
	}
	return nil
}
