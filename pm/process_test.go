package pm_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/daemon"
	"example.com/rpcool/heap"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/proctest/daemonproc"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/internal/store"
	"example.com/rpcool/pm"
)

const childPatience = proctest.Patience

var softwareModes = []pm.Durability{pm.DiskSync, pm.ProcessCrash, pm.ForcedCacheFlush}

var childRoles = proctest.Roles{
	"daemon":  runDaemonChild,
	"puppet":  runPuppet,
	"teller":  runBankTeller,
	"auditor": runBankAuditor,
	"creator": runPoolCreator,
	"forger":  runLogForger,
}

func TestMain(m *testing.M) {
	proctest.Main(childRoles)
	m.Run()
}

// tellParent writes the line that childProcess.answer reads.
func tellParent(err error) {
	if err == nil {
		fmt.Println("ok")
	} else {
		fmt.Printf("%d %q\n", errs.KindOf(err), err)
	}
}

// numberArg parses a number that the parent wrote.
func numberArg(s string) int64 {
	n, err := strconv.ParseInt(s, 10, 64)
	if err != nil {
		panic(err)
	}
	return n
}

// childProcess is a child in some role. It answers with lines of output.
type childProcess struct {
	*proctest.Process
	t *testing.T
}

func (c *childProcess) pid() int                { return c.Pid() }
func (c *childProcess) signal(s syscall.Signal) { c.Signal(s) }
func (c *childProcess) freeze()                 { c.t.Helper(); c.Pause() }
func (c *childProcess) stop()                   { c.t.Helper(); c.Stop() }
func (c *childProcess) kill()                   { c.t.Helper(); c.Kill() }

// startChild leaves it to the caller to stop or kill the child.
func startChild(t *testing.T, attr *syscall.SysProcAttr, role string, args ...any) (*childProcess, error) {
	cmd := proctest.Self(role)
	for _, a := range args {
		cmd.Args = append(cmd.Args, fmt.Sprint(a))
	}
	cmd.SysProcAttr = attr
	p, err := proctest.Launch(t, cmd)
	if err != nil {
		return nil, err
	}
	return &childProcess{p, t}, nil
}

// spawnChild starts a child that is stopped when the test ends.
func spawnChild(t *testing.T, attr *syscall.SysProcAttr, role string, args ...any) *childProcess {
	t.Helper()
	c, err := startChild(t, attr, role, args...)
	require.NoError(t, err)
	t.Cleanup(c.stop)
	return c
}

// answer returns the child's next answer, with the kind that its error had.
func (c *childProcess) answer() error {
	c.t.Helper()
	line := c.Line()
	if line == "ok" || line == "ready" {
		return nil
	}
	var kind errs.Kind
	var text string
	_, err := fmt.Sscanf(line, "%d %q", &kind, &text)
	require.NoError(c.t, err, line)
	return kind.Received(text)
}

// try gives a puppet an order, and returns its answer.
func (c *childProcess) try(order ...any) error {
	c.t.Helper()
	c.Send(order...)
	return c.answer()
}

// do is try for an order that must succeed.
func (c *childProcess) do(order ...any) {
	c.t.Helper()
	require.NoError(c.t, c.try(order...), order)
}

// runDaemonChild takes a data directory and, in a mount namespace of its own,
// the size of a tmpfs for the pools.
func runDaemonChild(ctx context.Context, args []string) error {
	return serveWithTmpfs(ctx, daemon.Config{Data: args[0]}, filepath.Join(args[0], "pools"), args[1:])
}

// serveWithTmpfs first mounts one on dir, if it is given a size.
func serveWithTmpfs(ctx context.Context, cfg daemon.Config, dir string, size []string) error {
	if len(size) > 0 {
		if err := errors.Join(os.MkdirAll(dir, 0o700), unix.Mount("tmpfs", dir, "tmpfs", 0, "size="+size[0])); err != nil {
			tellParent(errs.Unsupported.Errorf("mount: %w", err))
			return nil
		}
	}
	return daemonproc.Serve(ctx, cfg)
}

// daemonSite is a data directory and a socket, which outlast each daemon.
type daemonSite struct {
	t      *testing.T
	data   string
	daemon *childProcess
}

// newDaemonSite sets RPCOOL_SOCKET to a socket that every user can reach.
func newDaemonSite(t *testing.T) *daemonSite {
	t.Helper()
	dir := proctest.SocketDir(t)
	s := &daemonSite{t: t, data: filepath.Join(dir, "data")}
	t.Cleanup(func() {
		if s.daemon != nil {
			s.daemon.stop()
		}
	})
	require.NoError(t, os.Chmod(dir, 0o755))
	t.Setenv("RPCOOL_SOCKET", filepath.Join(dir, "sock"))
	return s
}

