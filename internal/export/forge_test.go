package export_test

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"
	"golang.org/x/sys/unix"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/export"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/relocate"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/internal/window"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool/rpcooltest"
)

var le = binary.LittleEndian

// record is one of an export, by docs/format.md alone.
type record struct {
	kind, pool uint16
	offset     uint64
	payload    []byte
}

type forgery []record

const preambleBytes, headerBytes = 12, 24

func parse(file []byte) (f forgery) {
	for b := slices.Clone(file[preambleBytes:]); len(b) > 0; {
		end := headerBytes + le.Uint32(b[12:])
		f, b = append(f, record{le.Uint16(b[8:]), le.Uint16(b[10:]), le.Uint64(b[16:]), b[headerBytes:end]}), b[end:]
	}
	return f
}

// file returns the export with checksums that pass.
func (f forgery) file() []byte {
	table, file := crc32.MakeTable(crc32.Castagnoli), []byte("RPCoolEx\x01\x00\x00\x00")
	for i, r := range f {
		h := le.AppendUint64(le.AppendUint32(le.AppendUint16(le.AppendUint16(le.AppendUint32(nil, uint32(i)), r.kind), r.pool), uint32(len(r.payload))), r.offset)
		file = append(append(le.AppendUint32(file, crc32.Update(crc32.Checksum(r.payload, table), table, h)), h...), r.payload...)
	}
	return file
}

// at returns the first pool's bytes from an offset on.
func (f forgery) at(off uintptr) []byte {
	for _, r := range f[1:] {
		if uint64(off)-r.offset < uint64(len(r.payload)) && r.pool == 0 {
			return r.payload[uint64(off)-r.offset:]
		}
	}
	panic("the export has no such block")
}

func (f forgery) contents(change func(*export.Pool)) forgery {
	var pools []export.Pool
	_ = must(0, msgpack.Unmarshal(f[0].payload, &pools))
	change(&pools[0])
	f[0].payload = must(msgpack.Marshal(pools))
	return f
}

// catalog changes the newest record of the list at a place in the anchor.
func catalog[T puddle.Type | puddle.Root](f forgery, list uintptr, change func(*T)) forgery {
	b, v := f.at(uintptr(media.Word(le.Uint64(f.at(puddle.AnchorOffset+list))).Value())), new(T)
	_ = must(0, msgpack.Unmarshal(b[16:][:le.Uint32(b[4:])], v))
	change(v)
	copy(b, must(puddle.Record(v, le.Uint64(b[8:]))))
	return f
}

// receive imports a file without a daemon, to addresses a terabyte on.
func receive(t testing.TB, file io.Reader) ([]export.Pool, []export.Target, error) {
	r, err := export.NewReader(file)
	if err != nil {
		return nil, nil, err
	}
	var targets []export.Target
	for _, p := range r.Pools {
		f := os.NewFile(uintptr(must(unix.MemfdCreate("data", unix.MFD_CLOEXEC))), "data")
		t.Cleanup(func() { require.NoError(t, f.Close()) })
		targets = append(targets, export.Target{Data: f, Identity: relocate.Identity{UUID: [16]byte{1}, Address: p.Address + 1<<40}})
	}
	return r.Pools, targets, r.Receive(t.Context(), targets, export.Policy{MaxBytes: 64 << 20})
}

func TestAccidentsAreNamed(t *testing.T) {
	short.Skip(t, "one goroutine")
	file := fixture(1)
	require.True(t, bytes.Equal(file, parse(file).file()))
	refused := func(b []byte, why string) {
		t.Helper()
		_, _, err := receive(t, bytes.NewReader(b))
		require.ErrorContains(t, err, why)
		require.Contains(t, []errs.Kind{errs.Damaged, errs.Version}, errs.KindOf(err))
	}
	refused(nil, "is empty")
	refused([]byte("x"), "no export")
	refused(must(os.ReadFile(fixturePath(1))), "not compressed")
	refused(append(slices.Clip(file), 0), "goes on")
	refused(bytes.ReplaceAll(file, []byte("\n"), []byte("\r\n")), "the export")
	refused(slices.Concat(file[:8], []byte{2}, file[9:]), "format 2")
	rng := rand.New(rand.NewPCG(3, 4))
	for i := range 60 {
		at := []int{i + 1, len(file) - 1 - i, 1 + rng.IntN(len(file)-1)}[i%3]
		refused(file[:at], map[bool]string{true: "the export is cut short", false: "export"}[at >= 8])
		bit := byte(1) << rng.IntN(8)
		file[at] ^= bit
		refused(file, "export")
		file[at] ^= bit
	}
	records := parse(file)
	second := preambleBytes + headerBytes + len(records[0].payload)
	refused(slices.Concat(file[:second], file[second+headerBytes+len(records[1].payload):]), "where record 1 belongs")
}

