package fams_test

import (
	"bytes"
	"compress/gzip"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/pm/fams"
)

// The heap's fixture holds these types, so they never change.

type item struct {
	Number int64
	Name   fams.String
	Next   fams.Ptr[item]
}

type shelf struct {
	First   fams.Ptr[item]
	Squares fams.Slice[uint16]
}

func (s *shelf) push(h *fams.Heap, n int64) {
	p := must(fams.New[item](h))
	*p.Get(h) = item{n, must(fams.NewString(h, fmt.Sprint("item ", n))), s.First}
	fams.Mark(s).First = p
}

func (s *shelf) numbers(t testing.TB, h *fams.Heap) (all []int64) {
	for it := s.First.Get(h); it != nil; it = it.Next.Get(h) {
		require.Equal(t, fmt.Sprint("item ", it.Number), it.Name.Get(h))
		all = append(all, it.Number)
	}
	return all
}

func objects(t testing.TB, h *fams.Heap) int {
	t.Helper()
	n, _, err := h.Check()
	require.NoError(t, err)
	return n
}

func TestAHeapOpensAnywhereAndTwice(t *testing.T) {
	path := tempPath(t)
	f := open(t, path, 1, fams.WithTracking(fams.Marks), fams.Verify())
	h := f.Heap()
	s := must(fams.Root[shelf](h))
	for n := range int64(1000) {
		s.push(h, n)
	}
	require.NoError(t, f.Sync())
	require.Same(t, s, must(fams.Root[shelf](h)), "growth moves nothing")

	require.NoError(t, os.WriteFile(path+"2", must(os.ReadFile(path)), 0o600))
	copied, reader := open(t, path+"2", 0).Heap(), open(t, path, 0, fams.ReadOnly()).Heap()
	must(fams.Root[shelf](copied)).push(copied, -1)
	want := s.numbers(t, h)
	require.Len(t, want, 1000)
	require.Equal(t, want, must(fams.Root[shelf](reader)).numbers(t, reader))
	require.Equal(t, append([]int64{-1}, want...), must(fams.Root[shelf](copied)).numbers(t, copied))
	_, err := fams.New[item](reader)
	require.ErrorIs(t, err, fams.ErrReadOnly)
	require.ErrorIs(t, s.First.Free(reader), fams.ErrReadOnly)
}

func TestHeapAgainstAModel(t *testing.T) {
	for _, verified := range []bool{false, true} { // without, Rollback goes by the marks
		opts := []fams.Option{fams.WithTracking(fams.Marks), fams.WithDurability(fams.ProcessCrash)}
		if verified {
			opts = append(opts, fams.Verify())
		}
		f, rng := open(t, tempPath(t), 100, opts...), rand.New(rand.NewPCG(3, 4))
		h := f.Heap()
		type object struct {
			fams.Slice[byte]
			fill byte
		}
		var live, synced []object
		peak := 0
		for step := range 6000 {
			switch choice := rng.IntN(100); {
			case choice < 50 && len(live) < 200 || len(live) == 0:
				o := object{must(fams.NewSlice[byte](h, 1+rng.IntN(1<<rng.IntN(14)))), byte(1 + step%255)}
				require.Equal(t, o.Len(), bytes.Count(o.Get(h), []byte{0}))
				copy(o.Get(h), bytes.Repeat([]byte{o.fill}, o.Len()))
				live = append(live, o)
			case choice < 96:
				i := rng.IntN(len(live))
				require.Equal(t, live[i].Len(), bytes.Count(live[i].Get(h), []byte{live[i].fill}))
				require.NoError(t, live[i].Free(h))
				require.ErrorIs(t, live[i].Free(h), fams.ErrBadPointer)
				live = slices.Delete(live, i, i+1)
			case choice < 99:
				require.NoError(t, f.Sync())
				synced = slices.Clone(live)
			default:
				require.NoError(t, f.Rollback())
				live = slices.Clone(synced)
			}
			n, size, err := h.Check()
			require.NoError(t, err)
			require.Len(t, live, n)
			peak = max(peak, size)
		}
		require.Less(t, len(f.Bytes()), 4*peak, "freed room is used again")
		for _, o := range live {
			require.NoError(t, o.Free(h))
		}
		size := len(f.Bytes())
		must(fams.NewSlice[byte](h, size-2000))
		require.Len(t, f.Bytes(), size, "all of it is one piece again")
	}
}

func TestHeapBesideSyncs(t *testing.T) {
	path := tempPath(t)
	f := open(t, path, 1, fams.WithDurability(fams.ProcessCrash))
	var working sync.WaitGroup
	for range 4 {
		working.Go(func() {
			for i := range 500 {
				if s := must(fams.NewString(f.Heap(), fmt.Sprint(i))); i%2 == 0 {
					must(0, errors.Join(s.Free(f.Heap()), f.Sync()))
				}
			}
		})
	}
	working.Wait()
	require.NoError(t, errors.Join(f.Sync(), f.Close()))
	require.Equal(t, 1000, objects(t, open(t, path, 0).Heap()))
}