func startDaemonSite(t *testing.T) *daemonSite {
	t.Helper()
	s := newDaemonSite(t)
	s.start()
	return s
}

// launch starts a daemon, which answers when it is ready.
func (s *daemonSite) launch() {
	s.t.Helper()
	d, err := startChild(s.t, nil, "daemon", s.data)
	require.NoError(s.t, err)
	s.daemon = d
}

func (s *daemonSite) start() {
	s.t.Helper()
	s.launch()
	require.NoError(s.t, s.daemon.answer())
}

func (s *daemonSite) killAndRestart() {
	s.t.Helper()
	s.daemon.kill()
	s.start()
}

func (s *daemonSite) status() *control.Status {
	s.t.Helper()
	session, err := control.Open(patiently(s.t), control.SocketPath())
	require.NoError(s.t, err)
	status, err := session.Status(patiently(s.t))
	require.NoError(s.t, errors.Join(err, session.Close()))
	return status
}

func (s *daemonSite) poolStatus(name string) control.PoolStatus {
	s.t.Helper()
	for _, p := range s.status().Pools {
		if p.Name == name {
			return p
		}
	}
	s.t.Fatalf("the daemon has no pool %q", name)
	return control.PoolStatus{}
}

func (s *daemonSite) poolDir(name string) string {
	return string(store.Store(s.data).Dir(store.Key(name)))
}

// requireTidy waits for the undo logs, decision files and unfinished files to go.
func (s *daemonSite) requireTidy() {
	s.t.Helper()
	awaitSuccess(s.t, func() error {
		for _, pattern := range []string{"decisions/*", "pools/*/logs/*", "pools/*.tmp", "pools/*/*.tmp"} {
			if left, err := filepath.Glob(filepath.Join(s.data, pattern)); err != nil || len(left) > 0 {
				return errors.Join(err, fmt.Errorf("left over: %v", left))
			}
		}
		return nil
	})
}

// eachModeAtSite runs a test for each durability, with a daemon that it may kill.
func eachModeAtSite(t *testing.T, test func(t *testing.T, s *daemonSite, mode pm.Durability)) {
	// ProcessCrash is ForcedCacheFlush without the flushes.
	for _, mode := range short.Pick(softwareModes, []pm.Durability{pm.DiskSync, pm.ForcedCacheFlush}) {
		t.Run(mode.String(), func(t *testing.T) { test(t, startDaemonSite(t), mode) })
	}
}

var patiently = proctest.Bounded

// awaitSuccess calls f until it returns nil.
func awaitSuccess(t *testing.T, f func() error) {
	t.Helper()
	for end := time.Now().Add(childPatience); ; time.Sleep(time.Millisecond) {
		if err := f(); err == nil || time.Now().After(end) {
			require.NoError(t, err)
			return
		}
	}
}

// inBackground runs f, and returns the channel that gets its error.
func inBackground(f func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	return done
}

// requireStillWaiting gives a call that must block the time not to.
func requireStillWaiting(t *testing.T, done <-chan error) {
	t.Helper()
	select {
	case err := <-done:
		t.Fatalf("the call did not wait, and returned %v", err)
	case <-time.After(50 * time.Millisecond):
	}
}

// pile is the root that puppets work on. The nth layer is filled with the byte n.
type pile struct {
	Lock   pm.Mutex
	Height int64
	Top    *pileLayer
}

type pileLayer struct {
	Bytes []byte
	Below *pileLayer
}

func fillBytes(b []byte, with byte) { copy(b, bytes.Repeat([]byte{with}, len(b))) }

func allBytesAre(b []byte, want byte) bool { return bytes.Count(b, []byte{want}) == len(b) }

// add changes the pile before it allocates, so that a lack of room needs a rollback.
func (p *pile) add(tx *pm.Tx, size int64) error {
	pm.Set(tx, &p.Height, p.Height+1)
	layer, err := heap.Clone(tx, &pileLayer{Below: p.Top})
	if err != nil {
		return err
	}
	pm.Set(tx, &p.Top, layer)
	layer.Bytes, err = heap.Slice[byte](tx, int(size))
	fillBytes(layer.Bytes, byte(p.Height))
	return err
}

func (p *pile) drop(tx *pm.Tx) error {
	layer := p.Top
	pm.Edit(tx, p).Top, p.Height = layer.Below, p.Height-1
	pm.Set(tx, &layer.Below, nil)
	return heap.FreeAll(tx, layer)
}