type target struct {
	Node  *node
	Bytes []byte
	Nodes []node
	Empty []node
	Freed *node
	Last  *last
}

type last struct{ A, B *int64 }

func TestForgeriesAreRefused(t *testing.T) {
	short.Skip(t, "one goroutine")
	rpcooltest.Start(t)
	pool := open(t, "p", pm.Create(), pm.WithMaxSize(8<<20))
	r := root[target](pool)
	update(t, pool, func(tx *pm.Tx) error {
		*pm.Edit(tx, r) = target{must(heap.New[node](tx)), must(heap.Slice[byte](tx, 64)), must(heap.Slice[node](tx, 2)), nil, must(heap.New[node](tx)), must(heap.New[last](tx))}
		return nil
	})
	freed := address(r.Freed)
	update(t, pool, func(tx *pm.Tx) error {
		defer pm.Set(tx, &r.Freed, nil)
		return heap.Free(tx, r.Freed)
	})
	file, base := exported(t, pool), uintptr(status(t)["p"].Address)
	store := func(at uintptr, words ...uintptr) func(forgery) forgery {
		return func(f forgery) forgery {
			for i, w := range words {
				le.PutUint64(f.at(at - base)[8*i:], uint64(w))
			}
			return f
		}
	}
	const types, roots = 0, 8
	node, nodes, text := address(&r.Node), address(&r.Nodes), address(&r.Bytes)
	for _, c := range []struct {
		why   string
		forge func(forgery) forgery
	}{
		{"target.Node points to 0x8, which is in none", store(node, 8)},
		{"which is in none", store(node, base+8<<20)},
		{"freed", store(node, freed)},
		{"freed", store(node, base+puddle.ChunkBytes+puddle.HeaderBytes)},
		{"not aligned", store(node, address(r.Node)+1)},
		{"pass the end", store(node, address(r.Node)+8)},
		{"of a uint8, where there is no value", store(node, address(&r.Bytes[0]))},
		{"byte 8 of a node, where there is no value", store(node, address(&r.Nodes[0])+8)},
		{"of a target, where there is no value", store(node, address(r))},
		{"of a node, where there is no value", store(text, address(r.Node), 16, 16)},
		{"length 3 and capacity 2", store(nodes+8, 3)},
		{"impossible length", store(nodes+8, 0, 1<<62)},
		{"impossible length", store(nodes, 0)},
		{"pass the end", store(nodes+8, 2, 3)},
		{"target.Empty points to 0x10,", store(address(&r.Empty), 16)},
		{"header", store(base+puddle.ChunkBytes+48, base)},
		{"two identities", func(f forgery) forgery {
			h := (*puddle.Header)(unsafe.Pointer(&f.at(0)[0]))
			h.Pool[0]++
			*h = *h.Summed()
			return f
		}},
		{"bitmap", store(address(r.Node)&^4095, 1)},
		{"the pointer map of the type", func(f forgery) forgery {
			return catalog(f, types, func(t *puddle.Type) { t.Series = t.Series[:1] })
		}},
		{"the pointer map of the type", func(f forgery) forgery {
			return catalog(f, types, func(t *puddle.Type) { t.Series[0].ElemSize = 1 })
		}},
		{"the pointer map of the type", func(f forgery) forgery {
			return catalog(f, types, func(t *puddle.Type) { t.Schema[2].Shape = "int64" })
		}},
		{"the pointer map of the type", func(f forgery) forgery {
			return catalog(f, types, func(t *puddle.Type) { t.Bytes += 8 })
		}},
		{"malformed", func(f forgery) forgery {
			return catalog(f, types, func(t *puddle.Type) { t.Schema[2].Shape = "chan" })
		}},
		{"references among them", func(f forgery) forgery {
			return catalog(f, types, func(t *puddle.Type) { t.Bytes, t.Series = 1<<40, []puddle.Series{{Count: 1 << 37, Stride: 8}} })
		}},
		{`the root "main" points to byte 0 of a target`, func(f forgery) forgery {
			return catalog(f, roots, func(r *puddle.Root) { r.Schema[2].Shape = "[]int16" })
		}},
		{`the root "main" is empty, or`, func(f forgery) forgery {
			return catalog(f, roots, func(r *puddle.Root) { r.Off = 1 << 63 })
		}},
		{"8 MiB to 1 TiB", func(f forgery) forgery { return f.contents(func(p *export.Pool) { p.Size = 2 << 40 }) }},
		{"cannot have had", func(f forgery) forgery { return f.contents(func(p *export.Pool) { p.Address = 2 << 20 }) }},
		{"a pool at", func(f forgery) forgery { return f.contents(func(p *export.Pool) { p.Address += 2 << 20 }) }},
		{"does not start with its contents", func(f forgery) forgery { return f[1:] }},
		{"out of order", func(f forgery) forgery { return slices.Insert(f, 1, f[1], f[1]) }},
		{"outside its pool", func(f forgery) forgery { return slices.Insert(f, 1, record{2, 0, 8 << 20, f[1].payload}) }},
		{"outside its pool", func(f forgery) forgery { return slices.Insert(f, 1, record{2, 1, 0, f[1].payload}) }},
		{"may have 2097152", func(f forgery) forgery { return slices.Insert(f, 1, record{2, 0, 0, make([]byte, 4<<20)}) }},
	} {
		err := pm.Import(t.Context(), bytes.NewReader(c.forge(parse(file)).file()), "new")
		require.ErrorContains(t, err, c.why)
		require.True(t, errors.Is(err, pm.ErrDamaged) || errors.Is(err, pm.ErrLimit), err)
	}
	requireOnly(t, "p")

	// What is empty may have pointed anywhere in the window, but must be readable here.
	require.NoError(t, pm.Import(t.Context(), bytes.NewReader(store(address(&r.Empty), window.End-8)(parse(file)).file()), "new"))
	require.Equal(t, window.Empty, address(unsafe.SliceData(root[target](open(t, "new")).Empty)))
}

