package rpcool_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/rpcooltest"
)

type record struct {
	Serial int64
	Inner  struct{ A, B int64 }
	Text   string
}

type records struct{ Latest *record }

type wrapped struct {
	Record *record
	Number *int64
}

var (
	// renew replaces the latest record n times, and frees the old ones.
	renew      = rpcool.NewMethod[int64, struct{}]("Renew")
	latest     = rpcool.NewMethod[struct{}, record]("Latest")
	wrapLatest = rpcool.NewMethod[struct{}, wrapped]("WrapLatest")
	locate     = rpcool.NewMethod[record, uintptr]("Address")
	rewrap     = rpcool.NewMethod[wrapped, wrapped]("Rewrap")
)

func runPoolServer(ctx context.Context, args []string) error {
	pool := must(pm.Open(ctx, "records", pm.Create(), pm.WithDurability(pm.ProcessCrash)))
	root, level := must(pm.Root[records](pool, "main")), rpcool.Isolated
	if args[0] == rpcool.Trusted.String() {
		level = rpcool.Trusted
	}
	srv := must(rpcool.Listen(ctx, channel, rpcool.WithPool(pool)))
	var serial int64
	renew.Handle(srv, func(c *rpcool.Call, n *int64) (_ *struct{}, err error) {
		for i := *n; i > 0 && err == nil; i-- {
			err = pool.Update(c.Context(), func(tx *pm.Tx) (err error) {
				old := root.Latest
				serial++
				pm.Edit(tx, root).Latest, err = heap.Clone(tx, &record{Serial: serial, Text: fmt.Sprintf("%1000d", serial)})
				return errors.Join(err, heap.FreeAll(tx, old))
			})
		}
		return nil, err
	}, level)
	latest.Handle(srv, func(c *rpcool.Call, _ *struct{}) (r *record, err error) {
		err = pool.View(c.Context(), func() error { r = root.Latest; return nil })
		return r, err
	}, level)
	wrapLatest.Handle(srv, func(c *rpcool.Call, _ *struct{}) (*wrapped, error) {
		w, err := heap.New[wrapped](c)
		if err != nil {
			return nil, err
		}
		return w, pool.View(c.Context(), func() error { w.Record = root.Latest; return nil })
	}, level)
	locate.Handle(srv, func(_ *rpcool.Call, in *record) (*uintptr, error) { return new(mem.Addr(in)), nil }, level)
	rewrap.Handle(srv, func(c *rpcool.Call, in *wrapped) (*wrapped, error) { return heap.Clone(c, new(*in)) }, level)
	fmt.Println("ready")
	return errors.Join(srv.Serve(ctx), pool.Close())
}

// runHolder keeps a reply until it is killed.
func runHolder(ctx context.Context, _ []string) error {
	must(latest.Call(ctx, must(must(rpcool.Dial(ctx, channel)).NewBuffer(4096)), nil))
	fmt.Println("holding")
	<-ctx.Done()
	return nil
}

func connectToPool(t *testing.T, level rpcool.Isolation) *rpcool.Conn {
	rpcooltest.Start(t)
	spawn(t, "poolserver", level.String()).expect("ready")
	conn := dial(t)
	must(renew.Invoke(bounded(t), conn, new(int64(1))))
	return conn
}

