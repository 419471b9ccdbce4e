// Package wiring joins the two ends of a connection whose hosts share no memory.
//
//	wire    a reliable stream of bytes between two processes: verbs, or TCP
//	secret  what the two daemons derived from their own TLS session, for one wire
package wiring

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/mirror"
	"example.com/rpcool/internal/verbs"
)

// Wire is for one reader and one writer at a time. Close ends both.
type Wire = mirror.Wire

// Config is one end's part in making a wire.
type Config struct {
	Server  bool
	Secret  []byte // 64 bytes, or none for plain text
	NoVerbs bool
}

// Silence is how long a wire lasts once its peer's host acknowledges nothing.
const Silence = 10 * time.Second

// The ends greet each other with the version and whether they have verbs.
const version = 1

// Connect makes a wire of a connected TCP socket, which the caller still closes.
// It uses verbs if both ends can.
func Connect(ctx context.Context, socket *os.File, cfg Config) (_ Wire, overVerbs bool, err error) {
	conn, err := net.FileConn(socket)
	if err != nil {
		return nil, false, err
	}
	w := &tcp{Conn: conn, socket: conn}
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	wire, err := w.start(ctx, cfg)
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		_ = wire.Close() // the first error says more
		return nil, false, err
	}
	return wire, wire != Wire(w), nil
}

// tcp is a wire over a socket, perhaps through TLS.
type tcp struct {
	net.Conn
	socket net.Conn
	fd     int32
	room   int // in the send buffer, at least
}

// start returns a wire to close even if it fails.
func (w *tcp) start(ctx context.Context, cfg Config) (_ Wire, err error) {
	if err = w.tune(); err == nil && cfg.Secret != nil {
		w.Conn, err = secure(ctx, w.socket, cfg)
	}
	if err != nil {
		return w, err
	}
	ours, theirs := [2]byte{version}, [2]byte{}
	if !cfg.NoVerbs && verbs.Available() == nil {
		ours[1] = 1
	}
	steps := []func() (int, error){func() (int, error) { return w.Write(ours[:]) }, func() (int, error) { return io.ReadFull(w, theirs[:]) }}
	if cfg.Server { // until the client speaks, the socket is still the daemons'
		slices.Reverse(steps)
	}
	if _, err = steps[0](); err == nil {
		_, err = steps[1]()
	}
	switch {
	case err != nil:
		return w, err
	case theirs[0] != version:
		return w, errs.Version.Errorf("this side speaks version %d on the wire and the other version %d", version, theirs[0])
	case ours[1] == 0 || theirs[1] == 0:
		return w, nil
	}
	fast, err := verbs.Upgrade(ctx, w, cfg.Server)
	if err == nil {
		return fast, nil
	} else if errors.Is(err, errs.Unsupported) {
		err = nil
	}
	return w, err
}

// tune has the kernel end the connection after Silence, whether or not data waits.
func (w *tcp) tune() (err error) {
	socket, ok := w.socket.(*net.TCPConn)
	if !ok {
		return errs.Protocol.Errorf("the descriptor is no TCP socket")
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) {
		w.fd = int32(fd)
		err = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(Silence.Milliseconds()))
	})
	return errors.Join(controlErr, err, socket.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Idle: Silence / 2, Interval: time.Second}))
}

// The kernel calls a socket writable while a third of its send buffer is free, which
// is more than freeBytes. It counts each write as up to overheadBytes longer.
const freeBytes, overheadBytes = 8 << 10, 1 << 10

func (w *tcp) Write(b []byte) (int, error) {
	w.room = max(w.room-len(b)-overheadBytes, 0)
	return w.Conn.Write(b)
}

func (w *tcp) Writable(n int) bool {
	if w.room < n+overheadBytes && w.ready(unix.POLLOUT) {
		w.room = freeBytes
	}
	return w.room >= n+overheadBytes
}

// Readable reports whether the socket has bytes, or has ended.
func (w *tcp) Readable() bool { return w.ready(unix.POLLIN) }

func (w *tcp) ready(events int16) bool {
	// If the socket is closed meanwhile, the answer may be wrong, and its next use fails anyway.
	polled := unix.PollFd{Fd: w.fd, Events: events}
	n, _, errno := unix.RawSyscall(unix.SYS_POLL, uintptr(unsafe.Pointer(&polled)), 1, 0)
	return errno == 0 && n > 0
}

// Close does not wait to say so through TLS.
func (w *tcp) Close() error { return w.socket.Close() }
