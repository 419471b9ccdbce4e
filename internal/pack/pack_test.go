package pack

import (
	"bytes"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"
)

type sample struct {
	Name  string
	UUID  [16]byte
	Bytes []byte
	Size  uint64
	Parts []sample
	Next  *sample
}

func FuzzUnmarshal(f *testing.F) {
	valid, err := msgpack.Marshal(sample{Name: "a", Bytes: []byte{1}, Size: 1 << 40, Parts: []sample{{}, {Next: &sample{}}}})
	require.NoError(f, err)
	f.Add(valid)
	f.Add(valid[:len(valid)/2])
	f.Add(bytes.Repeat([]byte("\x81\xa4Next"), 1000))
	for _, code := range []string{"\xdd", "\xdf", "\xdb", "\xc6", "\xc9"} { // the 32-bit lengths
		for _, field := range []string{"\xa5Parts", "\xa5Bytes", "\xa5Other"} {
			f.Add([]byte("\x81" + field + code + "\x7f\xff\xff\xff\x00"))
		}
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		var before, after runtime.MemStats
		var v, again sample
		runtime.ReadMemStats(&before)
		err := Unmarshal(b, &v)
		runtime.ReadMemStats(&after)
		require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(8<<20+1000*len(b)), "bytes allocated")
		if err == nil {
			require.NoError(t, msgpack.Unmarshal(b, &again))
			require.Equal(t, again, v)
		}
	})
}

func TestNestingIsBounded(t *testing.T) {
	nested := func(depth int) []byte { return append(bytes.Repeat([]byte("\x81\xa4Next"), depth-1), 0xc0) }
	require.NoError(t, Unmarshal(nested(maxNesting), new(sample)))
	require.ErrorContains(t, Unmarshal(nested(maxNesting+1), new(sample)), "nested")
}

func TestEmptyElementsAreNotDense(t *testing.T) {
	hollow := []byte("\x81\xa5Parts\x98\x80\x80\x80\x80\x80\x80\x80\x80")
	require.NoError(t, UnmarshalDense(hollow, new(sample), 2))
	require.ErrorContains(t, UnmarshalDense(hollow, new(sample), 3), "cannot hold 8 elements")
}