func TestPoolPointersPassUncopied(t *testing.T) {
	for _, level := range []rpcool.Isolation{rpcool.Isolated, rpcool.Trusted} {
		t.Run(level.String(), func(t *testing.T) {
			conn, ctx := connectToPool(t, level), bounded(t)
			buf := newBuffer(t, conn)
			r := must(latest.Call(ctx, buf, nil))
			require.Same(t, must(pm.Root[records](conn.Pool(), "main")).Latest, r)
			require.Equal(t, mem.Addr(r), *must(locate.Call(ctx, buf, r)))
			require.Equal(t, mem.Addr(r), *must(locate.Invoke(ctx, conn, r)))

			in := must(heap.Clone(buf, &wrapped{r, &r.Inner.B}))
			out := must(rewrap.Call(ctx, buf, in))
			require.Same(t, r, out.Record)
			require.Same(t, &r.Inner.B, out.Number)

			copied := must(rewrap.Invoke(ctx, conn, &wrapped{Record: r})).Record
			require.NotSame(t, r, copied)
			require.Equal(t, *r, *copied)

			require.ErrorIs(t, conn.Pool().Update(ctx, func(*pm.Tx) error { return nil }), pm.ErrDenied)
			require.NoError(t, conn.Pool().Close())
			require.EqualValues(t, 1, r.Serial, "the pool is the connection's to close")

			text := uintptr(unsafe.Pointer(unsafe.StringData(r.Text)))
			must(renew.Invoke(ctx, conn, new(int64(1))))
			now := must(latest.Call(ctx, buf, nil))
			for want, bad := range map[string]uintptr{
				"was freed":             mem.Addr(r),
				"there is no record":    uintptr(unsafe.Pointer(unsafe.StringData(now.Text))),
				"pass the end":          mem.Addr(&now.Text),
				"points to an object t": text + 1<<30,
			} {
				err := failure(locate.Call(ctx, buf, mem.At[record](bad)))
				require.ErrorIs(t, err, rpcool.ErrBadPointer)
				require.ErrorContains(t, err, want)
			}
		})
	}
}

func TestAPoolPointerOfTheWrongTypeNamesItsField(t *testing.T) {
	conn, ctx := connectToPool(t, rpcool.Isolated), bounded(t)
	buf := newBuffer(t, conn)
	r := must(latest.Call(ctx, buf, nil))
	in := must(heap.Clone(buf, &wrapped{Number: mem.At[int64](mem.Addr(&r.Text))}))
	require.ErrorContains(t, failure(rewrap.Call(ctx, buf, in)), "wrapped.Number points to byte 24 of a record")
}

func TestARepliedObjectIsNotReusedUntilResetOrDeath(t *testing.T) {
	conn, ctx := connectToPool(t, rpcool.Isolated), bounded(t)
	// churn frees 20 MB, and returns the pool's size afterwards.
	churn := func() int64 {
		for range 200 {
			must(renew.Invoke(ctx, conn, new(int64(100))))
		}
		return must(conn.Pool().Stats(ctx)).PuddleBytes
	}
	const small = 8 << 20
	require.LessOrEqual(t, churn(), int64(small))

	buf := newBuffer(t, conn)
	r := must(latest.Call(ctx, buf, nil))
	want := *must(heap.Detach(r))
	require.Greater(t, churn(), int64(small))
	require.Equal(t, want, *r)
	require.NoError(t, buf.Reset())
	must(locate.Call(ctx, buf, nil)) // a reply with no pointer holds nothing
	require.Eventually(t, func() bool { return churn() <= small }, patience, time.Millisecond)

	holder := spawn(t, "holder")
	holder.expect("holding")
	require.Greater(t, churn(), int64(small))
	holder.kill()
	require.Eventually(t, func() bool { return churn() <= small }, patience, time.Millisecond)
}

func TestAHandlerCannotCloseItsServersPool(t *testing.T) {
	rpcooltest.Start(t)
	ctx := bounded(t)
	pool := must(pm.Open(ctx, "records", pm.Create(), pm.WithDurability(pm.ProcessCrash)))
	srv := must(rpcool.Listen(ctx, channel, rpcool.WithPool(pool)))
	latest.Handle(srv, func(*rpcool.Call, *struct{}) (*record, error) { return nil, pool.Close() })
	served := background(func() error { return srv.Serve(ctx) })
	require.ErrorContains(t, failure(latest.Invoke(ctx, dial(t), nil)), "close it after Serve returns")
	must(pm.Root[records](pool, "main"))
	require.NoError(t, errors.Join(srv.Close(), served(), pool.Close()))
}
