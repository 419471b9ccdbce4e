package rpcool_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/rpcooltest"
)

const strangerUID, strangerGID, strangerGroup = 65534, 65533, 65532

var whoAmI = rpcool.NewMethod[none, string]("WhoAmI")

func becomeStranger() error {
	return errors.Join(syscall.Setgroups([]int{strangerGroup}), syscall.Setgid(strangerGID), syscall.Setuid(strangerUID))
}

// admitStrangers lets other users reach the daemon, so that its own rules decide.
func admitStrangers(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can run a client as another user")
	}
	require.NoError(t, os.Chmod(filepath.Dir(control.SocketPath()), 0o711))
}

func runStranger(ctx context.Context, _ []string) error {
	if err := becomeStranger(); err != nil {
		return err
	}
	conn, err := rpcool.Dial(ctx, channel)
	if errors.Is(err, rpcool.ErrDenied) {
		_, rule, _ := strings.Cut(err.Error(), "admits only ")
		rule, _, _ = strings.Cut(rule, ", and you")
		fmt.Println("refused for", rule)
		return nil
	}
	fmt.Println(*must(whoAmI.Invoke(ctx, conn, nil)))
	return err
}

// serveHere runs a server in this process until the test ends.
func serveHere(t *testing.T, opts ...rpcool.ListenOption) *rpcool.Server {
	srv := must(rpcool.Listen(bounded(t), channel, opts...))
	handleData(srv, nil)
	whoAmI.Handle(srv, func(c *rpcool.Call, _ *none) (*string, error) {
		return new(fmt.Sprint(c.Peer().UID, c.Peer().GID, c.Peer().Groups, c.Peer().Host)), nil
	})
	served := background(func() error { return srv.Serve(context.Background()) })
	t.Cleanup(func() {
		require.NoError(t, srv.Close())
		_ = served() // it fails if Close came first
	})
	return srv
}

func TestAccessRules(t *testing.T) {
	short.Skip(t, "permissions")
	rpcooltest.Start(t)
	admitStrangers(t)
	const admitted = "65534 65533 [65532]"
	for name, c := range map[string]struct {
		opts []rpcool.ListenOption
		want string
	}{
		"default":             {nil, "refused for the same user"},
		"others":              {[]rpcool.ListenOption{rpcool.AllowUsers(strangerGID), rpcool.AllowGroups(strangerUID)}, "refused for the same user, users [65533], groups [65534]"},
		"user":                {[]rpcool.ListenOption{rpcool.AllowUsers(strangerUID), rpcool.AllowUsers(7)}, admitted},
		"group":               {[]rpcool.ListenOption{rpcool.AllowGroups(strangerGID)}, admitted},
		"supplementary group": {[]rpcool.ListenOption{rpcool.AllowGroups(strangerGroup)}, admitted},
		"everyone":            {[]rpcool.ListenOption{rpcool.AllowEveryone()}, admitted},
	} {
		t.Run(name, func(t *testing.T) {
			serveHere(t, c.opts...)
			spawn(t, "stranger").expect(c.want)
			requireServing(t, dial(t))
		})
	}
	require.ErrorIs(t, failure(rpcool.Listen(bounded(t), channel, rpcool.AllowUsers(make([]uint32, 1025)...))), rpcool.ErrLimit)
}

// runHog dials until it is refused, as the stranger if args say so, and says how often it could.
func runHog(ctx context.Context, args []string) error {
	if len(args) > 0 {
		if err := becomeStranger(); err != nil {
			return err
		}
	}
	var conns []*rpcool.Conn
	for {
		conn, err := rpcool.Dial(ctx, channel)
		if errors.Is(err, rpcool.ErrQuota) {
			break
		} else if err != nil {
			return err
		}
		conns = append(conns, conn)
	}
	fmt.Println(len(conns))
	<-ctx.Done()
	for _, conn := range conns {
		_ = conn.Close() // this only keeps them from the collector
	}
	return nil
}

