package daemon

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/orchestrator"
)

// Etcd says how to reach a cluster's etcd.
type Etcd struct {
	Endpoints      []string // none to embed etcd
	Prefix         string   // of all keys; empty for /rpcool
	TLS            *tls.Config
	User, Password string
}

// etcdPatience bounds each wait for etcd.
const etcdPatience = 10 * time.Second

func (d *Daemon) openEtcd(ctx context.Context) (*clientv3.Client, error) {
	if len(d.cfg.Etcd.Endpoints) > 0 {
		cli, err := d.cfg.Etcd.connect(ctx)
		if err != nil {
			return nil, fmt.Errorf("connect to etcd at %v: %w", d.cfg.Etcd.Endpoints, err)
		}
		d.opened = append(d.opened, cli)
		return cli, nil
	}
	if d.cfg.Etcd.TLS != nil || d.cfg.Etcd.User != "" {
		return nil, errs.Unsupported.Errorf("TLS and a user are for an external etcd; give its endpoints")
	}
	e, err := orchestrator.Embed(ctx, filepath.Join(d.cfg.Data, "etcd"))
	if err != nil {
		return nil, err
	}
	d.opened = append(d.opened, e)
	return e.Client(), nil
}

// check refuses what etcd's client would ignore without a word. That takes the
// first endpoint's scheme, in any case, for all of them, and drops TLS for http.
func (e Etcd) check() error {
	secure := func(endpoint string) bool {
		scheme, _, _ := strings.Cut(strings.ToLower(endpoint), ":")
		return scheme == "https" || scheme == "unixs" || e.TLS != nil && scheme != "http"
	}
	for _, endpoint := range e.Endpoints {
		if !secure(endpoint) && (e.TLS != nil || slices.ContainsFunc(e.Endpoints, secure)) {
			return errs.Unsupported.Errorf("%s is plain text, and TLS was asked for; use https://", endpoint)
		}
	}
	if (e.User == "") != (e.Password == "") {
		return errs.Unsupported.Errorf("etcd takes a user and a password, or neither")
	}
	return nil
}

func (e Etcd) connect(ctx context.Context) (*clientv3.Client, error) {
	if err := e.check(); err != nil {
		return nil, err
	}
	retry := backoff.DefaultConfig
	retry.BaseDelay, retry.MaxDelay = 100*time.Millisecond, time.Second // the default would outlast a lease
	cfg := clientv3.Config{
		Endpoints: e.Endpoints, TLS: e.TLS, Logger: zap.NewNop(),
		// Without pings, a member that vanishes keeps its share of the requests.
		DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: 2 * time.Second,
		DialOptions: []grpc.DialOption{grpc.WithConnectParams(grpc.ConnectParams{Backoff: retry, MinConnectTimeout: 2 * time.Second})},
	}
	cli, err := clientv3.New(cfg)
	if err != nil {
		return nil, err
	}
	if err = reach(ctx, cli); err != nil || e.User != "" {
		_ = cli.Close() // it has done nothing
	}
	if err != nil || e.User == "" {
		return cli, err
	}
	cfg.Username, cfg.Password, cfg.DialTimeout = e.User, e.Password, etcdPatience
	return clientv3.New(cfg)
}

// reach waits for a connection. The client's own requests would wait too, but
// not say why there is none, such as a certificate that is not trusted.
func reach(ctx context.Context, cli *clientv3.Client) error {
	ctx, cancel := context.WithTimeout(ctx, etcdPatience)
	defer cancel()
	var reasons []string // one member's must not hide another's
	err := control.Retry(ctx, func() error {
		_, err := etcdserverpb.NewAuthClient(cli.ActiveConnection()).AuthStatus(ctx, &etcdserverpb.AuthStatusRequest{}, grpc.WaitForReady(false))
		switch reason := status.Convert(err).Message(); status.Code(err) {
		case codes.Unavailable:
			if !slices.Contains(reasons, reason) && len(reasons) < len(cli.Endpoints())+1 {
				reasons = append(reasons, reason)
			}
			return errs.NoCluster
		case codes.DeadlineExceeded, codes.Canceled:
			return errs.NoCluster
		}
		return nil // a refusal is an answer too
	}, errs.NoCluster)
	if err != nil {
		return errs.NoCluster.Errorf("%s: %w", cmp.Or(strings.Join(reasons, "; "), "no answer; check that it runs and has a quorum"), ctx.Err())
	}
	return nil
}
