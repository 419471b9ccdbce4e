package main

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"example.com/rpcool/bench/internal/child"
	"example.com/rpcool/bench/internal/harness"
	"example.com/rpcool/bench/internal/localdaemon"
	"example.com/rpcool/daemon"
	"example.com/rpcool/examples/kvcache/kv"
	"example.com/rpcool/examples/kvcache/server"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
)

// rig is a daemon, the two caches in processes of their own, and their clients.
type rig struct {
	ours, theirs            []client
	peerVersion, durability string
	undo                    harness.Cleanups
}

func (r *rig) start(ctx context.Context, o options) error {
	version, err := exec.Command("memcached", "-V").Output()
	if err != nil {
		return fmt.Errorf("the benchmark needs memcached: %w", err)
	}
	r.peerVersion = strings.TrimSpace(string(version))
	dir, err := r.undo.TempDir("/dev/shm", "rpcool-kvcache")
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, child.Limit)
	defer cancel()
	// Both get the same room, enough that neither evicts.
	sizeMiB := strconv.Itoa(max(64, 2*o.Keys*(o.ValueBytes+128)>>20))
	if err := r.startOurs(ctx, o, dir, sizeMiB); err != nil {
		return err
	}
	return r.startTheirs(ctx, o, dir, sizeMiB)
}

// spawn starts a cache, which ends at SIGTERM.
func (r *rig) spawn(name string, cmd *exec.Cmd) error {
	p, err := child.Start(name, cmd)
	if err == nil {
		r.undo.Later(func() error {
			p.Signal(syscall.SIGTERM)
			return p.Stop()
		})
	}
	return err
}

func (r *rig) startOurs(ctx context.Context, o options, dir, sizeMiB string) error {
	socket := localdaemon.Socket(dir)
	d, err := daemon.Start(ctx, localdaemon.Config(dir))
	if err != nil {
		return err
	}
	r.undo.Later(d.Close)
	cmd := child.Self("server", sizeMiB, o.profile)
	cmd.Env = append(cmd.Env, "RPCOOL_SOCKET="+socket)
	if err := r.spawn("the server", cmd); err != nil {
		return err
	}
	for range o.Clients {
		conn, err := rpcool.Dial(ctx, kv.Channel, rpcool.WithSocket(socket), rpcool.WaitForServer())
		if err != nil {
			return err
		}
		r.undo.Later(conn.Close)
		c := kv.NewClient(conn)
		stats, err := c.Stats(ctx)
		if err != nil {
			return err
		}
		r.ours, r.durability = append(r.ours, native{c}), stats.Durability
	}
	return nil
}

func (r *rig) startTheirs(ctx context.Context, o options, dir, sizeMiB string) error {
	socket := filepath.Join(dir, "memcached")
	threads := strconv.Itoa(min(o.Clients, runtime.NumCPU()))
	// It runs as root only if -u says so, and ignores that for other users.
	if err := r.spawn("memcached", exec.Command("memcached", "-s", socket, "-m", sizeMiB, "-t", threads, "-u", "root")); err != nil {
		return err
	}
	for len(r.theirs) < o.Clients {
		conn, err := net.Dial("unix", socket)
		if err != nil && ctx.Err() != nil {
			return fmt.Errorf("memcached did not start: %w", err)
		} else if err != nil {
			time.Sleep(5 * time.Millisecond)
			continue
		}
		r.undo.Later(conn.Close)
		r.theirs = append(r.theirs, newText(conn))
	}
	return nil
}

// playRole is the cache's server. It takes the size in MiB, and where its profile goes.
func playRole(role string, args []string) error {
	if role != "server" || len(args) != 2 {
		return child.ErrNoRole
	}
	size, err := strconv.ParseInt(args[0], 10, 32)
	if err != nil {
		return child.ErrNoRole
	}
	slog.SetLogLoggerLevel(slog.LevelWarn)
	return harness.Profiled(args[1], func() error {
		ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
		defer stop()
		return server.Serve(ctx, server.Config{Channel: kv.Channel, Pool: kv.Channel, SizeBytes: size << 20, Durability: new(pm.ProcessCrash)})
	})
}
