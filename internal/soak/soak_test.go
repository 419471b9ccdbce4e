package soak_test

import (
	"crypto/x509"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/ledger"
	"example.com/rpcool/internal/paging"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/internal/twohosts"
	"example.com/rpcool/orchestrator"
	"example.com/rpcool/pm"
)

var (
	duration = flag.Duration("duration", 2*time.Second, "for how long to begin rounds")
	seed     = flag.Uint64("seed", 0, "of the faults and the work; 0 for a random one")
)

func TestSoak(t *testing.T) {
	short.Skip(t, "whole clusters")
	require.Positive(t, *duration, "-duration")
	s := newSoak(t)
	defer func() { t.Log(s.counts()) }()
	r := rand.New(rand.NewPCG(s.Seed, 0))
	for _, id := range s.withRole("client") {
		s.awaitReady(id)
	}
	// A connection keeps its first heap, and its first daemon's pin, beside the latest. The first figures must have both.
	for _, id := range s.actors(func(a actor) bool { return a.role != "client" && !a.steady }) {
		s.kill(id)
		s.mend(id)
	}
	s.calm()
	first := s.rest(nil)
	began := time.Now()
	early, last := slices.Clone(first), first
	for rests := 0; rests < 20; { // so the last round ends with a comparison
		s.storm(r, min(60, 12+int(*duration/(5*time.Second))))
		s.calm()
		switch twentieths := int(20 * time.Since(began) / *duration); {
		case twentieths <= rests:
		case twentieths <= 4: // pools, caches and threads reach their sizes
			last, rests = s.rest(nil), twentieths
			for i := range early {
				early[i].value = max(early[i].value, last[i].value)
			}
		default:
			last, rests = s.rest(early), twentieths
		}
	}
	t.Logf("at the start > the peak of the first fifth > after %v:%s", time.Since(began).Round(time.Second), table(first, early, last))
	s.finish()
}

// soak is the test's side of the cluster.
type soak struct {
	*setting
	t      *testing.T
	board  *board
	etcd   *clientv3.Client
	procs  [len(cast)]*process // nil for one that is dead
	jobs   [len(cast)][]job
	wrongs chan complaint
	faults map[string]int

	demotedBytes, promotedBytes uint64 // by the steady daemon
}

type process struct {
	*proctest.Process
	answers chan string
	ready   chan struct{}
	waker   *time.Timer // ends a pause
}

type complaint struct {
	id   int
	text string
}

func newSoak(t *testing.T) *soak {
	s := &soak{t: t, setting: &setting{Dir: proctest.SocketDir(t), Seed: *seed}, wrongs: make(chan complaint, 1), faults: map[string]int{}}
	if s.Seed == 0 {
		s.Seed = rand.Uint64()
	}
	s.board, s.Paging = mapBoard(s.setting), paging.Available() == nil
	if m, err := ledger.NewMaps(ledger.OpenMaps()); err == nil {
		s.Confinement = m.Close() == nil
	}
	t.Logf("-seed %d; paging %v, confinement %v", s.Seed, s.Paging, s.Confinement)
	certificate := proctest.Must(twohosts.NewTLS(net.IPv4(127, 0, 0, 1))).Certificates[0]
	s.Certificate, s.Key = certificate.Certificate[0], proctest.Must(x509.MarshalPKCS8PrivateKey(certificate.PrivateKey))
	require.NoError(t, os.WriteFile(s.path("device"), nil, 0o600))
	require.NoError(t, os.Truncate(s.path("device"), 1<<30))
	etcd := proctest.Must(orchestrator.Embed(proctest.Bounded(t), s.path("etcd")))
	proctest.CloseAtEnd(t, etcd)
	s.etcd = etcd.Client()
	t.Cleanup(func() {
		for _, p := range s.procs {
			if p != nil {
				p.Signal(syscall.SIGKILL)
				<-p.Ended()
			}
		}
	})
	for h := range hostCount {
		s.Listen[h] = reservePort(t)
	}
	for h := range hostCount {
		s.start(int(h))
		s.awaitReady(int(h))
		s.makePool(h, diskPool)
		s.makePool(h, flushPool, pm.WithDurability(pm.ForcedCacheFlush), pm.SelfContained())
	}
	s.makePool(hostA, podPool, pm.InPod())
	for id, a := range cast {
		if a.role == "client" {
			s.jobs[id] = (&client{part: &part{a, s.setting, id, s.board}}).jobs()
		}
		if a.role != "daemon" {
			s.start(id)
		}
	}
	return s
}

// reservePort keeps a port from other programs while its daemon is dead, by a socket that does not listen.
func reservePort(t *testing.T) string {
	fd := proctest.Must(unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0))
	proctest.CloseAtEnd(t, os.NewFile(uintptr(fd), "port"))
	require.NoError(t, unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	require.NoError(t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1))
	return fmt.Sprint("127.0.0.1:", proctest.Must(unix.Getsockname(fd)).(*unix.SockaddrInet4).Port)
}

