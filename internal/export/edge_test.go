package export_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/member"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool/rpcooltest"
)

type (
	loop  *loop
	lists []lists
	cell  struct {
		Flag bool
		Text string
		Rest [0]*cell
	}

	oddities struct {
		Loop        loop
		Lists       lists
		Grid        *[3][2]cell
		Row         *[2]cell
		Flag        *bool
		Left, Right []cell // they overlap
		Units       []struct{}
		End         *[0]*cell
		Text, Tail  string
		Vector      heap.Vector[string]
		Shared      pm.Shared[string]
		Weak        pm.Weak[string]
	}
)

func TestOddValuesTravel(t *testing.T) {
	short.Skip(t, "one goroutine")
	rpcooltest.Start(t)
	pool := open(t, "p", pm.Create(), pm.WithDurability(pm.ProcessCrash))
	r := root[struct{ O *oddities }](pool)
	update(t, pool, func(tx *pm.Tx) error {
		cells := []cell{{Text: "a"}, {Text: "b"}, {Text: "c"}}
		o := must(heap.Clone(tx, &oddities{Lists: lists{{}, nil}, Left: cells[:2], Right: cells[1:], Units: make([]struct{}, 1<<40), Text: "text"}))
		o.Loop, o.Grid, o.Tail = &o.Loop, must(heap.New[[3][2]cell](tx)), o.Text[4:]
		o.Row, o.Flag, o.End = &o.Grid[2], &o.Grid[1][1].Flag, &o.Grid[2][1].Rest
		o.Shared = must(pm.NewShared(tx, "shared"))
		o.Weak = must(o.Shared.Weak(tx))
		pm.Set(tx, &r.O, o)
		return o.Vector.Append(tx, "x")
	})
	require.NoError(t, errors.Join(pm.Clone(t.Context(), pool, "copy"), pool.Close()))
	o := root[struct{ O *oddities }](open(t, "copy")).O
	require.True(t, o.Loop == &o.Loop && o.Row == &o.Grid[2] && o.Flag == &o.Grid[1][1].Flag && o.End != nil)
	require.True(t, *o.Shared.Get() == "shared" && o.Weak.Get() == o.Shared.Get())
	require.Equal(t, "b b 1099511627776 [[] []] 1", fmt.Sprint(o.Left[1].Text, " ", o.Right[0].Text, " ", len(o.Units), " ", o.Lists, " ", o.Vector.Len()))
}

func TestEmptyPoolsTravel(t *testing.T) {
	short.Skip(t, "one goroutine")
	rpcooltest.Start(t)
	for _, size := range []int64{8 << 20, 1 << 40} {
		name := fmt.Sprint(size)
		pool := open(t, name, pm.Create(), pm.WithMaxSize(size), pm.WithDurability(pm.ProcessCrash))
		require.NoError(t, pm.Clone(t.Context(), pool, name+"/copy"))
		_, w := newWorld(t, name+"/copy", 10)
		w.check(t, address(w.Ring))
	}
}

func openMember(t *testing.T, spec control.PoolSpec) *member.Member {
	m := must(member.Open(t.Context(), control.SocketPath(), spec))
	t.Cleanup(func() { require.NoError(t, m.Close()) })
	return m
}

// A daemon that dies while it undoes a dead writer's work counts no rescue. The next one only says that it mended.
func TestExportSeesARollbackThatWasNotCounted(t *testing.T) {
	rpcooltest.Start(t)
	pool := open(t, "p", pm.Create(), pm.WithDurability(pm.ProcessCrash))
	off := address(root[int64](pool))
	require.NoError(t, pool.Close())
	m := openMember(t, control.PoolSpec{Name: "p"})
	value := (*int64)(unsafe.Add(unsafe.Pointer(m.Header()), off-m.Base))
	var file bytes.Buffer
	write := sync.OnceFunc(func() { *value = 7 })
	require.NoError(t, member.Export(t.Context(), writerFunc(func(b []byte) (int, error) {
		if write(); bytes.HasPrefix(b, puddle.PuddleMagic[:]) {
			*value = 0
			m.Gate.Mended()
		}
		return file.Write(b)
	}), 0, m))
	require.NoError(t, pm.Import(t.Context(), &file, "copy"))
	require.Zero(t, *root[int64](open(t, "copy")))
}

func TestEachCloneKeepsItsDurability(t *testing.T) {
	short.Skip(t, "one goroutine")
	rpcooltest.Start(t)
	require.NoError(t, errors.Join(
		open(t, "cache", pm.Create(), pm.WithDurability(pm.ProcessCrash)).Close(),
		open(t, "books", pm.Create(), pm.WithDurability(pm.DiskSync)).Close()))
	im := member.Import{Socket: control.SocketPath(), Spec: control.PoolSpec{Name: "cache2", Perm: 0o600}, Names: map[string]string{"books": "books2"}}
	require.NoError(t, im.Clone(t.Context(), nil, openMember(t, control.PoolSpec{Name: "cache"}), openMember(t, control.PoolSpec{Name: "books"})))
	pools := status(t)
	require.Equal(t, []string{"process-crash", "disk-sync"}, []string{pools["cache2"].Durability, pools["books2"].Durability})
}

