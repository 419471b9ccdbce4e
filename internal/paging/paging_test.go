package paging

import (
	"bytes"
	"context"
	"encoding/hex"
	"io"
	"net"
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/window"
)

func encode(messages ...message) []byte {
	var out bytes.Buffer
	for _, m := range messages {
		_ = m.write(&out) // a buffer cannot fail
	}
	return out.Bytes()
}

func TestVersion1Fixture(t *testing.T) {
	m := message{kind: kindStore, run: run{2, 1}, page: 2, bytes: new(buffer)}
	copy(m.contents(), "abc")
	wire := encode(m)
	require.Equal(t, "03000000020000000100000002000000616263", hex.EncodeToString(wire[:headerBytes+3]))
	got, err := readMessage(bytes.NewReader(wire), 3, true)
	require.NoError(t, err)
	require.Equal(t, m.contents(), got.contents())
	require.Equal(t, []kind{1, 2, 3, 4, 5}, []kind{kindWant, kindGive, kindStore, kindSync, kindSynced})
	require.Equal(t, notice{2, 1, 0, 0, 16}, run{258, 16}.notice())
}

func FuzzReadMessage(f *testing.F) {
	const pages = 1000
	for _, r := range []run{{0, 1}, {pages - 1, 2}, {pages, 1}, {1, maxRun + 1}, {2, ^uint32(0)}, {}} {
		for kind := range kindSynced + 2 {
			f.Add(encode(message{kind: kind, run: r, page: r.first}), kind%2 == 0)
		}
	}
	f.Fuzz(func(t *testing.T, data []byte, fromServer bool) {
		m, err := readMessage(bytes.NewReader(data), pages, fromServer)
		if err != nil {
			return
		}
		require.LessOrEqual(t, uint64(m.first)+uint64(m.count), uint64(pages))
		require.LessOrEqual(t, m.count, uint32(maxRun))
		require.True(t, bytes.HasPrefix(data, encode(m)))
	})
}

func TestReadAheadFollowsTheFaults(t *testing.T) {
	var s stride
	faults := 0
	for page := uint32(0); page < 10*maxRun; faults++ {
		page = page | (s.next(page, leastRead) - 1) + 1
	}
	require.Less(t, faults, 20)
	for page := range uint32(6) {
		s.next(5000*(page+1), leastRead)
	}
	require.EqualValues(t, leastRead, s.size)
}

func TestAPagerBelievesNoMessageThatIsOutOfTurn(t *testing.T) {
	proctest.Need(t, Available())
	heap := mem.Range{Base: window.Base + 1<<30, Size: 8 * mem.PageBytes}
	file, err := window.NewFile("heap", heap.Size)
	require.NoError(t, err)
	defer func() { require.NoError(t, file.Close()) }()
	_, _, _, err = NewPager(Config{}, file)
	require.ErrorContains(t, err, "no userfaultfd")

	filled := new(buffer)
	filled[headerBytes] = 1
	for name, c := range map[string]struct {
		server bool
		message
	}{
		"a store to a page that was not given": {false, message{kindStore, run{0, 1}, 0, filled}},
		"a gift that nobody wanted":            {true, message{kindGive, run{0, 1}, 0, filled}},
		"a want of a page that is away":        {true, message{kindWant, run{0, 1}, 0, nil}},
		"synced without a sync":                {true, message{kind: kindSynced}},
	} {
		fd, err := newFaults()
		require.NoError(t, err)
		faults := os.NewFile(fd, "userfaultfd")
		p, socket, _, err := NewPager(Config{c.server, heap, mem.Range{Base: heap.Base + heap.Size/2, Size: heap.Size / 2}, file}, faults)
		require.NoError(t, err)
		ours, theirs := net.Pipe()
		go func() { _, _ = theirs.Write(encode(c.message)) }()
		require.ErrorIs(t, p.Run(t.Context(), func(context.Context) (io.ReadWriteCloser, error) { return ours, nil }), errs.Protocol, name)
		require.NoError(t, socket.Close())
		require.NoError(t, faults.Close())
	}
	contents, err := io.ReadAll(file)
	require.NoError(t, err)
	require.Equal(t, make([]byte, heap.Size), contents)
}
