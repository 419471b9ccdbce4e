package daemon

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"

	"example.com/rpcool/internal/errs"
)

// Network says how this host and those that share no memory with it reach each other.
type Network struct {
	Listen    string // host:port; empty to take no calls from the network
	Advertise string // where others reach that; empty if it is the same
	// TLS has this host's certificate, and in RootCAs the authorities of all hosts'.
	// Whoever has such a certificate is believed about its callers.
	TLS *tls.Config
	// Plaintext lets connections without TLS leave the loopback interface.
	Plaintext bool
}

func (n Network) permits(addr net.Addr) error {
	if n.TLS == nil && !n.Plaintext && !addr.(*net.TCPAddr).IP.IsLoopback() {
		return errs.Denied.Errorf("%v is not on the loopback interface; give the daemon --tls-ca, --tls-cert and --tls-key, or --plaintext", addr)
	}
	return nil
}

// listenOnNetwork returns nil and "" if it is not asked to.
func (d *Daemon) listenOnNetwork() (_ net.Listener, advertised string, _ error) {
	n := d.cfg.Network
	if n.TLS != nil && (n.TLS.RootCAs == nil || n.Plaintext) {
		return nil, "", errors.New("TLS between hosts needs the cluster's own authority, and excludes plain text")
	}
	if n.Listen == "" {
		if n.Advertise != "" {
			return nil, "", errors.New("there is an address to advertise, but none to listen on")
		}
		return nil, "", nil
	}
	addr, err := net.ResolveTCPAddr("tcp", n.Listen)
	if err == nil {
		err = n.permits(addr)
	}
	if err == nil && n.Advertise == "" && (addr.IP == nil || addr.IP.IsUnspecified()) {
		err = errors.New("other hosts cannot dial that; give --advertise too")
	} else if err == nil && n.Advertise != "" {
		_, _, err = net.SplitHostPort(n.Advertise)
	}
	var l net.Listener
	if err == nil {
		l, err = net.ListenTCP("tcp", addr)
	}
	if err != nil {
		return nil, "", fmt.Errorf("listen on %s: %w", n.Listen, err)
	}
	d.opened = append(d.opened, closeOnce{l})
	if advertised = n.Advertise; advertised == "" {
		host, _, _ := net.SplitHostPort(n.Listen) // as its certificate may name it
		advertised = net.JoinHostPort(host, fmt.Sprint(l.Addr().(*net.TCPAddr).Port))
	}
	return l, advertised, nil
}

// closeOnce is a listener that its accepting may have closed.
type closeOnce struct{ net.Listener }

func (l closeOnce) Close() error {
	if err := l.Listener.Close(); !errors.Is(err, net.ErrClosed) {
		return err
	}
	return nil
}
