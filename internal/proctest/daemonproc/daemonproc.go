// Package daemonproc is the body of a role that is a daemon, for tests that kill, pause or measure one.
// It is apart from proctest because it links etcd.
package daemonproc

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"example.com/rpcool/daemon"
	"example.com/rpcool/internal/proctest"
)

// Serve starts a daemon, says "ready", and closes it when the context ends, at SIGTERM, or when it ends by itself.
func Serve(ctx context.Context, cfg daemon.Config) error {
	ctx, cancel := signal.NotifyContext(ctx, syscall.SIGTERM)
	defer cancel()
	cfg.Log = slog.New(slog.NewTextHandler(os.Stderr, nil))
	d, err := daemon.Start(context.WithoutCancel(ctx), cfg) // a test may end during the start
	if err != nil {
		return err
	}
	fmt.Println("ready")
	select {
	case <-ctx.Done():
	case <-d.Done():
	}
	return d.Close()
}

// Role is [Serve] for a child whose argument is from [Arg].
func Role(ctx context.Context, args []string) error {
	var cfg daemon.Config
	if err := json.Unmarshal([]byte(args[0]), &cfg); err != nil {
		return err
	}
	return Serve(ctx, cfg)
}

// Arg encodes a configuration that has no TLS.
func Arg(cfg daemon.Config) string {
	cfg.Log = nil
	return string(proctest.Must(json.Marshal(cfg))) //nolint:staticcheck // only TLS has fields that cannot be encoded
}