// What is remembered of one pointer must not vouch for the next.
func TestForgeryAmongItsLikes(t *testing.T) {
	short.Skip(t, "one goroutine")
	type pair struct {
		Node   *node
		Number int64
	}
	rpcooltest.Start(t)
	pool := open(t, "p", pm.Create(), pm.WithDurability(pm.ProcessCrash))
	var nodes []*node
	var numbers []*int64
	var row []node
	var p *pair
	update(t, pool, func(tx *pm.Tx) error {
		nodes, numbers, row, p = must(heap.Slice[*node](tx, 130)), must(heap.Slice[*int64](tx, 2)), must(heap.Slice[node](tx, 2)), must(heap.New[pair](tx))
		for i := range nodes { // a full superblock, and the start of another
			nodes[i] = must(heap.New[node](tx))
		}
		numbers[0] = &p.Number
		return nil
	})
	file, base := exported(t, pool), uintptr(status(t)["p"].Address)
	for why, c := range map[string]struct{ at, to uintptr }{
		"pass the end":     {address(&nodes[100]), address(nodes[99]) + 8},
		"freed":            {address(&nodes[129]), address(nodes[129]) + unsafe.Sizeof(node{})},
		"byte 8 of a node": {address(&nodes[129]), address(&row[0]) + 8},
		"byte 0 of a pair": {address(&numbers[1]), address(p)},
	} {
		f := parse(file)
		le.PutUint64(f.at(c.at-base), uint64(c.to))
		require.ErrorContains(t, pm.Import(t.Context(), bytes.NewReader(f.file()), "new"), why)
	}
}

func TestCatalogIsBounded(t *testing.T) {
	short.Skip(t, "sizes")
	rpcooltest.Start(t)
	pool := open(t, "p", pm.Create(), pm.WithDurability(pm.ProcessCrash))
	var zeros []byte
	update(t, pool, func(tx *pm.Tx) (err error) {
		zeros, err = heap.Slice[byte](tx, 65<<20)
		return err
	})
	f := parse(exported(t, pool))
	f.makeRecord(address(&zeros[0]) - uintptr(status(t)["p"].Address))
	require.ErrorContains(t, pm.Import(t.Context(), bytes.NewReader(f.file()), "new"), "types and roots take")
}