func (p *pile) verify(height int64) error {
	if p.Height != height {
		return fmt.Errorf("the pile's height is %d, not %d", p.Height, height)
	}
	for layer := p.Top; layer != nil || height > 0; layer, height = layer.Below, height-1 {
		if layer == nil || !allBytesAre(layer.Bytes, byte(height)) {
			return fmt.Errorf("layer %d is missing or has the wrong bytes", height)
		}
	}
	return nil
}

// createPile makes a pool with a pile of the given layers, and closes it. The
// pool must pass the full check when the test ends.
func createPile(t *testing.T, name string, opts []pm.Option, layerBytes ...int64) {
	t.Helper()
	pool := create(t, name, opts...)
	p := root[pile](t, pool)
	for _, size := range layerBytes {
		update(t, pool, func(tx *pm.Tx) error { return p.add(tx, size) })
	}
	require.NoError(t, pool.Close())
}

func inMode(mode pm.Durability, more ...pm.Option) []pm.Option {
	return append(more, pm.WithDurability(mode))
}

// requirePile requires pool to hold a sound pile of that height, and nothing else.
func requirePile(t *testing.T, pool *pm.Pool, height int64) {
	t.Helper()
	require.NoError(t, pool.View(patiently(t), func() error { return root[pile](t, pool).verify(height) }))
	require.NoError(t, pool.Check(patiently(t)))
	require.Equal(t, 1+2*height, stats(t, pool).Objects)
}

// puppet is a program that has one pool open, and does what it is told.
type puppet struct {
	pool *pm.Pool
	pile *pile
}

// puppetOn starts a puppet that has opened a pool for writing.
func puppetOn(t *testing.T, name string) *childProcess {
	t.Helper()
	c := spawnChild(t, nil, "puppet")
	c.do("open", name)
	return c
}

func runPuppet(ctx context.Context, _ []string) error {
	var p puppet
	for order := range proctest.Orders() {
		words := strings.Fields(order)
		tellParent(p.obey(ctx, words[0], words[1:]))
	}
	return nil
}

func (p *puppet) obey(ctx context.Context, verb string, args []string) error {
	switch verb {
	case "create":
		return p.open(ctx, args[0], pm.Create(), pm.WithMode(os.FileMode(numberArg(args[1]))))
	case "open":
		return p.open(ctx, args[0])
	case "read":
		return p.open(ctx, args[0], pm.ReadOnly())
	case "close":
		return p.pool.Close()
	case "remove":
		return pm.Remove(ctx, args[0])
	case "add":
		return p.pool.Update(ctx, func(tx *pm.Tx) error { return p.pile.add(tx, numberArg(args[0])) })
	case "drop":
		return p.pool.Update(ctx, p.pile.drop)
	case "verify":
		return p.pool.View(ctx, func() error { return p.pile.verify(numberArg(args[0])) })
	case "stall":
		return p.pool.Update(ctx, p.stall)
	case "stall-parallel":
		return p.pool.UpdateParallel(ctx, p.stall)
	case "stall-view":
		return p.pool.View(ctx, awaitNextOrder)
	case "limit-files":
		signal.Ignore(syscall.SIGXFSZ)
		limit := uint64(numberArg(args[0]))
		return unix.Setrlimit(unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: limit, Max: limit})
	case "overstep":
		return p.overstep(ctx)
	}
	return fmt.Errorf("no order %q", verb)
}

func (p *puppet) open(ctx context.Context, name string, opts ...pm.Option) (err error) {
	if p.pool, err = pm.Open(ctx, name, opts...); err == nil {
		p.pile, err = pm.Root[pile](p.pool, "main")
	}
	return err
}

// stall adds a layer and spoils the one below, and mends that at the next order.
// Height is logged first, so a rollback restores it last.
func (p *puppet) stall(tx *pm.Tx) error {
	if err := tx.Lock(&p.pile.Lock); err != nil {
		return err
	}
	if err := p.pile.add(tx, 100); err != nil {
		return err
	}
	below := pm.EditSlice(tx, p.pile.Top.Below.Bytes)
	fillBytes(below, 0xff)
	defer fillBytes(below, byte(p.pile.Height-1))
	return awaitNextOrder()
}

// awaitNextOrder answers the order that is being obeyed. The next, whatever it
// says, gets that one's outcome.
func awaitNextOrder() error {
	tellParent(nil)
	<-proctest.Orders()
	return nil
}
