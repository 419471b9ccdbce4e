package pm_test

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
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
	"example.com/rpcool/internal/short"
	"example.com/rpcool/internal/store"
	"example.com/rpcool/pm"
)

const (
	childRoleVariable = "RPCOOL_TEST_ROLE"
	// childPatience bounds every wait, so it only matters when a test fails.
	childPatience = time.Minute
)

var softwareModes = []pm.Durability{pm.DiskSync, pm.ProcessCrash, pm.ForcedCacheFlush}

// childRoles are the programs that the test binary can be. Their context ends
// when their standard input does, so none outlives the test.
var childRoles = map[string]func(ctx context.Context, args []string) error{
	"daemon":  runDaemonChild,
	"puppet":  runPuppet,
	"teller":  runBankTeller,
	"auditor": runBankAuditor,
	"creator": runPoolCreator,
	"forger":  runLogForger,
}

// childOrders has the lines of a child's standard input.
var childOrders = make(chan string)

func TestMain(m *testing.M) {
	role := os.Getenv(childRoleVariable)
	if role == "" {
		os.Exit(m.Run())
	}
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		for s := bufio.NewScanner(os.Stdin); s.Scan(); {
			childOrders <- s.Text()
		}
		close(childOrders)
		cancel()
	}()
	if err := childRoles[role](ctx, os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, role+":", err)
		os.Exit(1)
	}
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
	t       *testing.T
	cmd     *exec.Cmd
	stdin   io.WriteCloser
	answers chan string
	ended   chan struct{}
	judged  bool // how it ended has been checked

	// These may be read once ended is closed.
	exit   error
	stderr strings.Builder
}

// startChild leaves it to the caller to stop or kill the child.
func startChild(t *testing.T, attr *syscall.SysProcAttr, role string, args ...any) (*childProcess, error) {
	// Another user may have no way to the binary's directory.
	c := &childProcess{t: t, cmd: exec.Command("/proc/self/exe"), answers: make(chan string, 1024), ended: make(chan struct{})}
	for _, a := range args {
		c.cmd.Args = append(c.cmd.Args, fmt.Sprint(a))
	}
	c.cmd.Env = append(os.Environ(), childRoleVariable+"="+role, "GORACE=atexit_sleep_ms=0 halt_on_error=1")
	c.cmd.Stderr, c.cmd.SysProcAttr = &c.stderr, attr
	stdin, stdinErr := c.cmd.StdinPipe()
	stdout, stdoutErr := c.cmd.StdoutPipe()
	if err := errors.Join(stdinErr, stdoutErr, c.cmd.Start()); err != nil {
		return nil, err
	}
	c.stdin = stdin
	go func() {
		for s := bufio.NewScanner(stdout); s.Scan(); {
			c.answers <- s.Text()
		}
		close(c.answers)
		c.exit = c.cmd.Wait()
		close(c.ended)
	}()
	return c, nil
}

// spawnChild starts a child that is stopped when the test ends.
func spawnChild(t *testing.T, attr *syscall.SysProcAttr, role string, args ...any) *childProcess {
	t.Helper()
	c, err := startChild(t, attr, role, args...)
	require.NoError(t, err)
	t.Cleanup(c.stop)
	return c
}

func (c *childProcess) pid() int { return c.cmd.Process.Pid }

// answer returns the child's next answer, with the kind that its error had.
func (c *childProcess) answer() error {
	c.t.Helper()
	select {
	case line, ok := <-c.answers:
		if !ok {
			<-c.ended
			c.t.Fatalf("process %d ended without an answer", c.pid())
		}
		if line == "ok" {
			return nil
		}
		var kind errs.Kind
		var text string
		_, err := fmt.Sscanf(line, "%d %q", &kind, &text)
		require.NoError(c.t, err, line)
		return kind.Received(text)
	case <-time.After(childPatience):
		c.signal(syscall.SIGQUIT)
		c.t.Fatalf("process %d did not answer", c.pid())
		return nil
	}
}

// try gives a puppet an order, and returns its answer.
func (c *childProcess) try(order ...any) error {
	c.t.Helper()
	_, err := fmt.Fprintln(c.stdin, order...)
	require.NoError(c.t, err)
	return c.answer()
}

// do is try for an order that must succeed.
func (c *childProcess) do(order ...any) {
	c.t.Helper()
	require.NoError(c.t, c.try(order...), order)
}

// signal ignores a child that has ended, which stop and kill report.
func (c *childProcess) signal(s syscall.Signal) { _ = c.cmd.Process.Signal(s) }

// freeze returns once SIGSTOP has stopped all of the child's threads.
func (c *childProcess) freeze() {
	c.t.Helper()
	c.signal(syscall.SIGSTOP)
	err := error(unix.EINTR)
	for errors.Is(err, unix.EINTR) {
		err = unix.Waitid(unix.P_PID, c.pid(), new(unix.Siginfo), unix.WSTOPPED, nil)
	}
	require.NoError(c.t, err)
}

// stop asks the child to end, and requires it to do so cleanly.
func (c *childProcess) stop() {
	if c.judged {
		return
	}
	c.judged = true
	_ = c.stdin.Close()
	c.signal(syscall.SIGCONT)
	dump := time.AfterFunc(childPatience, func() { c.signal(syscall.SIGQUIT) })
	defer dump.Stop()
	if <-c.ended; c.exit != nil || c.t.Failed() && c.stderr.Len() > 0 {
		c.t.Errorf("process %d ended with %v:\n%s", c.pid(), c.exit, &c.stderr)
	}
}

// kill sends SIGKILL, and requires that to be what ended the child.
func (c *childProcess) kill() {
	c.t.Helper()
	c.judged = true
	c.signal(syscall.SIGKILL)
	<-c.ended
	require.EqualError(c.t, c.exit, "signal: killed", c.stderr.String())
}

// runDaemonChild takes a data directory and, in a mount namespace of its own,
// the size of a tmpfs for the pools.
func runDaemonChild(ctx context.Context, args []string) error {
	ctx, cancel := signal.NotifyContext(ctx, syscall.SIGTERM)
	defer cancel()
	if len(args) > 1 {
		pools := filepath.Join(args[0], "pools")
		if err := errors.Join(os.MkdirAll(pools, 0o700), unix.Mount("tmpfs", pools, "tmpfs", 0, "size="+args[1])); err != nil {
			tellParent(errs.Unsupported.Errorf("mount: %w", err))
			return nil
		}
	}
	log := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
	d, err := daemon.Start(context.WithoutCancel(ctx), daemon.Config{Data: args[0], Log: log})
	if err != nil {
		return err
	}
	tellParent(nil)
	<-ctx.Done()
	return d.Close()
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
	dir, err := os.MkdirTemp("", "rpcool") // t.TempDir can be too long for a socket's path
	require.NoError(t, err)
	s := &daemonSite{t: t, data: filepath.Join(dir, "data")}
	t.Cleanup(func() {
		if s.daemon != nil {
			s.daemon.stop()
		}
		require.NoError(t, os.RemoveAll(dir))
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

func patiently(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), childPatience)
	t.Cleanup(cancel)
	return ctx
}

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
	for order := range childOrders {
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
	<-childOrders
	return nil
}