// makeRecord gives the large object at off the catalog's type.
func (f forgery) makeRecord(off uintptr) {
	head := f.at(off&^(puddle.ChunkBytes-1) + puddle.HeaderBytes + off%puddle.ChunkBytes/mem.PageBytes*8)
	le.PutUint64(head, uint64(puddle.MakeWord(puddle.Large, 0, puddle.Word(le.Uint64(head)).Count()).WithFull(true)))
}

// requireSound relocates what receive accepted, which must then pass the check of a pool.
func requireSound(t *testing.T, pools []export.Pool, targets []export.Target) {
	var stage relocate.Stage
	var places []mem.Range
	for i, p := range pools {
		stage.Moves = append(stage.Moves, relocate.Move{From: p.Address, To: targets[i].Address, Size: p.Size})
		places = append(places, mem.Range{Base: uintptr(targets[i].Address), Size: uintptr(p.Size)})
	}
	for i, target := range targets {
		require.NoError(t, puddle.Inspect(target.Data, places[i], func(image *puddle.Image, length uintptr) error {
			require.NoError(t, image.Verify(length))
			require.NoError(t, relocate.Pointers(t.Context(), media.OS{File: target.Data}, image, stage, func(uint64) error { return nil }))
			_, _, err := image.Check(slices.Delete(slices.Clone(places), i, i+1))
			return err
		}))
	}
}

func requireVerdict(t *testing.T, file []byte) {
	pools, targets, err := receive(t, bytes.NewReader(file))
	if err == nil {
		requireSound(t, pools, targets)
		return
	}
	require.Contains(t, []errs.Kind{errs.Damaged, errs.Version, errs.Limit}, errs.KindOf(err), err)
	require.NotContains(t, err.Error(), "cannot be read", "it faulted or panicked")
}

func FuzzFraming(f *testing.F) {
	records := parse(fixture(1))
	f.Add(forgery{records[0], records[len(records)-1]}.file())
	f.Fuzz(requireVerdict)
}

// smallPath is the fixture's pools without their sole object, which takes most of an import's time.
const smallPath = "testdata/small.gz"

func TestWriteSmallExport(t *testing.T) {
	if !*writeFixture {
		t.Skip("it runs with -write-fixture")
	}
	rpcooltest.Start(t)
	first, w := newWorld(t, "fixture/world", 10, pm.WithMaxSize(8<<20))
	second := open(t, "fixture/link", pm.Create(), pm.WithMaxSize(8<<20))
	update(t, second, func(tx *pm.Tx) error {
		pm.Set(tx, &root[link](second).To, w.Ring)
		return nil
	})
	var b bytes.Buffer
	packed := gzip.NewWriter(&b)
	require.NoError(t, errors.Join(pm.Export(t.Context(), packed, first, second), packed.Close()))
	require.NoError(t, os.WriteFile(smallPath, b.Bytes(), 0o644))
}

// words returns the words of f that are not zero, but for the tail of a long record.
func (f forgery) words() (words [][]byte) {
	for _, r := range f {
		for off := 0; off+8 <= min(len(r.payload), 256<<10); off += 8 {
			if le.Uint64(r.payload[off:]) != 0 {
				words = append(words, r.payload[off:][:8])
			}
		}
	}
	return words
}

// FuzzImport changes words that are not zero, and mends the checksums. One input in 64 has the large fixture.
func FuzzImport(f *testing.F) {
	small := must(io.ReadAll(must(gzip.NewReader(bytes.NewReader(must(os.ReadFile(smallPath)))))))
	exports := map[bool]forgery{false: parse(small), true: parse(fixture(1))}
	words := map[bool][][]byte{false: exports[false].words(), true: exports[true].words()}
	rng := rand.New(rand.NewPCG(5, 6))
	for range short.Pick(20, 1) {
		f.Add(rng.Uint32(), uint64(1)<<rng.IntN(64), rng.Uint32(), rng.Uint32())
	}
	f.Add(uint32(0), uint64(0), uint32(0), uint32(0))
	f.Add(uint32(63), uint64(0), uint32(0), uint32(0))
	f.Fuzz(func(t *testing.T, at uint32, flip uint64, to, from uint32) {
		large := (at^to^from)%64 == 63
		word := func(i uint32) []byte { return words[large][int(i)%len(words[large])] }
		defer le.PutUint64(word(at), le.Uint64(word(at)))
		defer le.PutUint64(word(to), le.Uint64(word(to)))
		le.PutUint64(word(at), le.Uint64(word(at))^flip)
		copy(word(to), word(from))
		requireVerdict(t, exports[large].file())
	})
}
