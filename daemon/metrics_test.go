package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/gate"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/quota"
	"example.com/rpcool/internal/tally"
	"example.com/rpcool/orchestrator"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
)

func monitored(t *testing.T, inPod int) *rig {
	r := newRigs(t, inPod)[0]
	r.cfg.Metrics = "0"
	r.restart()
	return r
}

func (d *Daemon) get(path string) (code int, body string) {
	answer := must(http.Get("http://" + d.MetricsAddress() + path))
	defer func() { _ = answer.Body.Close() }()
	return answer.StatusCode, string(must(io.ReadAll(answer.Body)))
}

// shows waits for a scrape with those lines, less their prefix, and lints it.
func (r *rig) shows(lines ...string) (text string) {
	r.t.Helper()
	require.EventuallyWithT(r.t, func(c *assert.CollectT) {
		_, text = r.get("/metrics")
		for _, line := range lines {
			series, _, _ := strings.Cut(line, "} ")
			assert.Equal(c, "rpcool_"+line, regexp.MustCompile(`rpcool_`+regexp.QuoteMeta(series)+`.*`).FindString(text))
		}
	}, patience, 10*time.Millisecond)
	require.Empty(r.t, must(promlint.New(strings.NewReader(text)).Lint()))
	return text
}

func (r *rig) pool(opts ...pm.Option) *pm.Pool {
	p := must(pm.Open(r.bounded(), "p", append(opts, pm.Create(), pm.WithSocket(r.cfg.Socket), pm.WithMaxSize(puddle.MinBytes))...))
	r.t.Cleanup(func() { require.NoError(r.t, p.Close()) })
	return p
}

func TestEveryMetricIsServedAndDocumented(t *testing.T) {
	r := monitored(t, 0)
	r.cfg.Tiers = Tiers{FastBytes: 64 << 20, Slow: t.TempDir()}
	r.restart()
	r.pool()
	ctx, socket := r.bounded(), rpcool.WithSocket(r.cfg.Socket)
	srv := must(rpcool.Listen(ctx, "shop", socket))
	defer func() { require.NoError(t, srv.Close()) }()
	odd := rpcool.NewMethod[int, int](`a "b" \é`)
	odd.Handle(srv, func(_ *rpcool.Call, in *int) (*int, error) { return nil, rpcool.Code(*in) }, rpcool.Sealed)
	go func() { _ = srv.Serve(ctx) }()
	conn := must(rpcool.Dial(ctx, "shop", socket))
	defer func() { require.NoError(t, conn.Close()) }()
	for _, code := range []int{5, 5, 16, 99} {
		_, err := odd.Invoke(ctx, conn, &code)
		require.ErrorIs(t, err, rpcool.Code(code))
	}
	const method = `method="a \"b\" \\é"`
	lines := []string{
		`calls_total{channel="shop",` + method + `} 4`,
		`call_errors_total{channel="shop",code="NotFound",` + method + `} 2`,
		`call_errors_total{channel="shop",code="Unauthenticated",` + method + `} 1`,
		`call_errors_total{channel="shop",code="Other",` + method + `} 1`,
		`call_duration_seconds_bucket{channel="shop",` + method + `,le="68.719476736"} 4`,
		`seals_total{channel="shop",result="held"} 4`,
		`connections{channel="shop",transport="local"} 1`,
		`heap_reserved_bytes{channel="shop"} 1.073741824e+09`,
		`pool_openers{pod="",pool="p"} 1`,
		fmt.Sprintf(`quota_used{resource="mapped_bytes",scope="user",uid="%d"} %v`, os.Geteuid(), float64(1<<30+puddle.MinBytes)),
	}
	text := r.shows(lines...)
	require.Regexp(t, `rpcool_heap_memory_bytes{channel="shop"} [1-9]`, text)
	names := func(pattern, text string) (found []string) {
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			found = append(found, match[1])
		}
		return found
	}
	require.ElementsMatch(t, names(`# TYPE (rpcool_\w+)`, text), names("(?m)^\\| `(rpcool_\\w+)`", string(must(os.ReadFile("../docs/metrics.md")))))
	r.restart()
	r.shows(lines...)
}

