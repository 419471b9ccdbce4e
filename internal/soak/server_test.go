package soak_test

import (
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"example.com/rpcool/heap"
	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/errs"
	"example.com/rpcool/pm"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/rpcool/grpcshm"
)

// A server has three channels, whose names are its own and one of these.
const (
	callsChannel  = "/calls"
	sharedChannel = "/shared"
	bankChannel   = "/bank"
)

type node struct {
	Stamp uint64
	Words []uint64
	Next  *node
}

type deposit struct {
	Book   int
	Choice uint64
}

type receipt struct {
	Number uint64
	Entry  *entry // in the pool
}

var (
	// reverse returns a list backwards, with each stamp one more.
	reverse = map[rpcool.Isolation]*rpcool.Method[node, node]{
		rpcool.Isolated: rpcool.NewMethod[node, node]("Isolated"),
		rpcool.Sealed:   rpcool.NewMethod[node, node]("Sealed"),
		rpcool.Trusted:  rpcool.NewMethod[node, node]("Trusted"),
	}
	reverseEach = rpcool.NewStreamMethod[node, node]("Each")
	restamp     = rpcool.NewMethod[node, uint64]("Restamp") // in place
	doze        = rpcool.NewMethod[time.Duration, time.Duration]("Doze")
	commit      = rpcool.NewMethod[deposit, receipt]("Commit")
)

func reversed(a heap.Allocator, in *node) (out *node, err error) {
	for ; in != nil; in = in.Next {
		if err := filled(in.Words, in.Stamp); err != nil {
			return nil, err
		}
		n, err := heap.New[node](a)
		if err == nil {
			n.Words, err = heap.Slice[uint64](a, len(in.Words))
		}
		if err != nil {
			return nil, err
		}
		n.Stamp, n.Next, out = in.Stamp+1, out, n
		fill(n.Words, n.Stamp)
	}
	return out, nil
}

const grpcMethod = "/soak.Soak/Reverse"

var grpcService = grpc.ServiceDesc{ServiceName: "soak.Soak", HandlerType: (*any)(nil), Methods: []grpc.MethodDesc{{
	MethodName: "Reverse",
	Handler: func(_ any, _ context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
		m := new(wrapperspb.BytesValue)
		err := decode(m)
		slices.Reverse(m.Value)
		return m, err
	},
}}}

func handleCalls(srv *rpcool.Server, levels ...rpcool.Isolation) {
	for _, level := range levels {
		reverse[level].Handle(srv, func(c *rpcool.Call, in *node) (*node, error) { return reversed(c, in) }, level)
	}
	reverseEach.Handle(srv, func(_ *rpcool.Call, s *rpcool.ServerStream[node, node]) error {
		for {
			m, err := s.Recv()
			if err == nil {
				m, err = reversed(heap.Private, m)
			}
			if err == nil {
				err = s.Send(m)
			}
			if errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			}
		}
	})
	restamp.Handle(srv, func(_ *rpcool.Call, in *node) (*uint64, error) {
		if err := filled(in.Words, in.Stamp); err != nil {
			return nil, err
		}
		in.Stamp++
		fill(in.Words, in.Stamp)
		return new(in.Stamp), nil
	}, rpcool.Trusted)
	doze.Handle(srv, func(c *rpcool.Call, d *time.Duration) (*time.Duration, error) {
		select {
		case <-time.After(*d):
			return d, nil
		case <-c.Context().Done():
			return nil, c.Context().Err()
		}
	})
}

func runServer(ctx context.Context, args []string) (err error) {
	p := newPart(args)
	go obey(nil)
	start := context.WithoutCancel(ctx)
	v, err := p.open(start, p.pool)
	if err != nil {
		return err
	}
	// A killed predecessor has its names until the daemon has seen it go.
	listen := func(try func() error) error {
		return control.Retry(start, try, errs.NoDaemon, errs.NoCluster, errs.NameTaken)
	}
	var calls *grpcshm.Server
	var shared, banker *rpcool.Server
	if err := errors.Join(listen(func() (err error) {
		calls, err = grpcshm.Listen(start, p.name+callsChannel, grpcshm.ListenOptions(rpcool.WithPaging()))
		return err
	}), listen(func() (err error) {
		shared, err = rpcool.Listen(start, p.name+sharedChannel, rpcool.WithSharedHeap())
		return err
	}), listen(func() (err error) {
		banker, err = rpcool.Listen(start, p.name+bankChannel, rpcool.WithPool(v.Pool))
		return err
	})); err != nil {
		return err
	}
	calls.RegisterService(&grpcService, struct{}{})
	handleCalls(calls.Native(), rpcool.Isolated, rpcool.Sealed, rpcool.Trusted)
	handleCalls(shared, rpcool.Isolated, rpcool.Trusted)
	commit.Handle(banker, func(c *rpcool.Call, in *deposit) (*receipt, error) {
		out := new(receipt)
		return out, v.UpdateParallel(c.Context(), func(tx *pm.Tx) (err error) {
			p.show(tx)
			out.Number, err = v.record(tx, in.Book, in.Choice)
			out.Entry = v.Books[in.Book].Last[out.Number%4]
			return err
		})
	})
	served := make(chan error)
	for _, serve := range []func(context.Context) error{calls.Serve, shared.Serve, banker.Serve} {
		go func() { served <- serve(ctx) }()
	}
	return errors.Join(<-served, <-served, <-served, v.Close())
}