// A root that led to a free slot would lead to whatever is put there next.
func TestClearedRootStaysCleared(t *testing.T) {
	short.Skip(t, "one goroutine")
	rpcooltest.Start(t)
	pool := open(t, "p", pm.Create(), pm.WithDurability(pm.ProcessCrash))
	var number *int64
	update(t, pool, func(tx *pm.Tx) (err error) {
		number, err = heap.New[int64](tx)
		return err
	})
	root[link](pool)
	next := uint64(address(number)) + 8 - status(t)["p"].Address
	file := catalog(parse(exported(t, pool)), 8, func(r *puddle.Root) { r.Off = next }).file()
	require.ErrorContains(t, pm.Import(t.Context(), bytes.NewReader(file), "copy"), "freed")
	require.NoError(t, pm.Import(t.Context(), bytes.NewReader(file), "copy", pm.ClearBadPointers()))
	copied := must(pm.Open(t.Context(), "copy"))
	defer func() { require.NoError(t, copied.Close()) }()
	update(t, copied, func(tx *pm.Tx) error {
		for range 10 {
			*must(heap.New[int64](tx)) = 8
		}
		return nil
	})
	_, err := pm.Root[link](copied, "main")
	require.ErrorIs(t, err, pm.ErrBadPointer)
}

// withType returns an export whose catalog has one more type.
func withType(t *testing.T, forged *puddle.Type) []byte {
	pool := open(t, "p", pm.Create(), pm.WithDurability(pm.ProcessCrash))
	forged.ID = 2
	var room []byte
	update(t, pool, func(tx *pm.Tx) error {
		room = must(heap.Slice[byte](tx, max(len(must(puddle.Record(forged, 0))), 64<<10)))
		copy(room, bytes.Repeat([]byte{1}, len(room)))
		return nil
	})
	f, off := parse(exported(t, pool)), address(&room[0])-uintptr(status(t)["p"].Address)
	anchor := f.at(puddle.AnchorOffset)
	for b, at := must(puddle.Record(forged, media.Word(le.Uint64(anchor)).Value())), 0; at < len(b); {
		at += copy(f.at(off+uintptr(at)), b[at:])
	}
	f.makeRecord(off)
	le.PutUint64(anchor, uint64(media.Seal(uint64(off))))
	return f.file()
}

// A program would put its own among values of this type, which has no pointer map.
func TestTypeCannotBorrowAFingerprint(t *testing.T) {
	short.Skip(t, "one goroutine")
	rpcooltest.Start(t)
	schema := layout.Schema{{Shape: "struct#1"}, {Index: 1, Field: "A *int64\n1 B", Shape: "int64"}}
	require.Equal(t, must(layout.For[struct {
		A *int64
		B int64
	}]()).Fingerprint(), schema.Fingerprint())
	err := pm.Import(t.Context(), bytes.NewReader(withType(t, &puddle.Type{Bytes: 8, Schema: schema})), "new")
	require.ErrorIs(t, err, pm.ErrDamaged)
	require.ErrorContains(t, err, "no field's name")
}

// Each byte of such a shape costs over a hundred to lay out.
func TestShapesAreBounded(t *testing.T) {
	short.Skip(t, "sizes")
	rpcooltest.Start(t)
	schema := layout.Schema{{Shape: "[0]struct#1"}}
	for range 11_000 {
		schema = append(schema, layout.Part{Index: 1, Field: "F", Shape: strings.Repeat("*", 199) + "int"})
	}
	require.ErrorIs(t, pm.Import(t.Context(), bytes.NewReader(withType(t, &puddle.Type{Bytes: 8, Schema: schema})), "new"), pm.ErrLimit)
}

func TestExportSeesParallelTransactions(t *testing.T) {
	rpcooltest.Start(t)
	pool := open(t, "p", pm.Create(), pm.WithDurability(pm.ProcessCrash))
	value := root[int64](pool)
	var file bytes.Buffer
	require.NoError(t, pm.Export(t.Context(), writerFunc(func(b []byte) (int, error) {
		if bytes.HasPrefix(b, puddle.PuddleMagic[:]) && *value == 0 {
			require.NoError(t, pool.UpdateParallel(t.Context(), func(tx *pm.Tx) error {
				pm.Set(tx, value, 7)
				return nil
			}))
		}
		return file.Write(b)
	}), pool))
	require.NoError(t, pm.Import(t.Context(), &file, "copy"))
	require.EqualValues(t, 7, *root[int64](open(t, "copy")))
}

func TestWriterIsKilledDuringExport(t *testing.T) {
	short.Skip(t, "processes")
	if _, ok := proctest.Rerunning(); ok {
		pool := open(t, "p")
		value := root[int64](pool)
		update(t, pool, func(tx *pm.Tx) error {
			pm.Set(tx, value, 7)
			fmt.Println("stored")
			_, err := os.Stdin.Read(make([]byte, 1))
			return err
		})
	}
	rpcooltest.Start(t)
	pool := open(t, "p", pm.Create(), pm.WithDurability(pm.ProcessCrash))
	value := root[int64](pool)
	var writer *proctest.Process
	var file bytes.Buffer
	require.NoError(t, pm.Export(t.Context(), writerFunc(func(b []byte) (int, error) {
		if file.Len() == 0 {
			writer = proctest.Start(t, proctest.Rerun(t, "")).Expect("=== RUN   " + t.Name()).Expect("stored")
			require.EqualValues(t, 7, *value)
		} else if bytes.HasPrefix(b, puddle.PuddleMagic[:]) {
			writer.Kill()
		}
		return file.Write(b)
	}), pool))
	require.NoError(t, pm.Import(t.Context(), &file, "copy"))
	require.Zero(t, *root[int64](open(t, "copy")))
}
