package daemon

import (
	"cmp"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/tally"
)

// family is a metric without its labels' values.
type family struct {
	*prometheus.Desc
	kind prometheus.ValueType
}

func gauge(name, help string, labels ...string) family {
	return family{prometheus.NewDesc("rpcool_"+name, help, labels, nil), prometheus.GaugeValue}
}

func counter(name, help string, labels ...string) family {
	return family{gauge(name+"_total", help, labels...).Desc, prometheus.CounterValue}
}

// docs/metrics.md lists the same.
var (
	buildInfo = gauge("build_info", "Always 1; the labels describe the daemon.", "version", "goversion", "protocol")

	callsTotal   = counter("calls", "Calls that a server has answered or refused.", "channel", "method")
	errorsTotal  = counter("call_errors", "Calls that ended with an error.", "channel", "method", "code")
	callDuration = prometheus.NewDesc("rpcool_call_duration_seconds", "Time of a call in its server, estimated from a sample.", []string{"channel", "method"}, nil)
	sealsTotal   = counter("seals", "Calls whose seal the server held or refused.", "channel", "result")
	counted      = gauge("channel_counted", "For a channel that listens here: 1 if its server's counters were read.", "channel")

	connections  = gauge("connections", "Open connections with an end on this host.", "channel", "transport")
	confinedOnes = gauge("confined_connections", "Connections whose client cannot undo its seals.", "channel")
	heapCount    = gauge("heaps", "Heaps that some process may map.", "channel")
	heapMemory   = gauge("heap_memory_bytes", "Memory that the heaps take.", "channel")
	heapReserved = gauge("heap_reserved_bytes", "Size that the heaps may grow to.", "channel")

	quotaUsed  = gauge("quota_used", "Use by a user, or by its process that uses most.", "uid", "scope", "resource")
	quotaLimit = gauge("quota_limit", "The limit on rpcool_quota_used.", "uid", "scope", "resource")

	poolUp       = gauge("pool_up", "0 if the pool is quarantined or takes no writes.", "pool", "pod")
	poolOpeners  = gauge("pool_openers", "Times that the pool is open.", "pool", "pod")
	poolData     = gauge("pool_data_bytes", "Storage that the pool's data takes.", "pool", "pod")
	poolLogs     = gauge("pool_log_bytes", "Storage that the pool's logs take.", "pool", "pod")
	poolReserved = gauge("pool_reserved_bytes", "Size that the pool may grow to.", "pool", "pod")
	tierBytes    = gauge("pool_tier_bytes", "Storage that the pool takes in a tier.", "pool", "tier")
	tierMoved    = counter("pool_tier_moved_bytes", "Data that this run of the daemon has moved to a tier.", "pool", "tier")
	tierStuck    = gauge("pool_tier_stuck", "1 if the last attempt to move some of the pool failed.", "pool")
	fastSize     = gauge("fast_tier_size_bytes", "Size of the fast tier.")
	threshold    = gauge("fast_tier_threshold_percent", "Share of the fast tier above which cold data moves down.")
	commits      = counter("pool_commits", "Transactions that committed.", "pool", "pod")
	rollbacks    = counter("pool_rollbacks", "Transactions that their own process rolled back.", "pool", "pod")
	recoveries   = counter("pool_recoveries", "Repairs by a daemon, after a writer died in a transaction or a restart.", "pool", "pod", "cause")
)

// codeLabels are gRPC's names, in the order of tally.Method.Errors.
var codeLabels = [tally.Codes]string{
	"Canceled", "Unknown", "InvalidArgument", "DeadlineExceeded", "NotFound", "AlreadyExists", "PermissionDenied", "ResourceExhausted",
	"FailedPrecondition", "Aborted", "OutOfRange", "Unimplemented", "Internal", "Unavailable", "DataLoss", "Unauthenticated", "Other",
}

// collector shows Prometheus all that the daemon's own user may see.
type collector struct{ *Daemon }