func TestTransactionsAreCounted(t *testing.T) {
	for pod, opts := range map[string][]pm.Option{"": nil, "rack": {pm.InPod()}} {
		r := monitored(t, len(opts))
		refused := errors.New("refused")
		for opening := 1; opening <= 3; opening++ {
			p := r.pool(opts...)
			for _, update := range []func(context.Context, func(*pm.Tx) error) error{p.Update, p.UpdateParallel, p.UpdateParallel} {
				require.NoError(t, update(r.bounded(), func(*pm.Tx) error { return nil }))
				require.NoError(t, update(r.bounded(), func(*pm.Tx) error { return nil }))
				require.ErrorIs(t, update(r.bounded(), func(*pm.Tx) error { return refused }), refused)
			}
			if opening == 3 {
				r.restart()
			} else {
				require.NoError(t, p.Close())
			}
			r.shows(fmt.Sprintf(`pool_commits_total{pod=%q,pool="p"} %d`, pod, 6*opening), fmt.Sprintf(`pool_rollbacks_total{pod=%q,pool="p"} %d`, pod, 3*opening),
				fmt.Sprintf(`pool_recoveries_total{cause="writer",pod=%q,pool="p"} 0`, pod), fmt.Sprintf(`pool_recoveries_total{cause="restart",pod=%q,pool="p"} 0`, pod))
		}
	}
}

func TestRecoveriesAreCounted(t *testing.T) {
	r := monitored(t, 0)
	stays := r.opening("p", false)
	for i, enter := range []func(*gate.Gate, context.Context) error{(*gate.Gate).Enter, (*gate.Gate).EnterParallel} {
		o := r.opening("p", false)
		shared := must(gate.Map(o.Board, o.Lobby, o.Heap.Range.Size, false))
		require.NoError(t, errors.Join(enter(gate.New(shared, gate.Token(o.Token)), r.bounded()), shared.Close(), o.Close(), o.Pin.Close()))
		r.shows(fmt.Sprint(`pool_recoveries_total{cause="writer",pod="",pool="p"} `, i+1))
	}
	require.NoError(t, errors.Join(r.Close(), stays.Pin.Close()))
	r.restart()
	r.shows(`pool_recoveries_total{cause="restart",pod="",pool="p"} 1`)
}

func (r *rig) counting(name string, methods ...string) (*server, *tally.Sheet) {
	s := &server{Session: r.session(), spec: control.ChannelSpec{Name: name, HeapBytes: 1 << 20, Depth: 1, Access: control.Access{Everyone: true}}}
	s.grant = must(s.Listen(r.bounded(), s.spec))
	sheet := must(tally.New(1))
	r.t.Cleanup(func() { require.NoError(r.t, sheet.Close()) })
	for _, m := range methods {
		must(sheet.Add(m))[0].Count(tally.Outcome{})
	}
	require.NoError(r.t, s.ShowTally(r.t.Context(), sheet.File))
	must(s.Status(r.bounded())) // which follows it
	return s, sheet
}

func TestBadCountersSpoilNoScrape(t *testing.T) {
	r := monitored(t, 0)
	s, sheet := r.counting("twins", "a\xff\n", "a\xfe\n")
	descriptors := r.use(quota.Descriptors)
	require.NoError(t, errors.Join(s.ShowTally(t.Context(), sheet.File), s.ShowTally(t.Context(), nil)))
	must(s.Status(r.bounded()))
	require.Equal(t, descriptors, r.use(quota.Descriptors))

	_, sheet = r.counting("scribbled")
	must(sheet.File.WriteAt([]byte(strings.Repeat("\xff", 4096)), 0))
	out, in, err := os.Pipe()
	require.NoError(t, errors.Join(err, r.server("pipe", false).ShowTally(t.Context(), out), out.Close()))
	r.shows(`calls_total{channel="twins",method="a`+"\uFFFD"+`\n"} 2`, `channel_counted{channel="twins"} 1`, `channel_counted{channel="scribbled"} 0`, `channel_counted{channel="pipe"} 0`)
	require.Eventually(t, func() bool { _, err := in.Write([]byte{0}); return err != nil }, patience, time.Millisecond, "the daemon kept the pipe")
	require.NoError(t, in.Close())
}

