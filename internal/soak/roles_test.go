package soak_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"runtime"
	"runtime/debug"
	"testing"
	"time"

	"example.com/rpcool/daemon"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/proctest/daemonproc"
	"example.com/rpcool/pm"
)

func TestMain(m *testing.M) {
	proctest.Main(proctest.Roles{"daemon": runDaemon, "server": runServer, "client": runClient})
	m.Run()
}

// lease is shorter than the longest pauses, so that hosts are lost and return.
const lease = 2 * time.Second

func runDaemon(ctx context.Context, args []string) error {
	p := newPart(args)
	go obey(nil)
	certificate := proctest.Must(x509.ParseCertificate(p.Certificate))
	secure := &tls.Config{RootCAs: x509.NewCertPool(), Certificates: []tls.Certificate{{
		Certificate: [][]byte{p.Certificate}, PrivateKey: proctest.Must(x509.ParsePKCS8PrivateKey(p.Key)),
	}}}
	secure.RootCAs.AddCert(certificate)
	cfg := daemon.Config{
		Data: p.path(p.host.String()), Socket: p.socket(p.host), HostName: p.host.String(), Lease: lease,
		Etcd:    daemon.Etcd{Endpoints: []string{"unix://" + p.path("etcd", "etcd.sock")}},
		Tiers:   daemon.Tiers{FastBytes: 6 << 20, Slow: p.path(p.host.String() + "-slow")},
		Network: daemon.Network{Listen: p.Listen[p.host], TLS: secure},
	}
	if p.host.inPod() {
		cfg.Pod = daemon.Pod{Name: "rack", Device: p.path("device"), HeapBytes: 4 << 20}
	}
	return daemonproc.Serve(ctx, cfg)
}

// obey answers "measure", and has the role's own orders.
func obey(orders map[string]func()) {
	for order := range proctest.Orders() {
		if order != "measure" {
			orders[order]()
			continue
		}
		runtime.GC() // which sets sync.Pools' contents aside for the next
		debug.FreeOSMemory()
		var m runtime.MemStats
		runtime.ReadMemStats(&m)
		fmt.Println(runtime.NumGoroutine(), m.HeapAlloc>>10)
	}
}

// wrong begins a line with which a child fails the test. An exit status could be lost to a kill.
const wrong = "wrong: "

// open waits for the host's daemon.
func (p *part) open(ctx context.Context, name string, opts ...pm.Option) (v vault, err error) {
	err = control.Retry(ctx, func() error {
		v, err = openVault(ctx, name, opts...)
		return err
	}, errs.NoDaemon)
	return v, err
}

// show lets the test aim faults at tx, until it has committed or rolled back.
func (p *part) show(tx *pm.Tx) {
	n := &p.board.Actors[p.id].Transactions
	n.Add(1)
	tx.OnCommit(func() { n.Add(-1) })
	tx.OnAbort(func() { n.Add(-1) })
}
