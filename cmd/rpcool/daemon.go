package main

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"

	"example.com/rpcool/daemon"
)

func newDaemonCommand(socket *string) *cobra.Command {
	cfg := daemon.Config{ProcessQuota: daemon.DefaultProcessQuota, UserQuota: daemon.DefaultUserQuota, Pod: daemon.Pod{HeapBytes: daemon.DefaultPodHeapBytes}}
	var etcd etcdFlags
	var peers tlsFlags
	cmd := &cobra.Command{
		Use:   "daemon",
		Short: "Run this host's daemon",
		Long: `Run this host's daemon in the foreground, logging to standard error.

SIGTERM or SIGINT shuts it down cleanly; a second one ends it at once.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cfg.Data == "" {
				return errors.New("no data directory; pass --data DIR, or set XDG_STATE_HOME or HOME")
			}
			// An unset shell variable must not split a host from its cluster.
			if cmd.Flags().Changed("etcd") && len(cfg.Etcd.Endpoints) == 0 {
				return errors.New("--etcd is empty; give endpoints, or leave the flag out to embed etcd")
			}
			var err error
			if cfg.Network.TLS, err = peers.read(); err == nil {
				err = etcd.read(&cfg.Etcd)
			}
			if err != nil {
				return err
			}
			cfg.Socket, cfg.Version = *socket, thisBuild().Version
			cfg.Log = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
			return runDaemon(cmd.Context(), cfg)
		},
	}
	etcd.define(cmd, &cfg.Etcd)
	flags := cmd.Flags()
	flags.StringVar(&cfg.Data, "data", defaultDataDir(), "`directory` for the daemon's state")
	flags.StringVar(&cfg.HostName, "host-name", "", "this host's `name` in the cluster (default: the kernel's)")
	flags.DurationVar(&cfg.Lease, "lease", daemon.DefaultLease, "how long a silent host counts as live: whole seconds, from 2")
	flags.StringVar(&cfg.Fence, "fence", "", "`program` that is given a lost host's name and id, and exits with 0 once that host is off")
	flags.DurationVar(&cfg.FenceAfter, "fence-after", daemon.DefaultFenceAfter, "how long a host stays lost before it is fenced")
	flags.Var((*byteSize)(&cfg.ProcessQuota), "process-quota", "the most that one process's heaps and pools may grow to")
	flags.Var((*byteSize)(&cfg.UserQuota), "user-quota", "the most that one user's heaps and pools, closed pools too, may grow to")
	flags.Var((*byteSize)(&cfg.Tiers.FastBytes), "fast-tier", "the most that pools keep in the data directory, or for disk-sync ones in memory (default: no limit)")
	flags.StringVar(&cfg.Tiers.Slow, "slow-tier", "", "`directory` for what does not fit in --fast-tier")
	flags.StringVar(&cfg.Pod.Name, "pod", "", "`name` of the hosts that share --pod-device")
	flags.StringVar(&cfg.Pod.Device, "pod-device", "", "`path` of the DAX device, or file, that the pod shares")
	flags.Var((*byteSize)(&cfg.Pod.HeapBytes), "pod-heap", "the most of the device that one connection from another host takes")
	flags.Var((*groupList)(&cfg.Pod.Groups), "pod-group", "a group whose processes may map the device, and so read and write all of it; may be repeated")
	cmd.MarkFlagsRequiredTogether("pod", "pod-device")
	flags.StringVar(&cfg.Network.Listen, "listen", "", "`host:port` on which to take calls from hosts that share no memory (default: none)")
	flags.StringVar(&cfg.Network.Advertise, "advertise", "", "`host:port` at which others reach --listen (default: the same)")
	flags.BoolVar(&cfg.Network.Plaintext, "plaintext", false, "allow calls between hosts without TLS; anyone on the network can then call as any user")
	flags.StringVar(&cfg.Metrics, "metrics", "", "`[host:]port` on which to serve /metrics, /healthz and /readyz to anyone; loopback if it has no host (default: none)")
	peers.define(cmd, "tls", "the cluster's hosts")
	cmd.MarkFlagsRequiredTogether("tls-ca", "tls-cert")
	return cmd
}

func runDaemon(ctx context.Context, cfg daemon.Config) error {
	// Losing the reader of the log is no reason to die. Ignoring the signal would pass on to the fence program.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGTERM, syscall.SIGINT)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal kills

	d, err := daemon.Start(ctx, cfg)
	if err != nil {
		if ctx.Err() != nil {
			cfg.Log.Info("stopped while starting", "at", err)
			return nil
		}
		return err
	}
	select {
	case <-ctx.Done():
	case <-d.Done():
	}
	return d.Close()
}

// defaultDataDir follows the XDG base directory rules. It returns "" for a user
// with no home.
func defaultDataDir() string {
	if state := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(state) {
		return filepath.Join(state, "rpcool")
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return ""
	}
	return filepath.Join(home, ".local", "state", "rpcool")
}
