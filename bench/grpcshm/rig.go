package main

import (
	"context"
	"log/slog"
	"net"
	"path/filepath"
	"runtime"
	"strconv"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"example.com/rpcool/bench/internal/child"
	"example.com/rpcool/bench/internal/harness"
	"example.com/rpcool/bench/internal/localdaemon"
	"example.com/rpcool/bench/internal/tunedgrpc"
	"example.com/rpcool/daemon"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/grpcshm"
)

const (
	channel = "bench/grpcshm"
	// liveBytes stands for a service's own data, with which it collects less often.
	liveBytes = 64 << 20
)

// rig is a daemon and the two servers, each in a process, and this one's connections to them.
type rig struct {
	ours   *grpcshm.ClientConn
	theirs *grpc.ClientConn
	live   []byte
	undo   harness.Cleanups
}

func grpcSocket(dir string) string { return filepath.Join(dir, "grpc") }

func load(laden bool) []byte {
	if !laden {
		return nil
	}
	return make([]byte, liveBytes)
}

// startRig returns what is to be closed, with an error too.
func startRig(ctx context.Context, laden bool) (*rig, error) {
	r := &rig{live: load(laden)}
	dir, err := r.undo.TempDir("", "rpcool-grpcshm")
	if err != nil {
		return r, err
	}
	for _, role := range []string{"daemon", "grpcshm", "gRPC"} {
		p, err := child.StartRole(ctx, role, dir, strconv.FormatBool(laden))
		if err != nil {
			return r, err
		}
		r.undo.Later(p.Stop)
	}
	if r.ours, err = grpcshm.Dial(ctx, channel, grpcshm.WithDialOptions(rpcool.WithSocket(localdaemon.Socket(dir)))); err != nil {
		return r, err
	}
	r.undo.Later(r.ours.Close)
	r.theirs, err = tunedgrpc.NewClient("unix://"+grpcSocket(dir), grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err == nil {
		r.undo.Later(r.theirs.Close)
	}
	return r, err
}

// playRole takes the run's directory and whether it is laden.
func playRole(role string, args []string) error {
	if len(args) != 2 {
		return child.ErrNoRole
	}
	live := load(args[1] == "true")
	stop, err := startRole(context.Background(), role, args[0])
	if err != nil {
		return err
	}
	child.Ready()
	child.AwaitStop()
	runtime.KeepAlive(live)
	return stop()
}

func startRole(ctx context.Context, role, dir string) (stop func() error, _ error) {
	served := make(chan error, 1)
	switch role {
	case "daemon":
		cfg := localdaemon.Config(dir)
		cfg.Log = slog.New(slog.DiscardHandler)
		d, err := daemon.Start(ctx, cfg)
		return func() error { return d.Close() }, err
	case "grpcshm":
		srv, err := grpcshm.Listen(ctx, channel, grpcshm.ListenOptions(rpcool.WithSocket(localdaemon.Socket(dir))))
		if err != nil {
			return nil, err
		}
		register(srv)
		go func() { served <- srv.Serve(ctx) }()
		return func() error { srv.Stop(); return <-served }, nil
	}
	l, err := net.Listen("unix", grpcSocket(dir))
	if err != nil {
		return nil, err
	}
	srv := tunedgrpc.NewServer()
	register(srv)
	go func() { served <- srv.Serve(l) }()
	return func() error { srv.Stop(); return <-served }, nil
}