func (s *soak) makePool(h host, name string, opts ...pm.Option) {
	ctx := proctest.Bounded(s.t)
	if name != podPool {
		opts = append(opts, pm.WithMaxSize(1<<30))
	}
	v, err := openVault(ctx, name, append(opts, pm.Create(), pm.WithSocket(s.socket(h)))...)
	require.NoError(s.t, err)
	if name == diskPool && v.Durability() != pm.DiskSync {
		require.NoError(s.t, v.Close())
		proctest.Lacks(s.t, "DiskSync needs TMPDIR on a disk")
	}
	r := rand.New(rand.NewPCG(s.Seed, 1))
	for range 8 {
		require.NoError(s.t, v.Update(ctx, func(tx *pm.Tx) error { return v.replaceBulk(tx, r) }))
	}
	require.NoError(s.t, v.Close())
}

func (s *soak) actors(match func(actor) bool) (ids []int) {
	for id, a := range cast {
		if match(a) {
			ids = append(ids, id)
		}
	}
	return ids
}

func (s *soak) withRole(role string) []int {
	return s.actors(func(a actor) bool { return a.role == role })
}

// start does not wait, so faults reach starts and recoveries too.
func (s *soak) start(id int) {
	s.board.Actors[id].Lives.Add(1)
	cmd := proctest.Self(cast[id].role, fmt.Sprint(id), string(proctest.Must(json.Marshal(s.setting))))
	cmd.Env = append(cmd.Env, "RPCOOL_SOCKET="+s.socket(cast[id].host))
	p := &process{Process: proctest.Must(proctest.Launch(s.t, cmd)), answers: make(chan string, 1), ready: make(chan struct{})}
	s.procs[id] = p
	go func() {
		for line := range p.Lines() {
			if text, ok := strings.CutPrefix(line, wrong); ok {
				select {
				case s.wrongs <- complaint{id, text + "\n" + tail(p.Stderr())}:
				default: // the first ends the test
				}
			} else if line == "ready" {
				close(p.ready)
			} else {
				p.answers <- line
			}
		}
	}()
}

func tail(log string) string {
	lines := strings.SplitAfter(log, "\n")
	return strings.Join(lines[max(0, len(lines)-30):], "")
}

// fail ends the test, with the goroutines of the actors that are stuck and the last that the others logged.
func (s *soak) fail(stuck []int, format string, args ...any) {
	s.t.Helper()
	for _, p := range s.procs {
		if p != nil {
			p.Signal(syscall.SIGSTOP) // so that no dump frees another
		}
	}
	for id, p := range s.procs {
		if p == nil {
			continue
		}
		log := p.Stderr()
		text := tail(log)
		if slices.Contains(stuck, id) {
			text += strings.TrimPrefix(p.Dump(), log)
		}
		s.t.Logf("==== %s, process %d:\n%s", cast[id].name, p.Pid(), text)
	}
	s.t.Fatalf("-seed %d, at %s: %s", s.Seed, time.Now().Format(time.StampMilli), fmt.Sprintf(format, args...))
}

// checkActors fails the test if one has found something wrong, or has ended by itself.
func (s *soak) checkActors() {
	s.t.Helper()
	for id, p := range s.procs {
		if p == nil {
			continue
		}
		select {
		case <-p.Ended():
			s.procs[id] = nil
			s.fail(nil, "%s ended with %v:\n%s", cast[id].name, p.Wait(), p.Stderr())
		default:
		}
	}
	select {
	case c := <-s.wrongs:
		s.fail(nil, "%s: %s", cast[c.id].name, c.text)
	default:
	}
}

// await polls until nothing is missing.
func (s *soak) await(period time.Duration, missing func() (what []string, stuck []int)) {
	s.t.Helper()
	for end := time.Now().Add(proctest.Patience); ; time.Sleep(period) {
		s.checkActors()
		if what, stuck := missing(); len(what) == 0 {
			return
		} else if time.Now().After(end) {
			s.fail(stuck, "after %v:\n%s", proctest.Patience, strings.Join(what, "\n"))
		}
	}
}

// needs returns an actor, and all that it may be waiting for.
func (s *soak) needs(id int) []int {
	return s.actors(func(a actor) bool { return a.role != "client" || a.host == cast[id].host })
}

const glance = 10 * time.Millisecond

func (s *soak) awaitReady(id int) {
	s.await(glance, func() ([]string, []int) {
		select {
		case <-s.procs[id].ready:
			return nil, nil
		default:
			return []string{cast[id].name + " has not started"}, s.needs(id)
		}
	})
}

// line returns an actor's answer to an order.
func (s *soak) line(id int) (line string) {
	s.await(glance, func() ([]string, []int) {
		select {
		case line = <-s.procs[id].answers:
			return nil, nil
		default:
			return []string{cast[id].name + " does not answer"}, s.needs(id)
		}
	})
	return line
}

