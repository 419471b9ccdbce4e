package main

import (
	"bufio"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/rpcool/rpcooltest"
)

const childVariable = "KVCACHE_TEST_CHILD"

// TestMain lets the test binary be the command.
func TestMain(m *testing.M) {
	if os.Getenv(childVariable) != "" {
		main()
		return
	}
	os.Exit(m.Run())
}

// spawn starts a process, and returns what signals it and waits for its end.
func spawn(t *testing.T, stderr io.Writer, path string, args ...string) (end func(syscall.Signal) error) {
	c := exec.Command(path, args...)
	c.Env, c.Stderr = append(os.Environ(), childVariable+"=1"), stderr
	p := proctest.Start(t, c)
	end = func(sig syscall.Signal) error {
		p.Signal(sig)
		return p.Wait()
	}
	t.Cleanup(func() { _ = end(syscall.SIGKILL) })
	return end
}

func kvcache(t *testing.T, args ...string) func(syscall.Signal) error {
	return spawn(t, t.Output(), os.Args[0], args...)
}

func startServer(t *testing.T) func(syscall.Signal) error {
	return kvcache(t, "serve", "--durability", "process-crash")
}

func socketPath(t *testing.T) string { return filepath.Join(proctest.SocketDir(t), "socket") }

// startAll runs a daemon, a server and a sidecar, and returns the sidecar's socket.
func startAll(t *testing.T, sidecarFlags ...string) (path string, endServer func(syscall.Signal) error) {
	rpcooltest.Start(t)
	path = socketPath(t)
	kvcache(t, append([]string{"sidecar", "--listen", path}, sidecarFlags...)...)
	return path, startServer(t)
}

var need = proctest.NeedPrograms

// legacy is a client of the text protocol.
type legacy struct {
	t    *testing.T
	conn net.Conn
	in   *bufio.Reader
}

func connect(t *testing.T, path string) *legacy {
	var conn net.Conn
	require.Eventually(t, func() bool {
		conn, _ = net.Dial("unix", path)
		return conn != nil
	}, time.Minute, 5*time.Millisecond)
	t.Cleanup(func() { _ = conn.Close() })
	require.NoError(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	return &legacy{t, conn, bufio.NewReader(conn)}
}

// ask returns all that is answered to text, up to the answer to a version command or a hang-up.
func (l *legacy) ask(text string) string {
	go func() { _, _ = io.WriteString(l.conn, text+"version\r\n") }() // a failure shows in the answer
	var answer strings.Builder
	for {
		line, err := l.in.ReadString('\n')
		if err != nil {
			require.NotErrorIs(l.t, err, os.ErrDeadlineExceeded)
			return answer.String() + "(closed)"
		}
		if strings.HasPrefix(line, "VERSION ") {
			return answer.String()
		}
		answer.WriteString(line)
	}
}