func gibibytes(n int) string { return strconv.Itoa(n << 30) }

func TestAProcessQuotaCountsEveryHeapAndPool(t *testing.T) {
	short.Skip(t, "permissions")
	startDaemon(t, gibibytes(3), gibibytes(100))
	startServer(t)
	pool := must(pm.Open(bounded(t), "test/pool", pm.Create(), pm.WithMaxSize(1<<30)))
	closeAtEnd(t, must(pm.Open(bounded(t), "test/pool"))) // it counts once
	closeAtEnd(t, pool)
	closeAtEnd(t, must(rpcool.Listen(bounded(t), "test/shared", rpcool.WithSharedHeap())))
	conn := dial(t)

	err := failure(rpcool.Dial(bounded(t), channel))
	require.ErrorIs(t, err, rpcool.ErrQuota)
	require.ErrorContains(t, err, fmt.Sprintf("process %d of user %d has 3.0 GiB of heaps and pools, needs 1.0 GiB more, and may have 3.0 GiB", os.Getpid(), os.Geteuid()))
	require.ErrorIs(t, failure(pm.Open(bounded(t), "test/another", pm.Create(), pm.WithMaxSize(8<<20))), pm.ErrQuota)
	require.ErrorIs(t, failure(pm.Open(bounded(t), "test/another")), pm.ErrNotFound)
	spawn(t, "hog").expect("2") // the server has the rest

	require.NoError(t, conn.Close())
	require.Eventually(t, func() bool {
		conn, err := rpcool.Dial(bounded(t), channel)
		return err == nil && conn.Close() == nil
	}, patience, time.Millisecond)
}

func TestAUserQuotaCountsAllItsProcessesAndStoredPools(t *testing.T) {
	short.Skip(t, "permissions")
	d, data := startDaemon(t, gibibytes(100), gibibytes(5))
	require.NoError(t, must(pm.Open(bounded(t), "test/pool", pm.Create(), pm.WithMaxSize(2<<30))).Close())
	startServer(t)
	dial(t)
	spawn(t, "hog").expect("2")
	require.ErrorContains(t, failure(rpcool.Dial(bounded(t), channel)), fmt.Sprintf("exceeded: user %d has 5.0 GiB", os.Geteuid()))

	d.kill()
	spawn(t, "daemon", data, gibibytes(100), gibibytes(5)).expect("ready")
	awaitConnections(t, 3)
	require.ErrorIs(t, failure(rpcool.Dial(bounded(t), channel)), rpcool.ErrQuota)
	require.NoError(t, pm.Remove(bounded(t), "test/pool"))
	dial(t)
}

func TestAnotherUserCannotUseUpAServersQuota(t *testing.T) {
	short.Skip(t, "permissions")
	startDaemon(t, gibibytes(6), gibibytes(100))
	admitStrangers(t)
	serveHere(t, rpcool.AllowEveryone())
	spawn(t, "hog", "stranger").expect("3")
	spawn(t, "hog", "stranger").expect("0")
	requireServing(t, dial(t))
}

func TestOneProcessCannotTakeAllTheDaemonsDescriptors(t *testing.T) {
	short.Skip(t, "descriptors")
	t.Setenv(descriptorsVariable, "400")
	startDaemon(t)
	startServer(t, fmt.Sprint("-heap=", 1<<20))
	hog := spawn(t, "hog")
	require.InDelta(t, 70, must(strconv.Atoi(hog.Line())), 5) // three each, of 400 × 3/4 × 3/4
	requireServing(t, dial(t))

	var silent []net.Conn
	for range 400 {
		silent = append(silent, must(net.Dial("unix", control.SocketPath())))
	}
	for _, c := range silent {
		closeAtEnd(t, c)
	}
	admitStrangers(t)
	spawn(t, "stranger").expect("refused for the same user") // so the daemon still answers others
}