func TestHeapRefusals(t *testing.T) {
	path := tempPath(t)
	f := open(t, path, 1, fams.WithMaxSize(1<<20))
	h := f.Heap()
	_, err := fams.Root[shelf](open(t, path, 0, fams.ReadOnly()).Heap())
	require.ErrorIs(t, err, fams.ErrNotFound)
	_, err = fams.New[struct{ Name string }](h)
	require.ErrorIs(t, err, fams.ErrUnstorable)
	require.ErrorContains(t, err, ".Name is a Go pointer")
	_, err = fams.Root[struct{ M map[int]int }](h)
	require.ErrorIs(t, err, fams.ErrUnstorable)
	for n, want := range map[int]error{-1: fams.ErrLimit, 1 << 60: fams.ErrLimit, 1 << 17: fams.ErrFull} {
		_, err = fams.NewSlice[int64](h, n)
		require.ErrorIs(t, err, want)
	}
	require.Empty(t, must(fams.NewString(h, "")).Get(h))
	require.NoError(t, fams.Ptr[item]{}.Free(h))
	require.Zero(t, objects(t, h))

	s := must(fams.Root[shelf](h))
	type item struct {
		Number int32
		Name   fams.String
		Next   fams.Ptr[item]
	}
	_, err = fams.Root[struct {
		First   fams.Ptr[item]
		Squares fams.Slice[uint16]
	}](h)
	require.ErrorIs(t, err, fams.ErrTypeMismatch)
	require.ErrorContains(t, err, "item.Number is int32 here and int64 there")

	s.Squares = must(fams.NewSlice[uint16](h, 3))
	words := (*[3]uint64)(unsafe.Pointer(s))
	words[0] = uint64(uintptr(unsafe.Pointer(s)) - uintptr(unsafe.Pointer(&f.Bytes()[0])))
	require.ErrorContains(t, s.First.Free(h), "is the root")
	for _, off := range []uint64{uint64(len(f.Bytes())) - 8, 1<<64 - 8} {
		words[0], words[2] = off, off/2
		require.Panics(t, func() { s.First.Get(h) })
		require.Panics(t, func() { s.Squares.Get(h) })
		require.ErrorIs(t, s.First.Free(h), fams.ErrBadPointer)
	}

	require.NoError(t, f.Rollback())
	f.Bytes()[0] = 'x'
	_, err = fams.New[int](h)
	require.ErrorIs(t, err, fams.ErrDamaged)
	require.Equal(t, []byte("x"), f.Bytes())
	require.NoError(t, f.Grow(4096))
	copy(f.Bytes(), "RPCoolH2")
	_, err = fams.New[int](h)
	require.ErrorIs(t, err, fams.ErrVersion)
	require.NoError(t, f.Close())
	_, err = fams.New[int](h)
	require.ErrorIs(t, err, fams.ErrClosed)
}

var writeHeapFixture = flag.Bool("write-heap-fixture", false, "write the heap's fixture, which must not exist")

func TestAHeapOfTheFirstFormatOpens(t *testing.T) {
	const fixture = "testdata/heap-1.gz"
	path := tempPath(t)
	if *writeHeapFixture {
		f := open(t, path, 1)
		h := f.Heap()
		s, gap := must(fams.Root[shelf](h)), must(fams.NewSlice[byte](h, 500))
		s.Squares = must(fams.NewSlice[uint16](h, 3))
		copy(s.Squares.Get(h), []uint16{1, 4, 9})
		s.push(h, 1)
		s.push(h, 2)
		require.NoError(t, errors.Join(gap.Free(h), f.Sync(), f.Close()))
		out := must(os.OpenFile(fixture, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644))
		packed := gzip.NewWriter(out)
		must(packed.Write(must(os.ReadFile(path))))
		require.NoError(t, errors.Join(packed.Close(), out.Close()))
	}
	require.NoError(t, os.WriteFile(path, must(io.ReadAll(must(gzip.NewReader(bytes.NewReader(must(os.ReadFile(fixture))))))), 0o600))
	f := open(t, path, 0)
	h, size := f.Heap(), len(f.Bytes())
	s := must(fams.Root[shelf](h))
	s.push(h, 3)
	require.Equal(t, []int64{3, 2, 1}, s.numbers(t, h))
	require.Equal(t, []uint16{1, 4, 9}, s.Squares.Get(h))
	require.Equal(t, []int{8, size}, []int{objects(t, h), len(f.Bytes())})
}
