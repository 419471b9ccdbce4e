package store

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"os"
	"path/filepath"

	"github.com/vmihailenco/msgpack/v5"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/pack"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/relocate"
)

// Manifest is what the daemon alone records of a pool.
type Manifest struct {
	Name          string
	UUID          [16]byte
	Address, Size uint64
	UID, GID      uint32
	Perm          uint32     // as a file's permission bits
	Asked         media.Mode // the durability asked for at creation
	SelfContained bool       `msgpack:",omitempty"` // it refuses pointers into other pools
	Pinned        bool       `msgpack:",omitempty"` // it is kept in the fast tier
	// Stages is the relocation that the data has yet to go through, first to last.
	Stages []relocate.Stage `msgpack:",omitempty"`
}

// Range returns the pool's addresses.
func (m *Manifest) Range() mem.Range {
	return mem.Range{Base: uintptr(m.Address), Size: uintptr(m.Size)}
}

// Header returns what the pool's data starts with.
func (m *Manifest) Header() *puddle.Header {
	return puddle.Header{Magic: puddle.PoolMagic, Version: puddle.Version, UUID: m.UUID, Pool: m.UUID, Address: m.Address, Size: m.Size}.Summed()
}

// A manifest is the magic, the format's version, msgpack, and a CRC-32C of all that.
const manifestMagic = "RPCoolMf"

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (m *Manifest) encode() ([]byte, error) {
	body, err := msgpack.Marshal(m)
	b := append(binary.LittleEndian.AppendUint32([]byte(manifestMagic), puddle.Version), body...)
	return binary.LittleEndian.AppendUint32(b, crc32.Checksum(b, castagnoli)), err
}

func decodeManifest(path string, b []byte) (m Manifest, _ error) {
	const bodyAt = len(manifestMagic) + 4
	end := len(b) - 4
	if end < bodyAt || string(b[:len(manifestMagic)]) != manifestMagic || binary.LittleEndian.Uint32(b[end:]) != crc32.Checksum(b[:end], castagnoli) {
		return m, errs.Damaged.Errorf("%s: bytes 0 to %d are cut short or fail their checksum", path, len(b))
	}
	if v := binary.LittleEndian.Uint32(b[len(manifestMagic):]); v != puddle.Version {
		return m, errs.Version.Errorf("%s has format %d, and this release reads format %d; use a later release", path, v, puddle.Version)
	}
	if err := pack.Unmarshal(b[bodyAt:end], &m); err != nil || !m.Asked.Valid() || puddle.CheckSize(m.Size) != nil {
		return Manifest{}, errs.Damaged.Errorf("%s: the fields from byte %d are not valid", path, bodyAt)
	}
	return m, nil
}

// Manifest reads the pool's manifest. If that fails, the result still has the
// pool's addresses where its data's header gives them.
func (d Dir) Manifest() (m Manifest, err error) {
	path := d.file(manifestFile)
	b, err := os.ReadFile(path)
	if err != nil {
		err = missing(err)
	} else if m, err = decodeManifest(path, b); err == nil && Key(m.Name) != filepath.Base(string(d)) {
		err = errs.Damaged.Errorf("%s is that of the pool %q, whose directory is %s", path, m.Name, Key(m.Name))
	}
	if err == nil {
		return m, nil
	}
	m = Manifest{}
	if f, openErr := os.Open(d.file(puddle.DataFile)); openErr == nil {
		var h puddle.Header
		if errors.Join(media.OS{File: f}.Read(h.Bytes(), 0), f.Close()) == nil && *h.Summed() == h {
			m.Address, m.Size = h.Address, h.Size
		}
	}
	return m, err
}

// SetManifest replaces the manifest, durably and whole.
func (d Dir) SetManifest(m *Manifest) error {
	b, err := m.encode()
	if err != nil {
		return err
	}
	return put(d.file(manifestFile), b, 0, true)
}
