package fams_test

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/short"
	"example.com/rpcool/internal/synclog"
	"example.com/rpcool/pm/fams"
)

var writeFileFixture = flag.Bool("write-file-fixture", false, "write the file for this version of the format, which must not exist")

func fileFixturePath(version int) string { return fmt.Sprintf("testdata/file-%d.gz", version) }

func fileFixture(version int) []byte {
	return must(io.ReadAll(must(gzip.NewReader(bytes.NewReader(must(os.ReadFile(fileFixturePath(version))))))))
}

// fixtureSyncs are what each Sync wrote, at the end of so many bytes. Only the log has the last two.
var fixtureSyncs = []struct {
	size int
	text string
}{{100, "in the contents"}, {5000, "in the log"}, {9000, "in the log's last commit"}}

func fixtureContents(syncs int) (b []byte) {
	for _, s := range fixtureSyncs[:syncs] {
		b = append(append(b, make([]byte, s.size-len(b)-len(s.text))...), s.text...)
	}
	return b
}

func TestWriteFileFixture(t *testing.T) {
	if !*writeFileFixture {
		return
	}
	path := tempPath(t)
	f := open(t, path, 1)
	var contents []byte
	for i, s := range fixtureSyncs {
		require.NoError(t, f.Grow(s.size))
		copy(fams.MarkSlice(f.Bytes()), fixtureContents(i+1))
		if require.NoError(t, f.Sync()); i == 0 {
			require.NoError(t, f.Close())
			f, contents = open(t, path, 0), must(os.ReadFile(path))[synclog.ContentsOffset:]
		}
	}
	whole := must(os.ReadFile(path))
	clear(whole[synclog.ContentsOffset:]) // as a power failure may leave it
	copy(whole[synclog.ContentsOffset:], contents)
	out := must(os.OpenFile(fileFixturePath(synclog.Version), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644))
	packed := must(gzip.NewWriterLevel(out, gzip.BestCompression))
	must(packed.Write(whole))
	require.NoError(t, errors.Join(packed.Close(), out.Close()))
}

func TestEveryFormatOfAFileOpens(t *testing.T) {
	for version := 1; version <= synclog.Version; version++ {
		path, old, want := tempPath(t), fileFixture(version), fixtureContents(3)
		require.NotContains(t, string(old[synclog.ContentsOffset:]), "log")
		require.NoError(t, os.WriteFile(path, old, 0o600))
		requireBytes(t, want, open(t, path, 0, fams.ReadOnly()).Bytes())
		requireBytes(t, old, must(os.ReadFile(path)))
		requireBytes(t, want, open(t, path, 0).Bytes())
		requireBytes(t, want, must(os.ReadFile(path))[synclog.ContentsOffset:][:len(want)])
	}
}

// requireRefused requires each way of opening a file with these bytes to fail, and to leave it alone.
func requireRefused(t *testing.T, path string, b []byte, want error, what ...any) {
	t.Helper()
	require.NoError(t, os.WriteFile(path, b, 0o600))
	before := must(os.Stat(path))
	for _, opts := range [][]fams.Option{nil, {fams.ReadOnly()}} {
		_, err := fams.Open(path, 1<<20, opts...)
		require.ErrorIs(t, err, want, what...)
	}
	requireBytes(t, b, must(os.ReadFile(path)))
	require.Equal(t, before.ModTime(), must(os.Stat(path)).ModTime(), what...)
}

func TestFilesThatAreRefused(t *testing.T) {
	short.Skip(t, "damage")
	path, sound := tempPath(t), fileFixture(1)
	const log, contents = 4096, synclog.ContentsOffset
	for _, length := range []int{0, 1, 7, 8, 12, 63, 64, 72, 80, log, log + 100, contents / 2, contents - 1, contents, contents + 100, contents + 4096, contents + 8192, len(sound) - 1} {
		requireRefused(t, path, sound[:length], fams.ErrDamaged, "cut to %d", length)
	}
	// The header; and the first commit's entries, which the second says were durable.
	for _, part := range [][3]int{{0, 80, 3}, {log, log + 32 + 64, 5}, {log + 192, log + 192 + 40, 4}} {
		for off := part[0]; off < part[1]; off += part[2] {
			flipped := slices.Clone(sound)
			flipped[off] ^= 1 << (off % 8)
			requireRefused(t, path, flipped, fams.ErrDamaged, "flipped at %d", off)
		}
	}
	for _, other := range [][]byte{[]byte("some notes\n"), make([]byte, 2<<20), bytes.Repeat([]byte("RPCoolFa"), 1<<18)} {
		requireRefused(t, path, other, fams.ErrDamaged)
	}

	later := slices.Clone(sound)
	binary.LittleEndian.PutUint64(later[8:], synclog.Version+1)
	binary.LittleEndian.PutUint32(later[12:], crc32.Checksum(later[:64], crc32.MakeTable(crc32.Castagnoli)))
	requireRefused(t, path, later, fams.ErrVersion)
	requireRefused(t, path, later[:4096], fams.ErrVersion)
}

func TestPathsThatAreNotFiles(t *testing.T) {
	dir, pipe := t.TempDir(), tempPath(t)
	require.NoError(t, unix.Mkfifo(pipe, 0o600))
	for _, path := range []string{dir, pipe} {
		before := must(os.Stat(path)).Mode()
		for _, opts := range [][]fams.Option{nil, {fams.ReadOnly()}} {
			_, err := fams.Open(path, 100, opts...)
			require.ErrorIs(t, err, fams.ErrDamaged)
		}
		require.Equal(t, before, must(os.Stat(path)).Mode())
	}
	require.Empty(t, must(os.ReadDir(dir)))
}

// Nothing may make the file look whole again, or keep it as a version.
func TestAFileThatIsCutWhileOpen(t *testing.T) {
	short.Skip(t, "damage")
	eachWay(t, func(t *testing.T, opts ...fams.Option) {
		for _, use := range []func(*fams.File) error{
			(*fams.File).Sync,
			(*fams.File).Rollback,
			func(f *fams.File) error { return f.Grow(1 << 20) },
			func(f *fams.File) error { _, _, err := f.Keep(); return err },
		} {
			path := tempPath(t)
			f := open(t, path, 100_000, opts...)
			*fams.Mark(&f.Bytes()[0]) = 1
			require.NoError(t, os.Truncate(path, synclog.ContentsOffset+8192))
			cut := must(os.ReadFile(path))
			require.ErrorIs(t, use(f), fams.ErrStorage)
			requireStopped(t, f)
			require.NoError(t, f.Close())
			requireBytes(t, cut, must(os.ReadFile(path)))
			require.Empty(t, must(fams.Versions(path)))
			_, err := fams.Open(path, 0)
			require.ErrorIs(t, err, fams.ErrDamaged)
		}
	})
}
