package main

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/tally"
)

// busyChannel has that many methods. The first has an odd name, and calls of about a millisecond until the test ends.
func (u user) busyChannel(methods int) {
	s, _ := u.listen("shop/cart")
	sheet, err := tally.New(1)
	require.NoError(u.t, err)
	rows, err := sheet.Add("Sum\x1b[31m\t\n")
	require.NoError(u.t, err)
	for i := range methods - 1 {
		_, err := sheet.Add(fmt.Sprintf("%0200d", i))
		require.NoError(u.t, err)
	}
	require.NoError(u.t, s.ShowTally(u.t.Context(), sheet.File))
	var caller sync.WaitGroup
	caller.Go(func() {
		for ; u.t.Context().Err() == nil; time.Sleep(time.Millisecond) {
			rows[0].Count(tally.Outcome{Weight: 1, Took: time.Millisecond})
		}
	})
	u.t.Cleanup(func() { caller.Wait(); require.NoError(u.t, sheet.Close()) })
}

const escapedMethod = `Sum\x1b[31m\t\n`

func TestTopPrintsPlainFrames(t *testing.T) {
	u := newUser(t)
	require.Contains(t, u.fails("top"), "no daemon")
	require.Contains(t, u.fails("top", "--interval", "0"), "give 50ms or more")
	require.Contains(t, u.fails("top", "--count", "-1"), "--count")
	u.startDaemon()
	u.busyChannel(2)
	text := u.succeeds("top", "--count", "2", "--interval", "50ms")
	require.Equal(t, 2, strings.Count(text, escapedMethod), text)
	require.Contains(t, text, fmt.Sprintf("%0200d", 0))
	require.NotContains(t, text, "\x1b")

	f := parse[frame](t, u.succeeds("top", "--json", "--interval", "300ms"))
	require.Positive(t, f.Methods[0].CallRate)
	require.InEpsilon(t, time.Millisecond, f.Methods[0].P99, 0.1)
	require.EqualValues(t, 1<<30, f.Channels[0].Reserved)
}

func TestFramesCoverOnlyTheirInterval(t *testing.T) {
	reading := func(pid int, calls, commits uint64, latency tally.Histogram) *control.Metrics {
		m := &control.Metrics{Pools: make([]control.PoolMetrics, 1), Channels: []control.ChannelMetrics{{
			Name: "c", Server: &control.Peer{PID: pid},
			Methods: []tally.Method{{}, {Name: "m", Calls: calls, Errors: [tally.Codes]uint64{3: calls / 10}, Latency: latency}},
		}}}
		m.Pools[0].Commits = commits
		return m
	}
	before := reading(1, 1000, 50, tally.Histogram{9: 1000})
	after := func(now *control.Metrics) frame { return newFrame(before, now, time.Now(), 2*time.Second) }
	f := after(reading(1, 1100, 60, tally.Histogram{1: 100, 9: 1000}))
	require.Equal(t, []methodRow{{"c", "m", 1100, 110, 50, 5, 192, 254}}, f.Methods)
	require.EqualValues(t, 5, f.Pools[0].CommitRate)
	require.Regexp(t, `\nc +m +50 +5 +192ns +254ns +1.1k +110\n`, f.text(80, 24))

	f = after(reading(1, 10, 4, tally.Histogram{})) // both started again
	require.Equal(t, []float64{5, 2}, []float64{f.Methods[0].CallRate, f.Pools[0].CommitRate})
	require.Zero(t, after(reading(2, 5000, 0, tally.Histogram{})).Methods[0].CallRate)
	require.Empty(t, after(&control.Metrics{Channels: []control.ChannelMetrics{{Name: "c"}}}).Methods)
}

func TestACopyOfAPoolHasItsOwnRate(t *testing.T) {
	m := &control.Metrics{Pools: make([]control.PoolMetrics, 2)}
	m.Pools[0].UUID, m.Pools[0].Directory, m.Pools[0].Commits = "same", "p", 1000
	m.Pools[1].UUID, m.Pools[1].Directory = "same", "p.copy"
	require.Zero(t, newFrame(m, m, time.Now(), time.Second).Pools[0].CommitRate)
}

// terminal is a pseudo-terminal, and all that was written to it.
type terminal struct {
	t             *testing.T
	outer, device *os.File
	mu            sync.Mutex
	written       strings.Builder
}

func newTerminal(t *testing.T) *terminal {
	outer, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	require.NoError(t, err)
	require.NoError(t, unix.IoctlSetPointerInt(int(outer.Fd()), unix.TIOCSPTLCK, 0))
	n, err := unix.IoctlGetUint32(int(outer.Fd()), unix.TIOCGPTN)
	require.NoError(t, err)
	device, err := os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|unix.O_NOCTTY, 0)
	require.NoError(t, err)
	tty := &terminal{t: t, outer: outer, device: device}
	go func() { _, _ = io.Copy(tty, outer) }() // until device closes
	t.Cleanup(func() { _, _ = device.Close(), outer.Close() })
	return tty
}