// Describe says nothing, which leaves the checks to each scrape.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(ch chan<- prometheus.Metric) {
	out := samples(ch)
	version := c.cfg.Version
	if info, ok := debug.ReadBuildInfo(); ok {
		version = cmp.Or(version, info.Main.Version)
	}
	out.add(buildInfo, 1, version, runtime.Version(), fmt.Sprint(control.Version))
	m := (&session{Daemon: c.Daemon, peer: control.Peer{UID: uint32(os.Geteuid())}}).metrics()
	for _, channel := range m.Channels {
		out.channel(channel)
	}
	if m.FastBytes > 0 {
		out.add(fastSize, m.FastBytes)
		out.add(threshold, uint64(100*m.Threshold+0.5))
	}
	for _, p := range m.Pools {
		out.pool(p)
	}
	for _, q := range m.Quotas {
		out.add(quotaUsed, q.Used, fmt.Sprint(q.UID), q.Scope, q.Resource)
		out.add(quotaLimit, q.Limit, fmt.Sprint(q.UID), q.Scope, q.Resource)
	}
}

type samples chan<- prometheus.Metric

// add mends the labels, because a name in a pod's memory can hold any bytes.
func (out samples) add(f family, value uint64, labels ...string) {
	for i := range labels {
		labels[i] = strings.ToValidUTF8(labels[i], "\uFFFD")
	}
	out <- prometheus.MustNewConstMetric(f.Desc, f.kind, float64(value), labels...)
}

func oneIf(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}

func (out samples) channel(c control.ChannelMetrics) {
	out.add(connections, uint64(c.Local), c.Name, "local")
	out.add(connections, uint64(c.Pod), c.Name, "pod")
	out.add(connections, uint64(c.Network), c.Name, "network")
	out.add(confinedOnes, uint64(c.Confined), c.Name)
	out.add(heapCount, uint64(c.Heaps), c.Name)
	out.add(heapMemory, c.Bytes, c.Name)
	out.add(heapReserved, c.Reserved, c.Name)
	if c.Server != nil {
		out.add(counted, oneIf(len(c.Methods) > 0), c.Name)
	}
	var sealed, unsealed uint64
	for i := range c.Methods {
		m := &c.Methods[i]
		out.method(c.Name, m)
		sealed, unsealed = sealed+m.Sealed, unsealed+m.Unsealed
	}
	if len(c.Methods) > 0 {
		out.add(sealsTotal, sealed, c.Name, "held")
		out.add(sealsTotal, unsealed, c.Name, "refused")
	}
}

func (out samples) method(channel string, m *tally.Method) {
	out.add(callsTotal, m.Calls, channel, m.Name)
	for code, n := range m.Errors {
		if n > 0 {
			out.add(errorsTotal, n, channel, m.Name, codeLabels[code])
		}
	}
	var count uint64
	upTo := make(map[float64]uint64, tally.Buckets)
	for i, n := range m.Latency {
		if count += n; i < tally.Buckets-1 {
			upTo[float64(tally.Bound(i))/1e9] = count
		}
	}
	if m.Name != "" || count > 0 { // refusals are not timed
		out <- prometheus.MustNewConstHistogram(callDuration, count, m.Seconds, upTo, channel, m.Name)
	}
}

func (out samples) pool(p control.PoolMetrics) {
	out.add(poolUp, oneIf(p.Problem == ""), p.Name, p.Pod)
	out.add(poolOpeners, uint64(len(p.Openers)), p.Name, p.Pod)
	out.add(poolData, p.Bytes, p.Name, p.Pod)
	out.add(poolLogs, p.LogBytes, p.Name, p.Pod)
	out.add(poolReserved, p.Reserved, p.Name, p.Pod)
	out.add(commits, p.Commits, p.Name, p.Pod)
	out.add(rollbacks, p.Rollbacks, p.Name, p.Pod)
	out.add(recoveries, p.Rescues, p.Name, p.Pod, "writer")
	out.add(recoveries, p.Replays, p.Name, p.Pod, "restart")
	if t := p.Tiers; t != nil {
		out.add(tierBytes, t.FastBytes, p.Name, "fast")
		out.add(tierBytes, t.SlowBytes, p.Name, "slow")
		out.add(tierMoved, t.PromotedBytes, p.Name, "fast")
		out.add(tierMoved, t.DemotedBytes, p.Name, "slow")
		out.add(tierStuck, oneIf(t.Problem != ""), p.Name)
	}
}
