package tagheap

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/errs"
)

// sample returns a heap with free blocks between its objects.
func sample(t testing.TB) (b []byte, objects []uint64) {
	b = make([]byte, 4096)
	h, err := At(b)
	require.NoError(t, err)
	var all []uint64
	for i := range uint64(24) {
		off, _, err := h.Alloc(1 + i*i%5*40)
		require.NoError(t, err)
		all = append(all, off)
	}
	for i, off := range all {
		if i%3 == 1 {
			require.NoError(t, h.Free(off))
		} else {
			objects = append(objects, off)
		}
	}
	return b, objects
}

func TestCheckFindsAnyFlippedBitOfItsOwn(t *testing.T) {
	b, objects := sample(t)
	h, _ := At(b)
	own := []uint64{magicAt, topAt, filledAt, listsAt + 8*classOf(minBlock), listsAt + 8*classOf(56)}
	for off := uint64(Start); off < h.top; {
		size, flags := h.peek(off)
		if own = append(own, off); flags&isFree != 0 {
			own = append(own, off+nextAt, off+previousAt, off+size-8)
		}
		off += size
	}
	n, _, err := h.Check()
	require.NoError(t, err)
	require.Len(t, objects, int(n))
	for _, off := range own {
		for bit := range uint64(64) {
			b[off+bit/8] ^= 1 << (bit % 8)
			h, err := At(b)
			if err == nil {
				_, _, err = h.Check()
			}
			require.Error(t, err, "bit %d at offset %d", bit, off)
			b[off+bit/8] ^= 1 << (bit % 8)
		}
	}
}

func TestTheLargestObjectHasAClass(t *testing.T) {
	require.Less(t, classOf(MaxBytes+minBlock), uint64(classes))
	require.LessOrEqual(t, filledAt+(classes+63)/64*8, listsAt)
}

// FuzzDamage overwrites two words, and then uses the heap, which may fail but not panic.
func FuzzDamage(f *testing.F) {
	whole, objects := sample(f)
	rng := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		f.Add(uint16(rng.Uint32()), rng.Uint64()>>rng.IntN(64), uint16(rng.Uint32()), uint16(rng.Uint32()))
	}
	f.Add(uint16(filledAt/8+2), ^uint64(0), uint16(0), uint16(0))
	f.Fuzz(func(t *testing.T, at uint16, value uint64, to, from uint16) {
		b := slices.Clone(whole)
		word := func(i uint16) []byte { return b[int(i)*8%len(b):][:8] }
		binary.LittleEndian.PutUint64(word(at), value)
		copy(word(to), word(from))
		for i, off := range append(slices.Clone(objects), value) {
			h, err := At(b)
			if err == nil {
				_, _, _ = h.Check() // it must end
				h, _ = At(b)
				size := 1 + uint64(i)*23
				var got uint64
				if got, _, err = h.Alloc(size); got != 0 {
					require.Equal(t, make([]byte, size), b[got:got+size])
					err = h.Free(off)
				}
			}
			if err != nil {
				require.Contains(t, []errs.Kind{errs.Damaged, errs.BadPointer, errs.Version}, errs.KindOf(err))
			}
		}
	})
}
