package pod

import (
	"encoding/binary"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"
)

// FuzzLetter changes one word of a page, as a late writer would. A reader gets all that was written, or nothing.
func FuzzLetter(f *testing.F) {
	for word := range uint8(6) {
		f.Add(uint64(0x101), []byte("a request"), word, uint32(1))
	}
	f.Add(uint64(0x101), make([]byte, MaxLetterBytes), uint8(3), uint32(1<<31))
	f.Fuzz(func(t *testing.T, serial uint64, text []byte, word uint8, flip uint32) {
		text = text[:min(len(text), MaxLetterBytes)]
		p := new(page)
		p.write(serial, text)
		got, ok := p.read(serial)
		require.True(t, ok)
		require.Equal(t, string(text), string(got))

		b := unsafe.Slice((*byte)(unsafe.Pointer(p)), unsafe.Sizeof(*p))[4*int(word):]
		binary.LittleEndian.PutUint32(b, binary.LittleEndian.Uint32(b)^flip)
		if got, ok = p.read(serial); ok {
			require.Equal(t, string(text), string(got))
		}
	})
}
