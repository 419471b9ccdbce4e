package wiring

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"math/big"
	"net"

	"example.com/rpcool/internal/errs"
)

// secure starts mutual TLS. The secret is the seeds of both ends' keys, so each
// knows the other's, and no program needs its daemon's.
func secure(ctx context.Context, socket net.Conn, cfg Config) (net.Conn, error) {
	if len(cfg.Secret) != 2*ed25519.SeedSize {
		return socket, errs.Protocol.Errorf("a secret of %d bytes", len(cfg.Secret))
	}
	ours, theirs := ed25519.NewKeyFromSeed(cfg.Secret[:ed25519.SeedSize]), ed25519.NewKeyFromSeed(cfg.Secret[ed25519.SeedSize:])
	begin := tls.Client
	if cfg.Server {
		ours, theirs, begin = theirs, ours, tls.Server
	}
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, ours.Public(), ours)
	if err != nil {
		return socket, err
	}
	conn := begin(socket, &tls.Config{
		MinVersion: tls.VersionTLS13, SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true,
		Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: ours}},
		// The key is checked in place of a chain.
		ClientAuth: tls.RequireAnyClientCert, InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			if !theirs.Public().(ed25519.PublicKey).Equal(state.PeerCertificates[0].PublicKey) {
				return errs.Denied.Errorf("the peer on the wire is not the one that the daemons agreed on")
			}
			return nil
		},
	})
	return conn, conn.HandshakeContext(ctx)
}
