package store

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/puddle"
)

var sample = Manifest{
	Name: "a/b", UUID: [16]byte([]byte("0123456789abcdef")), Address: 0x4b00_0000_0000, Size: 16 << 20,
	UID: 1000, GID: 100, Perm: 0o640, Asked: media.ProcessCrash,
}

const sampleBody = "\x88\xa4Name\xa3a/b\xa4UUID\xc4\x100123456789abcdef" +
	"\xa7Address\xcf\x00\x00\x4b\x00\x00\x00\x00\x00\xa4Size\xcf\x00\x00\x00\x00\x01\x00\x00\x00" +
	"\xa3UID\xce\x00\x00\x03\xe8\xa3GID\xce\x00\x00\x00\x64\xa4Perm\xce\x00\x00\x01\xa0\xa5Asked\xcc\x03"

func framed(version uint32, body []byte) []byte {
	b := append(binary.LittleEndian.AppendUint32([]byte("RPCoolMf"), version), body...)
	return binary.LittleEndian.AppendUint32(b, crc32.Checksum(b, crc32.MakeTable(crc32.Castagnoli)))
}

func TestStoredManifest(t *testing.T) {
	b, err := sample.encode()
	require.NoError(t, err)
	require.Equal(t, framed(1, []byte(sampleBody)), b)
	require.Equal(t, "ba7816bf8f01cfea414140de5dae2223", Key("abc"))
}

func TestEveryCutAndFlipOfAManifestIsNoticed(t *testing.T) {
	whole := framed(1, []byte(sampleBody))
	for bit := range 8 * len(whole) {
		flipped := bytes.Clone(whole)
		flipped[bit/8] ^= 1 << (bit % 8)
		for _, b := range [][]byte{flipped, whole[:bit/8]} {
			_, err := decodeManifest("dir/manifest", b)
			require.ErrorIs(t, err, errs.Damaged)
			require.ErrorContains(t, err, "dir/manifest: bytes 0 to")
		}
	}
}

func TestLaterFormatIsNotDamage(t *testing.T) {
	_, err := decodeManifest("manifest", framed(1000, []byte("anything")))
	require.ErrorIs(t, err, errs.Version)
}

func FuzzManifest(f *testing.F) {
	f.Add([]byte(sampleBody))
	f.Add(framed(1, []byte(sampleBody)))
	f.Add([]byte("\x81\xa4UUID\xc6\xff\xff\xff\xff"))
	f.Add([]byte{})
	f.Fuzz(func(t *testing.T, input []byte) {
		for _, b := range [][]byte{input, framed(1, input)} { // the second reaches the decoder
			m, err := decodeManifest("manifest", b)
			if err != nil {
				require.Contains(t, []errs.Kind{errs.Damaged, errs.Version}, errs.KindOf(err))
				continue
			}
			require.NoError(t, puddle.CheckSize(m.Size))
			require.True(t, m.Asked.Valid())
			b, err = m.encode()
			require.NoError(t, err)
			again, err := decodeManifest("manifest", b)
			require.NoError(t, err)
			require.Equal(t, m, again)
		}
	})
}