func (tty *terminal) Write(b []byte) (int, error) {
	tty.mu.Lock()
	defer tty.mu.Unlock()
	return tty.written.Write(b)
}

// await returns the latest frame, once done likes it.
func (tty *terminal) await(done func(shown string) bool) (shown string) {
	tty.t.Helper()
	for end := time.Now().Add(20 * time.Second); ; time.Sleep(5 * time.Millisecond) {
		tty.mu.Lock()
		frames := strings.Split(tty.written.String(), cursorHome)
		tty.mu.Unlock()
		if shown = strings.ReplaceAll(frames[len(frames)-1], eraseLine, ""); done(shown) {
			return shown
		}
		require.True(tty.t, time.Now().Before(end), "the terminal shows:\n%s", shown)
	}
}

func (tty *terminal) resize(columns, rows uint16) {
	require.NoError(tty.t, unix.IoctlSetWinsize(int(tty.device.Fd()), unix.TIOCSWINSZ, &unix.Winsize{Col: columns, Row: rows}))
}

func (tty *terminal) modes() *unix.Termios {
	modes, err := unix.IoctlGetTermios(int(tty.device.Fd()), unix.TCGETS)
	require.NoError(tty.t, err)
	return modes
}

// top runs until the function that it returns has typed a key.
func (tty *terminal) top(u user, interval string) (quit func(key string)) {
	before, cmd := tty.modes(), u.command("top", "--interval", interval)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = tty.device, tty.device, tty.t.Output()
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	require.NoError(tty.t, cmd.Start())
	return func(key string) {
		require.NotEqual(tty.t, before, tty.modes())
		_, err := tty.outer.WriteString(key)
		require.NoError(tty.t, err)
		require.NoError(tty.t, cmd.Wait())
		require.Equal(tty.t, before, tty.modes())
		tty.await(func(shown string) bool { return strings.HasSuffix(shown, leaveScreen) })
	}
}

func TestTopFitsATerminalAndRestoresIt(t *testing.T) {
	u := newUser(t)
	d := u.startDaemon()
	u.busyChannel(100)
	tty := newTerminal(t)
	quit := tty.top(u, "1h") // so that only a change of size redraws
	for _, size := range [][2]int{{80, 24}, {120, 40}, {30, 6}, {1, 1}} {
		tty.resize(uint16(size[0]), uint16(size[1]))
		shown := tty.await(func(shown string) bool {
			return strings.TrimSpace(shown) != "" && strings.Count(shown, "\r\n") == size[1]-1
		})
		require.NotContains(t, shown, "\x1b")
		for line := range strings.SplitSeq(shown, "\r\n") {
			require.LessOrEqual(t, utf8.RuneCountInString(line), size[0], shown)
		}
		if size[0] >= 80 {
			t.Log("\n", shown)
			require.Contains(t, shown, escapedMethod)
			require.Regexp(t, `(?s)P99 +CALLS +ERRORS\r.*… \d+ more\r.*SEALS/S.*DESCRIPTORS`, shown)
		}
	}
	quit("q")

	tty = newTerminal(t)
	quit = tty.top(u, "50ms")
	saying := func(text string) { tty.await(func(shown string) bool { return strings.Contains(shown, text) }) }
	saying(escapedMethod)
	require.NoError(t, d.stop(syscall.SIGTERM))
	saying("waiting for the daemon")
	saying(fmt.Sprint("daemon pid ", u.startDaemon().Pid()))
	quit("\x03")
}

func TestDaemonServesMetricsOnLoopback(t *testing.T) {
	u := newUser(t)
	require.Contains(t, u.fails("daemon", "--metrics", "everywhere"), "give a port")
	cmd := u.command("daemon", "--metrics", ":0")
	log, err := cmd.StderrPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	defer func() { _, _ = cmd.Process.Kill(), cmd.Wait() }()
	var port int
	for word := ""; port == 0; _, _ = fmt.Sscanf(word, "address=127.0.0.1:%d", &port) {
		_, err := fmt.Fscan(log, &word)
		require.NoError(t, err)
	}
	require.Eventually(t, func() bool {
		answer, err := http.Get(fmt.Sprintf("http://127.0.0.1:%d/readyz", port))
		return err == nil && answer.Body.Close() == nil && answer.StatusCode == http.StatusOK
	}, 20*time.Second, 10*time.Millisecond)
}