// Entries that share a name are one method, but cost as much to read as any others.
func TestAUsersMethodsAreBounded(t *testing.T) {
	for _, distinct := range []int{tally.MaxMethods - 1, 1} {
		r := newRig(t)
		var names []string
		for i := range tally.MaxMethods - 1 {
			names = append(names, fmt.Sprint(i%distinct))
		}
		const fit = maxUserMethods / tally.MaxMethods
		for i := range fit + 1 {
			r.counting(fmt.Sprintf("c%02d", i), names...)
		}
		channels := must(r.session().Metrics(r.bounded())).Channels
		require.Equal(t, []int{distinct + 1, 0}, []int{len(channels[fit-1].Methods), len(channels[fit].Methods)})
	}
}

func TestAStrangerSeesNoFigures(t *testing.T) {
	r := newRig(t)
	s, _ := r.counting("public", "m")
	r.server("private", true)
	r.connect(s)
	r.opening("p", false)
	own := must(r.session().Metrics(r.bounded()))
	require.Equal(t, []int{2, 2, 1, 6}, []int{len(own.Channels), len(own.Channels[1].Methods), len(own.Pools), len(own.Quotas)})
	stranger := &session{Daemon: r.Daemon, peer: control.Peer{UID: uint32(os.Geteuid()) + 1, GID: uint32(os.Getegid()) + 1}}
	require.Equal(t, &control.Metrics{PID: os.Getpid(), Channels: []control.ChannelMetrics{{Name: "public", Server: own.Channels[1].Server}}}, stranger.metrics())
}

func TestMetricsAddresses(t *testing.T) {
	for given, want := range map[string]string{"9464": "127.0.0.1:9464", ":9464": "127.0.0.1:9464", "0.0.0.0:1": "0.0.0.0:1", "[::1]:1": "[::1]:1", "host": "", ":": "", "65536": "", "::1": "", "http://a:1": ""} {
		address, err := metricsAddress(given)
		require.Equal(t, want, address, given)
		require.Equal(t, want == "", err != nil, given)
	}
	taken := must(net.Listen("tcp", "127.0.0.1:0"))
	defer func() { require.NoError(t, taken.Close()) }()
	cfg := newConfig(t)
	cfg.Metrics = taken.Addr().String()
	_, err := Start(t.Context(), cfg)
	require.ErrorContains(t, err, "serve metrics")
}

func TestReadinessFollowsEtcdAndThePaths(t *testing.T) {
	cfg, dir := newConfig(t), newConfig(t).Data
	require.NoError(t, os.Mkdir(dir, 0o700))
	etcd := must(orchestrator.Embed(t.Context(), dir))
	cfg.Metrics, cfg.Etcd.Endpoints = "0", []string{"unix://" + filepath.Join(dir, "etcd.sock")}
	d := start(t, cfg)
	requireAnswer := func(path string, code int, pattern string) {
		t.Helper()
		got, body := d.get(path)
		require.Equal(t, code, got, body)
		require.Regexp(t, pattern, body)
	}
	requireAnswer("/readyz", http.StatusOK, "ok")
	require.NoError(t, errors.Join(etcd.Close(), os.Remove(cfg.Socket), os.Rename(cfg.Data, cfg.Data+".moved")))
	time.Sleep(readyFor)
	requireAnswer("/readyz", http.StatusServiceUnavailable, "etcd: .*\nsocket: .*\ndata directory: ")
	requireAnswer("/metrics", http.StatusOK, "rpcool_build_info")
	d.monitor.started.Store(false)
	requireAnswer("/metrics", http.StatusServiceUnavailable, "starting")
	requireAnswer("/healthz", http.StatusOK, "ok")
	etcd = must(orchestrator.Embed(t.Context(), dir)) // or Close waits for it
	require.NoError(t, errors.Join(d.Close(), etcd.Close()))
	_, err := net.Dial("tcp", d.MetricsAddress())
	require.Error(t, err)
}
