package rpcool_test

import (
	"crypto/tls"
	"flag"
	"net"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/short"
	"example.com/rpcool/internal/twohosts"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/rpcooltest"
)

var (
	wire   = flag.String("wire", "", "put servers on another host, over `tcp`, tls or rdma")
	wireIP = flag.String("wire-ip", "127.0.0.1", "that host's address")
)

// serverSocketVariable is set while the roles that serve have a daemon of their own.
const serverSocketVariable = "RPCOOL_TEST_SERVER_SOCKET"

// conformance is the tests that must pass on every transport.
var conformance = []string{
	"TestTransportIsReported",
	"TestValuesCrossUnchanged", "TestCyclesAndSharingSurvive", "TestLongList", "TestTrustedGetsTheCallersPointer", "TestDefaultIsAPrivateCopy",
	"TestHandlerSeesPeerAndDeadline", "TestRawMessages", "TestHandlerErrorsKeepCodeAndMessage", "TestPanicFailsOneCall", "TestUnknownMethod",
	"TestTypeMismatchNamesTypeAndField",
	"TestBufferFull", "TestBufferSizeLimits", "TestRepliesLastUntilReset", "TestLargeRepliesAreFreed", "TestBufferCarriesOneCall", "TestUseAfterClose",
	"TestConnectionHeap", "TestHeapsArePrivateByDefault",
	"TestPipelining", "TestManyGoroutinesShareAConnection", "TestBlockedHandlersHoldUpNobody", "TestHandlersMakeCalls", "TestFullQueuePushesBack",
	"TestDeadlineReachesHandler", "TestCancellationReachesHandler", "TestCancelledCallKeepsItsMemory", "TestRacingCancellationsLeakNothing", "TestCloseRacesWithCalls",
	"TestGoHeapArgumentIsRefused", "TestIsolatedRefusesBadPointers", "TestIsolatedArgumentLimit", "TestIsolatedArgumentChangingInFlight", "TestRepliesNeverPointIntoTheServer",
	"TestShutdownFinishesRunningCalls", "TestServeDeliversRepliesWhileStopping", "TestShutdownGivesUpAtItsDeadline",
	"TestServerKilled", "TestClientsDeathCancelsItsHandlers", "TestAClientIsToldOfItsServersDeath",
	"TestATrustedHandlersChangesReachTheCaller", "TestASealedHandlerSeesNoChange",
	"TestStreamsOfEachKind", "TestAStreamsErrorFollowsItsMessages", "TestAMessageThatEndsItsStreamWasSent",
	"TestAStreamsSendersWaitForItsReceivers", "TestCancellingAStream", "TestManyStreamsLeaveRoomForCalls",
	"TestShutdownFinishesStreams", "TestAStreamEndsWithEitherProcess", "TestMetadataGoesBothWays", "TestInterceptors",
	"TestAnIdleClientMovesToTheNextServerWhileTheOldOneDrains",
}

// conform runs the conformance suite in another process.
func conform(t *testing.T, args ...string) {
	t.Parallel()
	cmd := proctest.Tests(conformance...)
	cmd.Args = append(cmd.Args, args...)
	p := proctest.Start(t, cmd)
	out := strings.Join(p.Rest(), "\n")
	require.NoError(t, p.Wait(), "%s\n%s", out, p.Stderr())
	for _, name := range conformance {
		require.Regexp(t, short.Pick("--- PASS: ", "--- (PASS|SKIP): ")+name+" ", out)
	}
}

func TestConformanceOverTLS(t *testing.T) { conform(t, "-wire=tls") }

func TestConformanceOverTCP(t *testing.T) {
	if !underRaceDetector() { // which would see nothing that it does not over TLS
		conform(t, "-wire=tcp")
	}
}

// startHosts starts one daemon, or with -wire two.
func startHosts(t *testing.T) {
	if *wire == "" {
		rpcooltest.Start(t)
	} else {
		startTwoHosts(t, *wire != "tcp")
	}
}

func startTwoHosts(t *testing.T, secure bool) *twohosts.Pair {
	dir := proctest.SocketDir(t)
	var cfg *tls.Config
	if secure {
		cfg = must(twohosts.NewTLS(net.ParseIP(*wireIP)))
	}
	p := must(twohosts.Start(bounded(t), dir, net.ParseIP(*wireIP), cfg))
	closeAtEnd(t, p)
	t.Setenv("RPCOOL_SOCKET", p.Client.Socket)
	t.Setenv(serverSocketVariable, p.Server.Socket)
	return p
}

func TestTransportIsReported(t *testing.T) {
	_, conn := connect(t)
	want := map[string]rpcool.Transport{"": rpcool.SharedMemory, "tcp": rpcool.TCP, "tls": rpcool.TCP, "rdma": rpcool.RDMA}[*wire]
	require.Equal(t, want, conn.Transport())
	for _, transport := range []rpcool.Transport{rpcool.SharedMemory, rpcool.RDMA, rpcool.TCP} {
		conn, err := rpcool.Dial(bounded(t), channel, rpcool.WithTransport(transport))
		if transport == want || transport == rpcool.TCP && want == rpcool.RDMA {
			require.NoError(t, err)
			require.Equal(t, transport, conn.Transport())
			require.Equal(t, transport, must(inspect.Invoke(bounded(t), conn, nil)).Transport)
			require.NoError(t, conn.Close())
		} else {
			require.ErrorIs(t, err, rpcool.ErrUnsupported)
		}
	}
}

func TestATrustedHandlersChangesReachTheCaller(t *testing.T) {
	_, conn := connect(t, "-trusted")
	buf := newBuffer(t, conn)
	for _, a := range []heap.Allocator{buf, conn.Heap()} {
		in := must(heap.Clone(a, list(300)))
		in.Tags = must(heap.Slice[string](a, 5))[:0]
		for _, name := range []string{"one", "two"} {
			in.Name = must(heap.String(a, name))
			must(tag.Call(bounded(t), buf, in))
		}
		require.Equal(t, []string{"one", "two"}, in.Tags)
		require.EqualValues(t, 300*301/2+2*300, *must(sum.Call(bounded(t), buf, in)))
	}
}

func TestASealedHandlerSeesNoChange(t *testing.T) {
	startHosts(t)
	server := spawn(t, "sealserver")
	server.expect("ready")
	conn := dial(t)
	buf, other := newBuffer(t, conn), newBuffer(t, conn)
	in := must(heap.Clone(buf, &node{Value: 7}))
	call := must(hold.Start(bounded(t), buf, in))
	server.expect("holding")
	if writable(in) {
		in.Value = 8
		require.EqualValues(t, 8, *must(sum.Call(bounded(t), other, in))) // which sends the same bytes again
	}
	must(release.Invoke(bounded(t), conn, nil))
	require.EqualValues(t, 7, must(call.Wait()).Value)
}
