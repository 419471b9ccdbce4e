package tally

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/window"
)

func newSheet(t *testing.T, pollers int) *Sheet {
	s, err := New(pollers)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, s.Close()) })
	require.NoError(t, Check(s.File))
	return s
}

func add(t *testing.T, s *Sheet, method string) Rows {
	rows, err := s.Add(method)
	require.NoError(t, err)
	return rows
}

func read(t *testing.T, s *Sheet) []Method {
	methods, err := Read(s.File, new(MaxMethods+1))
	require.NoError(t, err)
	return methods
}

func TestBucketsAndQuantiles(t *testing.T) {
	for i := range Buckets - 1 {
		require.Equal(t, []int{i, i + 1}, []int{bucket(Bound(i)), bucket(Bound(i) + 1)})
	}
	require.Equal(t, []int{0, Buckets - 1}, []int{bucket(0), bucket(1<<63 - 1)})
	require.Zero(t, new(Histogram).Quantile(0.5))
	h := Histogram{1: 80, 3: 10, Buckets - 1: 10}
	require.InDelta(t, 192, float64(h.Quantile(0.4)), 1)
	require.InDelta(t, 768, float64(h.Quantile(0.85)), 1)
	require.Equal(t, Bound(Buckets-2), h.Quantile(0.99))
}

func TestNoCountIsLostOrFalls(t *testing.T) {
	const each = 2_000_000
	s := newSheet(t, 2)
	rows := add(t, s, "m")
	var writers sync.WaitGroup
	for _, count := range []func(Outcome){rows[0].Count, rows[1].Count, rows.CountShared, rows.CountShared} {
		writers.Go(func() {
			for range each {
				count(Outcome{Code: 5, Sealed: true})
			}
			count(Outcome{Code: 1 << 31, Sealed: true, Unsealed: true, Weight: 2, Took: 3 * time.Second})
			count(Outcome{Weight: 1, Took: time.Second / 2})
		})
	}
	for last, i := uint64(0), 0; i < 200; i++ {
		now := read(t, s)[1].Calls
		require.GreaterOrEqual(t, now, last)
		last = now
	}
	writers.Wait()
	require.Equal(t, []Method{{}, {
		Name: "m", Calls: 4 * (each + 2), Errors: [Codes]uint64{4: 4 * each, Codes - 1: 4}, Sealed: 4 * each, Unsealed: 4,
		Latency: Histogram{22: 4, 25: 8}, Seconds: 26,
	}}, read(t, s))
}

func TestMethodsPastTheLimitShareAnEntry(t *testing.T) {
	s := newSheet(t, 1)
	for i := range MaxMethods {
		add(t, s, fmt.Sprintf("%0255d", i))
	}
	rows, err := s.Add("one more")
	require.ErrorIs(t, err, errs.Limit)
	rows[0].Count(Outcome{})
	methods := read(t, s)
	require.Len(t, methods, MaxMethods+1)
	require.Equal(t, Method{Calls: 1}, methods[0])
	require.Equal(t, fmt.Sprintf("%0255d", MaxMethods-1), methods[MaxMethods].Name)
	_, err = Read(s.File, new(MaxMethods))
	require.ErrorIs(t, err, errs.Limit)
}

// The first calls of each round are slow, and every second call: neither may tilt the estimate.
func TestSamplingHasNoBias(t *testing.T) {
	const rounds, calls = 1000, 2048
	s := newSheet(t, 1)
	busy, rare := &add(t, s, "busy")[0], &add(t, s, "rare")[0]
	var sampler Sampler
	timed := 0
	for round := range rounds {
		sampler.Tick(time.Duration(round+1) * roundLength)
		for i := range calls {
			o := Outcome{Weight: sampler.Weigh(busy), Took: Bound(i % 2)}
			if i < timedInARound {
				o.Took = Bound(2)
			}
			busy.Count(o)
			timed += int(min(o.Weight, 1))
		}
		rare.Count(Outcome{Weight: sampler.Weigh(rare)})
	}
	methods := read(t, s)
	require.InEpsilon(t, rounds*(calls-timedInARound)/2, methods[1].Latency[0], 0.04)
	require.InEpsilon(t, rounds*(calls-timedInARound)/2, methods[1].Latency[1], 0.04)
	require.EqualValues(t, rounds*timedInARound, methods[1].Latency[2])
	require.Equal(t, Histogram{rounds}, methods[2].Latency)
	require.Less(t, timed, rounds*calls/64)
}

func TestUnfitFilesAreRefused(t *testing.T) {
	plain, err := os.Create(filepath.Join(t.TempDir(), "plain"))
	require.NoError(t, err)
	huge, err := window.NewFile("huge", 1<<40)
	require.NoError(t, err)
	for _, f := range []*os.File{plain, huge} {
		require.ErrorIs(t, Check(f), errs.Protocol, f.Name())
		require.NoError(t, f.Close())
	}
	s := newSheet(t, MaxPollers)
	s.header().entries.Store(MaxMethods) // in holes, which cost their owner nothing
	_, err = Read(s.File, new(MaxMethods))
	require.ErrorIs(t, err, errs.Protocol)
}

func FuzzRead(f *testing.F) {
	for _, h := range [][2]uint32{{1, 3}, {0, 9}, {1<<32 - 1, 1<<32 - 1}, {1<<32 - 1, 0}, {1, MaxMethods}} {
		f.Add(h[0], h[1], []byte("\x03a\xff\n"))
	}
	f.Fuzz(func(t *testing.T, pollers, entries uint32, block []byte) {
		const size = 16 * blockBytes
		file, err := window.NewFile("fuzz", size)
		require.NoError(t, err)
		defer func() { require.NoError(t, file.Close()) }()
		data := make([]byte, size)
		for at := blockBytes; at < size; at += blockBytes {
			copy(data[at:], block)
		}
		binary.LittleEndian.PutUint64(data, uint64(entries)<<32|uint64(pollers))
		_, err = file.Write(data)
		require.NoError(t, err)
		methods, _ := Read(file, new(MaxMethods))
		for i, m := range methods {
			require.True(t, utf8.ValidString(m.Name))
			require.True(t, i == 0 || methods[i-1].Name < m.Name)
		}
	})
}
