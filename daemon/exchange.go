package daemon

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/pause"
)

// exchange is a connection between two daemons. They take turns on it, so that at its
// end neither has read ahead, and the socket can go to the two programs.
type exchange struct {
	socket  *net.TCPConn
	stream  io.ReadWriter
	secret  []byte
	stop    func() bool
	arrival *arrival // nil if this daemon called
}

func (d *Daemon) begin(ctx context.Context, socket net.Conn, serverName string) (*exchange, error) {
	x := &exchange{socket: socket.(*net.TCPConn), stream: socket, stop: context.AfterFunc(ctx, func() { _ = socket.Close() })}
	n := d.cfg.Network
	if n.TLS == nil {
		return x, n.permits(socket.RemoteAddr())
	}
	cfg := n.TLS.Clone()
	cfg.MinVersion, cfg.SessionTicketsDisabled, cfg.ServerName = tls.VersionTLS13, true, serverName
	cfg.ClientAuth, cfg.ClientCAs = tls.RequireAndVerifyClientCert, cfg.RootCAs
	conn := tls.Client(socket, cfg)
	if serverName == "" {
		conn = tls.Server(socket, cfg)
	}
	x.stream = conn
	err := conn.HandshakeContext(ctx)
	if state := conn.ConnectionState(); err == nil {
		x.secret, err = state.ExportKeyingMaterial(secretLabel, nil, secretBytes)
	}
	return x, err
}

func (x *exchange) close() {
	x.stop()
	_ = x.socket.Close() // a program may have its own descriptor
}

// ask sends m, and returns the answer or its error.
func (x *exchange) ask(m *control.Message) (*control.Message, error) {
	if err := control.Write(x.stream, m); err != nil {
		return nil, err
	}
	answer, err := control.Read(x.stream)
	if err != nil {
		return nil, err
	}
	return answer, answer.Err()
}

// file returns the socket for a program. One from net.TCPConn.File would be put in
// blocking mode when it is sent, for the daemon too.
func (x *exchange) file() (f *os.File, err error) {
	raw, err := x.socket.SyscallConn()
	if err != nil {
		return nil, err
	}
	controlErr := raw.Control(func(old uintptr) {
		var fd int
		if fd, err = unix.FcntlInt(old, unix.F_DUPFD_CLOEXEC, 0); err == nil {
			f = os.NewFile(uintptr(fd), "wire")
		}
	})
	return f, errors.Join(controlErr, err)
}

// call runs use on a new exchange with the daemon at address.
func (d *Daemon) call(ctx context.Context, address string, use func(*exchange) error) error {
	ctx, cancel := context.WithTimeout(ctx, networkPatience)
	defer cancel()
	name, _, _ := net.SplitHostPort(address) // or else the dial fails
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err == nil {
		var x *exchange
		if x, err = d.begin(ctx, socket, cmp.Or(name, "localhost")); err == nil {
			err = use(x)
		}
		x.close()
	}
	var untrusted *tls.CertificateVerificationError
	switch op, _ := errors.AsType[*net.OpError](err); {
	case err == nil || errs.KindOf(err) != errs.None:
		return err
	case errors.As(err, &untrusted), op != nil && op.Op == "remote error":
		return errs.Denied.Errorf("TLS with the daemon at %s: %v", address, err)
	}
	return errs.PeerGone.Errorf("no answer from the daemon at %s (%v); check that it runs, and that both have TLS or neither", address, cmp.Or(ctx.Err(), err))
}

// arrival is an exchange that another host began.
type arrival struct {
	due    time.Time
	cancel context.CancelFunc
	heard  atomic.Bool // it has sent its first message, or has ended
}

// takePlace waits for room in running, and makes some by ending the oldest of arrivals that is overdue.
func takePlace(running chan<- struct{}, arrivals []*arrival) {
	for _, a := range arrivals {
		if len(running) < cap(running) {
			break
		}
		select {
		case running <- struct{}{}:
			return
		case <-time.After(time.Until(a.due)):
		}
		if !a.heard.Swap(true) {
			a.cancel()
			break
		}
	}
	running <- struct{}{}
}

func (d *Daemon) acceptExchanges(l net.Listener) {
	defer context.AfterFunc(d.ctx, func() { _ = l.Close() })()
	var arrivals []*arrival // oldest first
	for running := make(chan struct{}, maxExchanges); d.ctx.Err() == nil; {
		socket, err := l.Accept()
		if err != nil {
			_ = pause.For(d.ctx, 100*time.Millisecond) // the loop sees the end
			continue
		}
		arrivals = slices.DeleteFunc(arrivals, func(a *arrival) bool { return a.heard.Load() })
		takePlace(running, arrivals)
		ctx, cancel := context.WithTimeout(d.ctx, networkPatience)
		a := &arrival{due: time.Now().Add(crowdedPatience), cancel: cancel}
		arrivals = append(arrivals, a)
		d.workers.Go(func() {
			defer func() { <-running }()
			defer a.heard.Store(true)
			defer cancel()
			x, err := d.begin(ctx, socket, "")
			defer x.close()
			if x.arrival = a; err != nil {
				d.log.Info("refused a host", "address", socket.RemoteAddr(), "error", err)
				return
			}
			if err := d.answerHost(ctx, x); err == nil || d.ctx.Err() == nil { // or else the hang-up says why
				_ = control.Write(x.stream, (&control.Message{Op: control.OpAnswer}).Fail(err)) // it may have gone
			}
		})
	}
}

const (
	// networkPatience bounds an exchange with another host's daemon.
	networkPatience = 10 * time.Second
	maxExchanges    = 256
	// crowdedPatience is how long an exchange has for its first message if another waits
	// for its place. With none, the dials of a burst would end each other.
	crowdedPatience = 500 * time.Millisecond

	secretLabel = "EXPORTER-rpcool-wire"
	secretBytes = 64
)
