package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/plog"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/store"
	"example.com/rpcool/pm"
)

// damage is a change to one file of the fixture.
type damage struct {
	what, pool, file string
	change           func(copied []byte) []byte
	place            string // a pattern that the error must match
}

func flip(what, pool, file string, at, reportedAt uintptr) damage {
	return damage{fmt.Sprintf("%s at %d", what, at), pool, file, func(b []byte) []byte {
		b[at] ^= 1 << (at % 7)
		return b
	}, fmt.Sprintf(`bytes? %d\b`, reportedAt)}
}

func cut(pool, file string, length int) damage {
	return damage{fmt.Sprintf("%s %.10s cut to %d", path.Base(pool), path.Base(file), length), pool, file,
		func(b []byte) []byte { return b[:length] }, `bytes? \d+`}
}

// specimen is the current fixture, with the places of its metadata.
type specimen struct {
	files
	image              *puddle.Image // of the clean pool
	data               string        // its file
	redo, undo         string        // the logs that have entries
	decision           string
	redoAt, undoAt     []uintptr // their entries
	redoLast, undoLast int       // the first entry that a torn write could explain
}

func newSpecimen(t *testing.T) *specimen {
	s := &specimen{files: readFixture(t, puddle.Version), data: path.Join(poolDir(cleanPool), "data")}
	s.image = &puddle.Image{Mem: mem.Addr(&s.files[s.data][0])}
	s.image.Range = mem.Range{Base: uintptr(s.image.Header().Address), Size: uintptr(s.image.Header().Size)}
	require.NoError(t, s.image.Verify(uintptr(len(s.files[s.data]))))

	segment := binary.LittleEndian.Uint32(s.files[path.Join(poolDir(redoPool), "checkpoint")])
	s.redo = path.Join(poolDir(redoPool), fmt.Sprint("redo.", segment%2))
	var kinds []plog.Kind
	s.redoAt, kinds = entries(s.files[s.redo], 0, segment)
	for i, kind := range kinds[:len(kinds)-1] {
		if kind == plog.Commit {
			s.redoLast = i + 1
		}
	}
	require.Contains(t, kinds, plog.Prepared)
	for name, b := range s.files {
		if strings.HasPrefix(name, "decisions/") {
			s.decision = name
		} else if strings.Contains(name, "/logs/") {
			if at, _ := entries(b, uintptr(plog.LaneHeaderBytes), binary.LittleEndian.Uint32(b)); len(at) > 0 {
				settled := mem.LineBytes * uintptr(binary.LittleEndian.Uint32(b[at[len(at)-1]+12:]))
				s.undo, s.undoAt, s.undoLast = name, at, slices.Index(at, settled)
			}
		}
	}
	require.NotZero(t, s.redoLast)
	require.NotZero(t, s.undoLast)
	return s
}

// entries walks a sound log as docs/format.md describes it.
func entries(log []byte, at uintptr, sequence uint32) (places []uintptr, kinds []plog.Kind) {
	for log[at+4] != 0 && binary.LittleEndian.Uint64(log[at+24:]) == uint64(sequence) {
		places, kinds = append(places, at), append(kinds, plog.Kind(log[at+4]))
		at += uintptr(plog.EntryBytes(int(binary.LittleEndian.Uint32(log[at+8:]))))
	}
	return places, kinds
}

// with returns the damaged pool's files, and the decisions.
func (s *specimen) with(d damage) files {
	some := maps.Clone(s.files)
	maps.DeleteFunc(some, func(name string, _ []byte) bool {
		return name != s.decision && !strings.HasPrefix(name, poolDir(d.pool))
	})
	some[d.file] = d.change(bytes.Clone(some[d.file]))
	return some
}

func (s *specimen) offset(w *puddle.Word) uintptr { return mem.Addr(w) - s.image.Mem }

func (s *specimen) dataFlips() (all []damage) {
	add := func(what string, start uintptr, within ...uintptr) {
		for _, n := range within {
			all = append(all, flip(what, cleanPool, s.data, start+n, start))
		}
	}
	m := s.image
	add("pool header", 0, 0, 8, 12, 20, 40, 50, 58)
	add("anchor", puddle.AnchorOffset, 1, 7, 9, 16)
	for chunk := range m.Top() + 1 { // free, of runs, sole, its tail, free
		add("directory", s.offset(m.Chunk(chunk)), 0, 5, 7)
	}
	seen := map[string]bool{}
	for chunk := range m.Puddles() {
		start := chunk * puddle.ChunkBytes
		add("puddle header", start, 3, 20, 58)
		add("unused word of a table", s.offset(m.Page(start)), 0)
		add("last word of a table", s.offset(m.Page(start+puddle.ChunkBytes-1)), 5)
		for run, head := range m.Runs(chunk) {
			what := fmt.Sprintf("table %d kind %d", chunk, head.Kind())
			if seen[what] {
				continue
			}
			seen[what] = true
			add(what, s.offset(m.Page(run)), 0, 4, 5, 6)
			add(what+" next page", s.offset(m.Page(run+mem.PageBytes)), 0)
			if head.Kind() == puddle.Block {
				add("bitmap", run, 0, 7, 63)
			}
		}
	}
	add("type record", uintptr(m.Anchor().Types.Value()), 0, 4, 8, 30)
	add("root record", uintptr(m.Anchor().Roots.Value()), 0, 7, 10, 30)
	return all
}

