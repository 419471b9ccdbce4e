package tier

import (
	"bytes"
	"encoding/binary"
	"errors"
	"iter"

	"example.com/rpcool/internal/puddle"
)

// Used reports, for each chunk, whether it is in a puddle.
func (f *File) Used() ([]bool, error) {
	directory, err := puddle.ReadDirectory(f.Fast, uint64(f.Chunks()*chunkBytes))
	used := make([]bool, f.Chunks())
	for chunk := f.first(); chunk < f.Chunks(); chunk++ {
		used[chunk] = directory[chunk] != 0
	}
	return used, err
}

// Copy makes one tier hold what the other does, in those of chunks that are in
// puddles, and durably if the places are stored. It writes only what differs.
func (f *File) Copy(chunks []uintptr, toSlow bool) error { return f.copy(chunks, toSlow, false) }

// recopy is Copy that follows one, and so needs no sync unless something has changed.
func (f *File) recopy(chunks []uintptr, toSlow bool) error { return f.copy(chunks, toSlow, true) }

func (f *File) copy(chunks []uintptr, toSlow, again bool) error {
	const blockBytes = 64 << 10
	used, err := f.Used()
	if err != nil {
		return err
	}
	var want, has []byte
	from, to, unsynced := f.tier(!toSlow), f.tier(toSlow), false
	for _, chunk := range chunks {
		if !used[chunk] {
			continue
		}
		if want == nil {
			want, has = make([]byte, chunkBytes), make([]byte, chunkBytes)
		}
		off := int64(chunk * chunkBytes)
		if err := to.Reserve(off, chunkBytes); err != nil {
			return err
		}
		if err := errors.Join(from.Read(want, off), to.Read(has, off)); err != nil {
			return err
		}
		for start, at := 0, 0; at <= chunkBytes; at += blockBytes {
			if at < chunkBytes && !bytes.Equal(want[at:at+blockBytes], has[at:at+blockBytes]) {
				continue
			}
			if start < at {
				if err := to.Write(want[start:at], off+int64(start)); err != nil {
					return err
				}
				unsynced = true
			}
			start = at + blockBytes
		}
		unsynced = unsynced || !again
	}
	if !unsynced || f.Places == nil {
		return nil
	}
	return f.sync(to)
}

// Switch places chunks in a tier, durably. After an error, either place may be the stored one.
func (f *File) Switch(chunks []uintptr, toSlow bool) error {
	f.mu.Lock()
	for _, chunk := range chunks {
		f.slow[chunk].Store(toSlow)
	}
	f.mu.Unlock()
	return f.Settle()
}

// Settle stores all the places. Those that were read need it too: their writer may have died before its sync.
func (f *File) Settle() error {
	if f.Places == nil {
		return nil
	}
	if err := f.Places.Write(f.Table(), 0); err != nil {
		return err
	}
	return f.Places.Sync()
}

// Table returns the places as they are stored.
func (f *File) Table() []byte {
	table := make([]byte, 0, 8*f.Chunks())
	for chunk := range f.Chunks() {
		w := fastWord
		if f.IsSlow(chunk) {
			w = slowWord
		}
		table = binary.LittleEndian.AppendUint64(table, uint64(w))
	}
	return table
}

// adjacent yields the offset and size of each group of adjacent chunks, which are in order.
func adjacent(chunks []uintptr) iter.Seq2[int64, int64] {
	return func(yield func(off, size int64) bool) {
		for len(chunks) > 0 {
			n := 1
			for n < len(chunks) && chunks[n] == chunks[0]+uintptr(n) {
				n++
			}
			if !yield(int64(chunks[0]*chunkBytes), int64(n)*chunkBytes) {
				return
			}
			chunks = chunks[n:]
		}
	}
}

// Release gives back the blocks of chunks in a tier that does not have them. A failure only wastes those.
func (f *File) Release(chunks []uintptr, inSlow bool) {
	for off, size := range adjacent(chunks) {
		_ = f.tier(inSlow).Discard(off, size)
	}
}

// Sweep is Release for all that a crash may have left. The places must be settled, and followed.
func (f *File) Sweep() {
	for s := range f.Stretches(0, int64(f.Chunks()*chunkBytes)) {
		_ = f.tier(!s.Slow).Discard(s.Off, s.Size)
	}
}

// In returns the chunks that are placed in a tier, and that keep is true of.
func (f *File) In(slow bool, keep func(chunk uintptr) bool) (chunks []uintptr) {
	for chunk := f.first(); chunk < f.Chunks(); chunk++ {
		if f.IsSlow(chunk) == slow && keep(chunk) {
			chunks = append(chunks, chunk)
		}
	}
	return chunks
}
