package daemon

import (
	"errors"
	"net"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/proctest"
	"example.com/rpcool/internal/puddle"
	"example.com/rpcool/internal/quota"
)

// alone reruns the test in a process of its own, where not even root is exempt from limits, and reports whether this is that.
func alone(t *testing.T) bool {
	_, ok := proctest.Rerunning()
	if !ok {
		cmd := proctest.Rerun(t, "")
		cmd.SysProcAttr = proctest.MayMount()
		proctest.RequirePass(t, cmd)
	}
	return ok
}

func limitDescriptors(t *testing.T, n uint64) (lift func()) {
	var old unix.Rlimit
	require.NoError(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &old))
	require.NoError(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: n, Max: old.Max}))
	return func() { require.NoError(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &old)) }
}

// A member takes any other error for a refusal, and stops for good.
func TestAResumeWhoseDescriptorsWereDroppedCanBeRepeated(t *testing.T) {
	if !alone(t) {
		return
	}
	r := newRig(t)
	o := r.opening("p", false)
	r.restart()
	s := r.session()
	lift := limitDescriptors(t, 10)
	err := s.ResumePool(r.bounded(), "p", o.Member, nil)
	lift()
	require.ErrorIs(t, err, errs.Limit)
	require.NoError(t, s.ResumePool(r.bounded(), "p", o.Member, nil))
}

func TestAHelloWithoutADescriptorToSpareIsALimit(t *testing.T) {
	if !alone(t) {
		return
	}
	r := newRig(t)
	wire := control.NewWire(proctest.Must(net.DialUnix("unix", nil, &net.UnixAddr{Name: r.cfg.Socket})))
	proctest.CloseAtEnd(t, wire)
	r.await("the socket is accepted", func() bool { return r.use(quota.Descriptors) > 0 })
	defer limitDescriptors(t, 0)()
	require.NoError(t, wire.Send(&control.Message{Op: control.OpHello, Seq: 1}))
	answer, _, err := wire.Receive(control.MaxRequestBytes, nil)
	require.NoError(t, err)
	require.ErrorIs(t, answer.Err(), errs.Limit)
}

func (r *rig) writer() *control.Session {
	s := r.session()
	m := proctest.Must(s.OpenPool(r.bounded(), control.PoolSpec{Name: "p", Create: true, Size: puddle.MinBytes, Perm: 0o600, Mode: media.ProcessCrash}))
	require.NoError(r.t, control.CloseFiles(m.Files()...))
	return s
}

func TestTooManyDescriptorsInFlightFailOnlyTheRequest(t *testing.T) {
	if !alone(t) {
		return
	}
	const limit = 250
	r := newRig(t)
	s := r.writer()
	unread := proctest.Must(unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0))
	require.NoError(t, unix.Sendmsg(unread[0], []byte{0}, unix.UnixRights(slices.Repeat([]int{unix.Stderr}, limit+1)...), nil, 0))
	lift := limitDescriptors(t, limit)
	_, answerErr := s.NewLog(r.bounded())
	requestErr := s.ShowTally(r.bounded(), os.Stderr)
	lift()
	require.ErrorIs(t, answerErr, errs.Limit)
	require.ErrorIs(t, requestErr, errs.Limit)
	require.NoError(t, errors.Join(unix.Close(unread[0]), unix.Close(unread[1])))
	require.NoError(t, proctest.Must(s.NewLog(r.bounded())).Close())
}

func TestARequestThatWasNotSentIsNotWaitedFor(t *testing.T) {
	r := newRig(t)
	closed := proctest.Must(os.Open(os.DevNull))
	require.NoError(t, closed.Close())
	require.ErrorIs(t, r.session().ShowTally(r.bounded(), closed), unix.EBADF)
}

func TestARollbackWaitsForDescriptors(t *testing.T) {
	if !alone(t) {
		return
	}
	r := newRig(t)
	dying := r.writer()
	r.writer()
	lift := limitDescriptors(t, 0)
	require.NoError(t, dying.Close())
	time.Sleep(200 * time.Millisecond)
	lift()
	var a *active
	r.await("the writer has gone", func() bool {
		for _, p := range r.pools {
			a = p.active
		}
		return len(a.members) == 1
	})
	require.Zero(t, a.roster.Failed.Load())
}

func TestBellsTakeLittleOfAUsersPipePages(t *testing.T) {
	r := newRig(t)
	l := r.connect(r.server("a", false)).client
	for _, bell := range []*os.File{l.In, l.Out} {
		require.Equal(t, 2*mem.PageBytes, proctest.Must(unix.FcntlInt(bell.Fd(), unix.F_GETPIPE_SZ, 0)))
	}
}