func (s *specimen) logFlips() (all []damage) {
	fields := []uintptr{0, 4, 6, 8, 12, 16, 24, 32} // of an entry's header, and its payload
	var start uintptr                               // of the transaction, which counts whole or not at all
	for i, at := range s.redoAt[:s.redoLast] {
		kind := plog.Kind(s.files[s.redo][at+4])
		if i < len(fields) || i >= s.redoLast-2 || kind == plog.Prepared {
			d := flip("redo entry", redoPool, s.redo, at+fields[i%len(fields)], at)
			d.place = fmt.Sprintf(`byte (%d|%d)\b`, start, at)
			all = append(all, d)
		}
		if kind == plog.Commit {
			start = s.redoAt[i+1]
		}
	}
	for i, at := range s.undoAt[:s.undoLast] {
		if i < len(fields) || i == s.undoLast-1 {
			all = append(all, flip("undo entry", undoPool, s.undo, at+fields[i%len(fields)], at))
		}
	}
	for _, at := range []uintptr{0, 7} {
		all = append(all, flip("undo header", undoPool, s.undo, at, 0), flip("decision", redoPool, s.decision, at, 0),
			flip("checkpoint", redoPool, path.Join(poolDir(redoPool), "checkpoint"), at, 0))
	}
	// Zeros are a sound word, but no segment has that number.
	all = append(all, damage{"checkpoint of zeros", redoPool, path.Join(poolDir(redoPool), "checkpoint"), func([]byte) []byte { return make([]byte, 8) }, "byte 0"})
	for _, pool := range []string{redoPool, undoPool} {
		all = append(all, flip("pool header under a log", pool, path.Join(poolDir(pool), "data"), 20, 0))
	}
	return all
}

// cuts leaves out manifests, which only a starting daemon reads.
func (s *specimen) cuts() (all []damage) {
	for _, name := range s.names() {
		size, pool := len(s.files[name]), redoPool
		if i := slices.IndexFunc(fixturePools, func(p string) bool { return strings.HasPrefix(name, poolDir(p)) }); i >= 0 {
			pool = fixturePools[i]
		}
		lengths := []int{0, size / 2, size - 1}
		switch base := path.Base(name); {
		case base == "manifest", base == "ballast":
			continue
		case base == "data":
			lengths = append(lengths, 40, puddle.AnchorOffset+8, puddle.ChunkBytes+3*mem.PageBytes)
		case strings.HasPrefix(base, "redo."): // past its first size, a folded file holds nothing
			lengths = []int{0, 1000, plog.FirstSegmentBytes - 1}
		}
		for _, length := range lengths {
			all = append(all, cut(pool, name, length))
		}
	}
	return all
}

// replace changes a closed pool's files under the daemon, which looks again at each opening.
func (u user) replace(pool string, with files) {
	require.NoError(u.t, os.RemoveAll(filepath.Join(u.data(), poolDir(pool))))
	with.write(u.t, u.data())
}

func (u user) requireNamed(d damage, message string) {
	u.t.Helper()
	require.Contains(u.t, message, path.Dir(d.file))
	require.Regexp(u.t, regexp.QuoteMeta(path.Base(d.file))+`\b.*`+d.place, message)
}

func (u user) requireUnchanged(name string, want []byte) {
	u.t.Helper()
	got, err := os.ReadFile(filepath.Join(u.data(), name))
	require.NoError(u.t, err)
	if strings.HasPrefix(name, "decisions/") && len(want) == 8 {
		got = got[:8] // reading one adds zeros beside its word
	}
	require.True(u.t, bytes.Equal(want, got), "%s was rewritten", name)
}

// startWhole returns once the daemon has recovered every pool of the fixture.
func (u user) startWhole(s *specimen) *daemonProcess {
	d := u.startDaemonOn(s.files)
	for _, name := range fixturePools {
		u.requireWhole(name)
	}
	return d
}

