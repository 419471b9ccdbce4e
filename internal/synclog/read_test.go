package synclog

import (
	"encoding/binary"
	"errors"
	"slices"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/dirty"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/plog"
)

// buffer is a Medium in memory, which does not grow.
type buffer struct {
	media.File
	bytes  []byte
	writes int
}

func (f *buffer) Name() string                           { return "buffer" }
func (f *buffer) Size() (int64, error)                   { return int64(len(f.bytes)), nil }
func (f *buffer) Sync() error                            { return nil }
func (f *buffer) Reserve(_, _ int64) error               { return nil }
func (f *buffer) Map(length int64) ([]byte, error)       { return f.bytes[:length], nil }
func (f *buffer) WriteDurably(b []byte, off int64) error { return f.Write(b, off) }

func (f *buffer) Read(b []byte, off int64) error {
	clear(b[copy(b, f.bytes[min(off, int64(len(f.bytes))):]):])
	return nil
}

func (f *buffer) Write(b []byte, off int64) error {
	f.writes++
	copy(f.bytes[off:][:len(b)], b)
	return nil
}

func (f *buffer) Resize(length int64) error {
	f.writes++
	f.bytes = f.bytes[:length]
	return nil
}

const testBytes = 2 * mem.PageBytes

// formatted returns a file with a page to spare past its contents.
func formatted(t testing.TB) *buffer {
	f := &buffer{bytes: make([]byte, Length(testBytes)+mem.PageBytes)}
	require.NoError(t, Format(f, testBytes))
	f.writes = 0
	return f
}

func TestHeaderLayout(t *testing.T) {
	var h header
	require.Equal(t, []uintptr{8, 12, 16, 64, 72, 80}, []uintptr{
		unsafe.Offsetof(h.Version), unsafe.Offsetof(h.Sum), unsafe.Offsetof(h.UUID), unsafe.Offsetof(h.Size), unsafe.Offsetof(h.Sequence), unsafe.Sizeof(h),
	})
}

// A later Sync may begin with the very entry that a torn commit lacked.
func TestATornCommitIsNeverCompleted(t *testing.T) {
	f, now := formatted(t), make([]byte, testBytes)
	l, err := Open(f, nil)
	require.NoError(t, err)
	now[0], now[1000] = 1, 2
	require.NoError(t, l.Commit(now, []dirty.Page{{Lines: dirty.AllLines}}))
	first := f.bytes[logOffset:][:plog.EntryBytes(mem.LineBytes)]
	lost := slices.Clone(first)
	clear(first)
	clear(f.bytes[ContentsOffset:])
	_, err = Open(f, nil)
	require.NoError(t, err)

	copy(first, lost)
	l, err = Open(f, nil)
	require.NoError(t, err)
	require.Equal(t, make([]byte, testBytes), l.Stored())
}

// scriptBytes is the size of an entry's description: its place, kind, offset and number.
const scriptBytes = 18

func scripted(inTail byte, kind plog.Kind, offset, number uint64) []byte {
	return binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64([]byte{inTail, byte(kind)}, offset), number)
}

// FuzzOpen gives entries sound checksums, which chance would not, and then overwrites some bytes.
func FuzzOpen(f *testing.F) {
	end := uint64(Length(testBytes))
	commit := scripted(0, plog.Commit, 0, testBytes)
	for _, script := range [][]byte{
		nil,
		scripted(0, plog.Redo, 64, 128),
		scripted(0, plog.Redo, testBytes-64, 128),
		scripted(0, plog.Redo, 1<<64-64, 128),
		scripted(0, plog.Redo, 1, 64),
		scripted(0, plog.Redo, testBytes, 0),
		scripted(0, plog.Undo, 0, 8),
		scripted(0, plog.Commit, 0, 1<<63),
		scripted(0, plog.Commit, 0, MaxBytes),
		slices.Concat(scripted(1, plog.Redo, 0, 64), scripted(0, plog.Reserve, end, 128)),
		slices.Concat(scripted(1, plog.Redo, 0, 64), scripted(0, plog.Reserve, end, plog.MaxBytes)),
		slices.Concat(scripted(1, plog.Reserve, end, 64), scripted(0, plog.Reserve, end, 64)),
	} {
		f.Add(slices.Concat(script, commit), uint32(0), []byte(nil), uint16(0))
		f.Add(slices.Concat(script, commit, commit), uint32(logOffset+9), []byte{1}, uint16(4000))
	}
	sound := formatted(f)
	h, _, err := readHeader(sound)
	require.NoError(f, err)
	f.Fuzz(func(t *testing.T, script []byte, at uint32, noise []byte, cut uint16) {
		file, cursors := &buffer{bytes: slices.Clone(sound.bytes)}, [2]plog.Cursor{}
		for i := range cursors {
			cursors[i] = plog.Cursor{Salt: h.salt(), Sequence: 1}
		}
		for ; len(script) >= scriptBytes; script = script[scriptBytes:] {
			c, room := &cursors[script[0]%2], [][]byte{file.bytes[logOffset:ContentsOffset], file.bytes[end:]}[script[0]%2]
			kind, offset, number := plog.Kind(script[1]%8), binary.LittleEndian.Uint64(script[2:]), binary.LittleEndian.Uint64(script[10:])
			payload := plog.SizePayload(number)
			switch kind {
			case plog.Redo:
				payload = slices.Repeat([]byte{1}, int(number%1024))
			case plog.Commit:
				offset ^= c.Chain
			}
			if c.At+int64(plog.EntryBytes(len(payload))) > int64(len(room)) {
				break
			}
			if c.Encode(room[c.At:], kind, offset, payload); kind == plog.Commit {
				c.Settled, c.Chain = c.At, 0
			}
		}
		copy(file.bytes[int(at)%len(file.bytes):], noise)
		file.bytes = slices.Clip(file.bytes[:len(file.bytes)-int(cut)])

		l, err := Open(file, nil)
		if err != nil {
			require.True(t, errors.Is(err, errs.Damaged) || errors.Is(err, errs.Version), err)
			require.Zero(t, file.writes)
			return
		}
		repaired := slices.Clone(l.Stored())
		again, err := Open(file, nil)
		require.NoError(t, err)
		require.Equal(t, l.Size, again.Size)
		require.Equal(t, repaired, again.Stored())
	})
}
