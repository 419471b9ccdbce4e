package tier_test

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/tier"
)

// readable is a file that panics if it is written.
type readable struct {
	media.File
	size     int64
	contents []byte
}

func (f *readable) Name() string         { return "file" }
func (f *readable) Size() (int64, error) { return f.size, nil }

func (f *readable) Read(b []byte, off int64) error {
	clear(b[copy(b, f.contents[off:]):])
	return nil
}

// Only what Table would write for a pool opens, and it gives the same places back.
func FuzzOpenFile(f *testing.F) {
	const chunks, poolBytes = 4, 4 * puddle.ChunkBytes
	fast, slow := media.Seal(2).Bytes(), media.Seal(1).Bytes()
	sound := bytes.Join([][]byte{fast, slow, fast, slow}, nil)
	f.Add(sound, uint8(0), uint8(0))
	f.Add(sound, uint8(1), uint8(0))
	f.Add(sound, uint8(0), uint8(1))
	f.Add(sound[:31], uint8(0), uint8(0))
	f.Add(make([]byte, 32), uint8(0), uint8(0))
	f.Add(bytes.Repeat(slow, chunks), uint8(0), uint8(0))
	f.Fuzz(func(t *testing.T, table []byte, fastLacks, slowLacks uint8) {
		want := len(table) >= 8*chunks && fastLacks|slowLacks == 0
		for i := 0; i < chunks && want; i++ {
			want = bytes.Equal(table[8*i:][:8], fast) || i > 0 && bytes.Equal(table[8*i:][:8], slow)
		}
		file, err := tier.OpenFile(&readable{size: poolBytes - int64(fastLacks)}, &readable{size: poolBytes - int64(slowLacks)},
			&readable{size: int64(len(table)), contents: table}, poolBytes)
		if !want {
			require.ErrorIs(t, err, errs.Damaged)
			return
		}
		require.NoError(t, err)
		require.Equal(t, table[:8*chunks], file.Table())
	})
}