func TestDamageIsNamedAndLeftAlone(t *testing.T) {
	first, s := newUser(t), newSpecimen(t)
	daemon := first.startWhole(s)
	bystander := first.openPool("bystander", pm.Create(), pm.WithDurability(pm.ProcessCrash))
	for _, d := range slices.Concat(s.dataFlips(), s.logFlips(), s.cuts()) {
		t.Run(d.what, func(t *testing.T) {
			u, damaged := first.in(t), s.with(d)
			u.replace(d.pool, damaged)
			pool, err := pm.Open(t.Context(), d.pool, pm.WithSocket(u.socket))
			if err == nil {
				require.NoError(t, pool.Close())
			}
			require.ErrorIs(t, err, pm.ErrDamaged)
			u.requireNamed(d, err.Error())
			for name, b := range damaged {
				// Recovery, which comes before the data is verified, moves the checkpoint.
				if d.file != s.data || path.Base(name) != "checkpoint" {
					u.requireUnchanged(name, b)
				}
			}
			require.NoError(t, bystander.Update(t.Context(), rootOf[list](t, bystander, "main").push))
		})
	}
	require.NoError(t, bystander.Check(t.Context()))
	for _, name := range fixturePools { // restoring the directory ends the quarantine
		first.replace(name, s.with(damage{pool: name, file: s.decision, change: bytes.Clone}))
		first.requireWhole(name)
	}
	require.NoError(t, daemon.stop(syscall.SIGTERM))
}

func TestDamageAtStart(t *testing.T) {
	s := newSpecimen(t)
	manifest := func(pool string) string { return path.Join(poolDir(pool), "manifest") }
	flipManifest := func(pool string, at uintptr) damage { return flip("manifest", pool, manifest(pool), at, 0) }
	for _, round := range [][]damage{
		{flipManifest(cleanPool, 9), cut(undoPool, manifest(undoPool), 0)},
		{flipManifest(redoPool, 60), cut(cleanPool, manifest(cleanPool), 70)},
		{flip("redo entry", redoPool, s.redo, 40, 0), flip("undo entry", undoPool, s.undo, s.undoAt[0]+32, s.undoAt[0])},
	} {
		t.Run(round[0].what, func(t *testing.T) {
			u, all, sound := newUser(t), maps.Clone(s.files), slices.Clone(fixturePools)
			for _, d := range round {
				all[d.file] = s.with(d)[d.file]
				sound = slices.DeleteFunc(sound, func(name string) bool { return name == d.pool })
			}
			u.startDaemonOn(all)
			u.requireWhole(sound[0])
			for _, d := range round {
				u.requireNamed(d, u.fails("pool", "check", d.pool))
				for name, b := range s.with(d) {
					u.requireUnchanged(name, b)
				}
			}
			d := round[0]
			out := u.failsAfterPrinting("pool", "info", d.pool)
			require.Regexp(t, "(?s)address +0x.*problem +damaged", out)
			u.requireNamed(d, out)
			require.Equal(t, 2, strings.Count(u.succeeds("pool", "ls"), "out of service"))
			// Without its manifest, a pool is listed by its directory's name.
			name := d.pool
			if d.file == manifest(d.pool) {
				name = store.Key(d.pool)
			}
			u.succeeds("pool", "rm", name, round[1].pool)
			require.NoDirExists(t, filepath.Join(u.data(), poolDir(d.pool)))
		})
	}
}

func TestCheckNamesTheFieldOfABadPointer(t *testing.T) {
	first, s := newUser(t), newSpecimen(t)
	first.startWhole(s)
	m := s.image
	roots, err := m.Roots(m.Locate)
	require.NoError(t, err)
	head := *mem.At[uintptr](m.Mem + uintptr(roots["main"].Off) + unsafe.Offsetof(list{}.Head)) - m.Base
	slot, _ := m.Locate(head)
	vacant := puddle.SlotOf(slot.Run, slot.Head, m.Bitmap(slot.Run).FirstFree())

	next, name := head+unsafe.Offsetof(node{}.Next), head+unsafe.Offsetof(node{}.Name)
	for _, c := range []struct {
		what             string
		field, at, value uintptr
		want             string
	}{
		{"wild", next, next, 0xc000123450, `node\.Next points to 0xc000123450, which is in no pool`},
		{"dangling", next, next, m.Base + vacant.Off, `node\.Next points to an object that was freed`},
		{"misaligned", next, next, m.Base + head + 1, `node\.Next .* not aligned`},
		{"too long", name, name + 8, 1000, `node\.Name refers to 1000 bytes`},
	} {
		t.Run(c.what, func(t *testing.T) {
			d := damage{c.what, cleanPool, s.data, func(b []byte) []byte {
				binary.LittleEndian.PutUint64(b[c.at:], uint64(c.value))
				return b
			}, fmt.Sprintf("byte %d: .*%s", c.field, c.want)}
			u, damaged := first.in(t), s.with(d)
			u.replace(cleanPool, damaged)
			u.requireNamed(d, u.fails("pool", "check", cleanPool))
			report := parse[checkReport](t, u.failsAfterPrinting("pool", "check", cleanPool, "--json"))
			require.False(t, report.Sound)
			require.Len(t, report.Problems, 1)
			u.requireNamed(d, report.Problems[0])
			u.requireUnchanged(d.file, damaged[d.file])
		})
	}
}