// calm waits for every job of every client to succeed once more.
func (s *soak) calm() {
	var before [len(cast)][maxJobs]uint64
	for id, jobs := range s.jobs {
		for i := range jobs {
			before[id][i] = s.board.Actors[id].Done[i].Load()
		}
	}
	for _, id := range s.withRole("client") {
		s.procs[id].Send("calm")
	}
	s.await(glance, func() (what []string, stuck []int) {
		for id, jobs := range s.jobs {
			for i, j := range jobs {
				if s.board.Actors[id].Done[i].Load() == before[id][i] {
					what = append(what, fmt.Sprintf("%s makes no progress in %s with %s", cast[id].name, j.kind, cast[j.server].name))
					stuck = append(stuck, s.actors(func(a actor) bool { return a.host == cast[id].host || a.host == cast[j.server].host })...)
				}
			}
		}
		return what, stuck
	})
}

// rest measures with no job running. Given early figures, it waits for what is freed in the background to bring them back.
func (s *soak) rest(early []figure) (now []figure) {
	clients := s.withRole("client")
	for _, id := range clients {
		s.procs[id].Send("rest")
	}
	for _, id := range clients {
		s.line(id)
	}
	s.await(time.Second, func() ([]string, []int) {
		if now = s.measure(); early == nil {
			return nil, nil
		}
		return s.grown(early, now)
	})
	for _, id := range clients {
		s.procs[id].Send("work")
	}
	return now
}

// finish requires the programs to end cleanly and leave nothing, and the files alone to have every commit.
func (s *soak) finish() {
	s.await(glance, func() (what []string, stuck []int) {
		s.demotedBytes, s.promotedBytes = 0, 0
		for _, pool := range s.status(hostA).Pools {
			if pool.Tiers != nil {
				s.demotedBytes, s.promotedBytes = s.demotedBytes+pool.Tiers.DemotedBytes, s.promotedBytes+pool.Tiers.PromotedBytes
			}
		}
		if s.demotedBytes == 0 {
			what = append(what, "nothing has moved to the slow tier")
		}
		if s.collected() == 0 {
			what = append(what, "no garbage has been collected")
		}
		return what, []int{int(hostA)}
	})
	for _, id := range append(s.withRole("client"), s.withRole("server")...) {
		s.stop(id)
	}
	s.await(glance, func() (what []string, stuck []int) {
		for h := range hostCount {
			st := s.status(h)
			loans, _ := os.ReadDir(s.path(h.String(), "loans"))
			runs := proctest.Must(os.ReadDir(s.path(h.String(), "runs")))
			openers := 0
			for _, pool := range st.Pools {
				openers += len(pool.Openers)
			}
			if len(st.Channels)+len(st.Connections)+len(st.Heaps)+openers+len(loans) > 0 || len(runs) > 1 {
				what, stuck = append(what, fmt.Sprintf("host %v still has the loans %v, the runs %v and %+v", h, loans, runs, st)), append(stuck, int(h))
			}
		}
		return what, stuck
	})
	for h := range hostCount {
		s.procs[h].Kill()
		s.start(int(h))
		s.awaitReady(int(h))
	}
	ctx := proctest.Bounded(s.t)
	for h := range hostCount {
		if err := auditBoth(ctx, diskPool, flushPool, s.board.acks(h, diskPool).now(), s.board.acks(h, flushPool).now(), pm.WithSocket(s.socket(h))); err != nil {
			s.fail([]int{int(h)}, "at the end, on host %v: %v", h, err)
		}
	}
	v, err := openVault(ctx, podPool, pm.WithSocket(s.socket(hostB)))
	if err == nil {
		err = v.audit(ctx, podPool, s.board.acks(hostB, podPool).now())
		closing(&err, v)
	}
	if err != nil {
		s.fail([]int{int(hostB)}, "at the end: %v", err)
	}
	s.checkActors()
	for h := range hostCount {
		s.stop(int(h))
	}
}

func (s *soak) collected() (objects int64) {
	for id := range cast {
		objects += s.board.Actors[id].Collected.Load()
	}
	return objects
}

func (s *soak) counts() string {
	work, allowed := map[string]int{}, map[string]int{}
	for id, jobs := range s.jobs {
		a := &s.board.Actors[id]
		for i, j := range jobs {
			work[j.kind] += int(a.Done[i].Load())
		}
		for kind := range a.Errors {
			if n := a.Errors[kind].Load(); n > 0 {
				allowed[errs.Kind(kind).Error()] += int(n)
			}
		}
	}
	work["objects collected"] = int(s.collected())
	work["MiB that host a moved down"], work["MiB that host a moved up"] = int(s.demotedBytes>>20), int(s.promotedBytes>>20)
	var b strings.Builder
	list := func(title string, counts map[string]int) {
		fmt.Fprintf(&b, "\n%s:", title)
		for _, name := range slices.Sorted(maps.Keys(counts)) {
			fmt.Fprintf(&b, "\n%9d %s", counts[name], name)
		}
	}
	list("work", work)
	list("faults", s.faults)
	list("errors that the faults explain", allowed)
	return b.String()
}
