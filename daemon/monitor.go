package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/cluster"
)

const (
	// maxMonitorConns keeps strangers from the descriptors that programs need.
	maxMonitorConns = 64
	maxScrapes      = 4
	// readyPatience bounds the wait for etcd, and readyFor is how long a verdict
	// stands, so that probes cannot load etcd.
	readyPatience = 2 * time.Second
	readyFor      = time.Second
)

// monitor serves metrics and health. It answers from before the daemon has started.
type monitor struct {
	*Daemon
	address string
	started atomic.Bool
	reading sync.RWMutex // held by requests that look at the daemon

	judging  sync.Mutex
	judgedAt time.Time
	verdict  error
}

// MetricsAddress returns the host and port that Config.Metrics led to, or "".
func (d *Daemon) MetricsAddress() string { return d.monitor.address }

// metricsAddress puts an address with no host on loopback.
func metricsAddress(given string) (string, error) {
	address := given
	if !strings.Contains(address, ":") {
		address = ":" + address
	}
	host, port, err := net.SplitHostPort(address)
	if _, badPort := strconv.ParseUint(port, 10, 16); err != nil || badPort != nil {
		return "", fmt.Errorf("the metrics address is %q; give a port such as 9464, or HOST:PORT", given)
	}
	return net.JoinHostPort(cmp.Or(host, "127.0.0.1"), port), nil
}

func (m *monitor) listen() error {
	if m.cfg.Metrics == "" {
		return nil
	}
	address, err := metricsAddress(m.cfg.Metrics)
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return fmt.Errorf("serve metrics: %w", err)
	}
	m.address = listener.Addr().String()
	server := &http.Server{
		Handler: m.routes(), ErrorLog: slog.NewLogLogger(m.log.Handler(), slog.LevelWarn), MaxHeaderBytes: 16 << 10,
		ReadTimeout: 5 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 10 * time.Second,
	}
	m.workers.Go(func() {
		if err := server.Serve(netutil.LimitListener(listener, maxMonitorConns)); !errors.Is(err, http.ErrServerClosed) {
			m.log.Error("no longer serving metrics", "error", err)
		}
	})
	m.workers.Go(func() {
		<-m.ctx.Done()
		_ = server.Close() // nothing that it had to say still holds
		m.reading.Lock()
		m.reading.Unlock() //nolint:staticcheck // a barrier
	})
	m.log.Info("serving metrics", "address", m.address)
	return nil
}

func (m *monitor) routes() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{m.Daemon}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", m.whileRunning(promhttp.HandlerFor(registry, promhttp.HandlerOpts{
		ErrorLog: slog.NewLogLogger(m.log.Handler(), slog.LevelWarn), ErrorHandling: promhttp.ContinueOnError, MaxRequestsInFlight: maxScrapes,
	})))
	ok := func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") } // the prober may have gone
	mux.HandleFunc("GET /healthz", ok)
	mux.Handle("GET /readyz", m.whileRunning(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := m.ready(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		} else {
			ok(w, r)
		}
	})))
	return mux
}

// whileRunning keeps h from what the daemon has not yet opened, or has closed.
func (m *monitor) whileRunning(h http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		m.reading.RLock()
		defer m.reading.RUnlock()
		switch {
		case m.ctx.Err() != nil:
			http.Error(w, "stopping", http.StatusServiceUnavailable)
		case !m.started.Load():
			http.Error(w, "starting", http.StatusServiceUnavailable)
		default:
			h.ServeHTTP(w, r)
		}
	})
}

// ready returns why a program could not now listen, dial or make a pool.
func (m *monitor) ready() error {
	m.judging.Lock()
	defer m.judging.Unlock()
	if time.Since(m.judgedAt) > readyFor {
		m.verdict = errors.Join(m.checkEtcd(), m.checkPaths())
		m.judgedAt = time.Now()
	}
	return m.verdict
}

func (m *monitor) checkEtcd() error {
	ctx, cancel := context.WithTimeout(m.ctx, readyPatience)
	defer cancel()
	hosts, err := m.host.ReadHosts(ctx)
	if err != nil {
		return fmt.Errorf("etcd: %w", err)
	}
	if !slices.ContainsFunc(hosts, func(h cluster.HostInfo) bool { return h.ID == m.id && h.Live }) {
		return errors.New("etcd: this host's lease has lapsed")
	}
	return nil
}

func (m *monitor) checkPaths() (err error) {
	if _, gone := os.Stat(m.cfg.Socket); gone != nil {
		err = fmt.Errorf("socket: %w", gone)
	}
	if denied := unix.Access(m.cfg.Data, unix.W_OK); denied != nil {
		err = errors.Join(err, fmt.Errorf("data directory: %w", denied))
	}
	return err
}
