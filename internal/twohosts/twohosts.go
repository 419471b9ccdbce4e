// Package twohosts runs, for tests and benchmarks, two daemons that share an etcd and no memory.
package twohosts

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"path/filepath"
	"slices"
	"time"

	"example.com/rpcool/daemon"
	"example.com/rpcool/orchestrator"
)

// Pair is the two hosts, "client" and "server". Only the server listens.
type Pair struct {
	Client, Server daemon.Config
	opened         []io.Closer
}

// Socket returns where the daemon of one of the hosts in dir answers.
func Socket(dir, host string) string { return filepath.Join(dir, host, "daemon") }

// Start keeps their files in dir. The server listens on ip. A nil cfg means plain text.
func Start(ctx context.Context, dir string, ip net.IP, cfg *tls.Config) (_ *Pair, err error) {
	etcd, err := orchestrator.Embed(ctx, filepath.Join(dir, "etcd"))
	if err != nil {
		return nil, err
	}
	config := func(host string) daemon.Config {
		return daemon.Config{
			Data: filepath.Join(dir, host, "data"), Socket: Socket(dir, host), HostName: host, Network: daemon.Network{TLS: cfg},
			Etcd: daemon.Etcd{Endpoints: []string{"unix://" + filepath.Join(dir, "etcd", "etcd.sock")}},
		}
	}
	p := &Pair{config("client"), config("server"), []io.Closer{etcd}}
	p.Server.Network.Listen = net.JoinHostPort(ip.String(), "0")
	for _, cfg := range []daemon.Config{p.Server, p.Client} {
		d, err := daemon.Start(ctx, cfg)
		if err != nil {
			return nil, errors.Join(err, p.Close())
		}
		p.opened = append(p.opened, d)
	}
	return p, nil
}

// Close stops them.
func (p *Pair) Close() (err error) {
	for _, c := range slices.Backward(p.opened) {
		err = errors.Join(err, c.Close())
	}
	return err
}

// NewTLS returns a certificate for ip that is its own authority.
func NewTLS(ip net.IP) (*tls.Config, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	cert := &x509.Certificate{
		IsCA: true, BasicConstraintsValid: true, IPAddresses: []net.IP{ip}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour),
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	der, err := x509.CreateCertificate(rand.Reader, cert, cert, key.Public(), key)
	if err == nil {
		cert, err = x509.ParseCertificate(der)
	}
	if err != nil {
		return nil, err
	}
	cfg := &tls.Config{RootCAs: x509.NewCertPool(), Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}}}
	cfg.RootCAs.AddCert(cert)
	return cfg, nil
}
