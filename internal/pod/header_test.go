package pod

import (
	"context"
	"os"
	"path/filepath"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"
)

func newDevice(t testing.TB) *Device {
	path := filepath.Join(t.TempDir(), "device")
	require.NoError(t, os.WriteFile(path, nil, 0o600))
	require.NoError(t, os.Truncate(path, 64<<20))
	d, err := Open(path)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, d.Close()) })
	return d
}

// FuzzHeader writes over the tables, as any process that maps the device can.
func FuzzHeader(f *testing.F) {
	d := newDevice(f)
	f.Add([]byte{1, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 31, 0, 0, 0}, []byte{1, 18: 0x20, 26: 0x80}, []byte{1: 1, 12: 0xff, 13: 0xff})
	f.Add([]byte{1, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 32, 0, 0, 0}, []byte{1, 18: 0x20, 31: 0xff}, []byte{})
	f.Fuzz(func(t *testing.T, link, pool, mail []byte) {
		clear(d.mapped[:minAlign])
		copy(d.mapped[unsafe.Offsetof(Header{}.links):minAlign], link)
		copy(d.mapped[unsafe.Offsetof(Header{}.pools):minAlign], pool)
		post := NewPost(d.Header, 0)
		copy(d.mapped[unsafe.Offsetof(Header{}.letters):minAlign], mail)
		d.Seats[0].reach.Store(1 << 31)
		for l := range d.Links() {
			require.LessOrEqual(t, l.Offset+l.Bytes, d.Bytes)
			require.GreaterOrEqual(t, l.Offset, uint64(minAlign))
			d.Leave(l, Client)
		}
		for p := range d.Pools() {
			require.LessOrEqual(t, p.Offset+p.Size+uint64(layDesk(uintptr(p.Size)).end), d.Bytes)
			d.Desk(p).Members()
		}
		for _, r := range post.Collect() {
			require.LessOrEqual(t, len(r.Text), MaxLetterBytes)
		}
	})
}

func TestALateAnswerReachesNobody(t *testing.T) {
	d := newDevice(t)
	asker, asked := NewPost(d.Header, 0), NewPost(d.Header, 1)
	ask := func(ctx context.Context, text string) (Request, chan string) {
		answer := make(chan string)
		go func() {
			text, _ := asker.Ask(ctx, 1, []byte(text)) // it is empty after an error
			answer <- string(text)
		}()
		for ; ; time.Sleep(100 * time.Microsecond) {
			if requests := asked.Collect(); len(requests) > 0 {
				require.Len(t, requests, 1)
				require.Equal(t, text, string(requests[0].Text))
				return requests[0], answer
			}
		}
	}
	var late []Request
	for range lettersPerSeat {
		ctx, cancel := context.WithCancel(t.Context())
		r, answer := ask(ctx, "old")
		cancel()
		require.Empty(t, <-answer)
		late = append(late, r)
	}
	r, answer := ask(t.Context(), "new")
	r.Answer([]byte("right"))
	for _, r := range late {
		r.Answer([]byte("wrong"))
	}
	require.Equal(t, "right", <-answer)
}

func TestTheLockIsBrokenOnlyAsItWasSeen(t *testing.T) {
	d := newDevice(t)
	requireHeld := func() {
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Millisecond)
		defer cancel()
		_, err := d.Lock(ctx, 0)
		require.ErrorContains(t, err, "seat 3 holds")
	}
	unlock, err := d.Lock(t.Context(), 3)
	require.NoError(t, err)
	require.NoError(t, d.BreakLock(2, func() error { return nil }))
	require.Error(t, d.BreakLock(3, func() error { return os.ErrExist }))
	requireHeld()
	require.NoError(t, d.BreakLock(3, func() (err error) { // the host comes back just after it was found dead
		unlock()
		_, err = d.Lock(t.Context(), 3)
		return err
	}))
	requireHeld()
	require.NoError(t, d.BreakLock(3, func() error { return nil }))
	_, err = d.Lock(t.Context(), 0)
	require.NoError(t, err)
}
