package main

import (
	"context"
	"errors"
	"path/filepath"

	"example.com/rpcool/bench/internal/localdaemon"
	"example.com/rpcool/heap"
	"example.com/rpcool/rpcool"
)

var (
	noopMethod = rpcool.NewMethod[struct{}, struct{}]("Noop")
	echoMethod = rpcool.NewMethod[payload, payload]("Echo")
	passMethod = rpcool.NewMethod[node, node]("Pass")
	sumMethod  = rpcool.NewMethod[node, total]("Sum")
)

const (
	smallBufferBytes = 4 << 10
	treeBufferBytes  = 2 << 20
)

// channel turns an address into a channel of the run's own daemon.
func channel(address string) (string, rpcool.Option) {
	return "bench/" + filepath.Base(address), rpcool.WithSocket(localdaemon.Socket(filepath.Dir(address)))
}

func serveRPCool(address string) error { return serveWith(address) }

func serveWith(address string, opts ...rpcool.ListenOption) error {
	name, socket := channel(address)
	srv, err := rpcool.Listen(context.Background(), name, append(opts, socket, rpcool.WithPaging())...)
	if err != nil {
		return err
	}
	noopMethod.Handle(srv, func(*rpcool.Call, *struct{}) (*struct{}, error) { return nil, nil }, rpcool.Trusted)
	passMethod.Handle(srv, func(_ *rpcool.Call, in *node) (*node, error) { return in.Left, nil }, rpcool.Trusted)
	echoMethod.Handle(srv, func(_ *rpcool.Call, in *payload) (*payload, error) { return in, nil })
	sumMethod.Handle(srv, func(_ *rpcool.Call, in *node) (*total, error) { return &total{Sum: sumTree(in)}, nil })
	bulkMethod.Handle(srv, func(_ *rpcool.Call, in *[]byte) (*total, error) { return &total{Sum: int64((*in)[len(*in)-1])}, nil }, rpcool.Trusted)
	pagesMethod.Handle(srv, meanOfPages, rpcool.Trusted)
	go func() { must(srv.Serve(context.Background())) }()
	return nil
}

func dialChannel(address string) (*rpcool.Conn, error) {
	name, socket := channel(address)
	return rpcool.Dial(context.Background(), name, socket)
}

func dialBuffer(address string, bytes int) (*rpcool.Conn, *rpcool.Buffer, error) {
	conn, err := dialChannel(address)
	if err != nil {
		return nil, nil, err
	}
	buf, err := conn.NewBuffer(bytes)
	if err != nil {
		return nil, nil, errors.Join(err, conn.Close())
	}
	return conn, buf, nil
}

func dialNoop(address string) (client, error) {
	conn, buf, err := dialBuffer(address, smallBufferBytes)
	if err != nil {
		return client{}, err
	}
	ctx := context.Background()
	return client{close: conn.Close, call: func() error {
		_, err := noopMethod.Call(ctx, buf, nil)
		return err
	}}, nil
}

// dialEcho writes a new argument for each call, so both payloads cross between cores.
func dialEcho(address string) (client, error) {
	conn, buf, err := dialBuffer(address, smallBufferBytes)
	if err != nil {
		return client{}, err
	}
	ctx := context.Background()
	var want payload
	return client{close: conn.Close, call: func() error {
		if err := buf.Reset(); err != nil {
			return err
		}
		in, err := heap.New[payload](buf)
		if err != nil {
			return err
		}
		want.advance()
		*in = want
		out, err := echoMethod.Call(ctx, buf, in)
		if err != nil {
			return err
		}
		return want.check(out[:])
	}}, nil
}

func dialPass(address string) (client, error) { return dialPassFrom(address, false) }

func dialPassFrom(address string, connHeap bool) (client, error) {
	conn, buf, err := dialBuffer(address, treeBufferBytes)
	if err != nil {
		return client{}, err
	}
	ctx := context.Background()
	var home heap.Allocator = buf
	if connHeap {
		home = conn.Heap()
	}
	root, err := buildTree(home, 1, mebibyteNodes)
	return client{close: conn.Close, call: func() error {
		out, err := passMethod.Call(ctx, buf, root)
		if err == nil && out != root.Left {
			return errWrongReply
		}
		return err
	}}, err
}

func dialTree(address string) (client, error) {
	conn, buf, err := dialBuffer(address, treeBufferBytes)
	if err != nil {
		return client{}, err
	}
	ctx := context.Background()
	return client{close: conn.Close, call: func() error {
		if err := buf.Reset(); err != nil {
			return err
		}
		root, err := buildTree(buf, 1, treeNodes)
		if err != nil {
			return err
		}
		out, err := sumMethod.Call(ctx, buf, root)
		if err != nil {
			return err
		}
		return checkSum(out.Sum, treeNodes)
	}}, nil
}

// dialPipeline keeps the pipeline full: its call waits for the oldest no-op and starts another.
func dialPipeline(address string) (client, error) {
	conn, err := dialChannel(address)
	if err != nil {
		return client{}, err
	}
	ctx := context.Background()
	var bufs [pipelineDepth]*rpcool.Buffer
	var pending [pipelineDepth]rpcool.Pending[struct{}]
	for i := range bufs {
		if bufs[i], err = conn.NewBuffer(smallBufferBytes); err == nil {
			pending[i], err = noopMethod.Start(ctx, bufs[i], nil)
		}
		if err != nil {
			return client{}, errors.Join(err, conn.Close())
		}
	}
	var next uint
	return client{close: conn.Close, call: func() (err error) {
		i := next % pipelineDepth
		next++
		if _, err = pending[i].Wait(); err == nil {
			pending[i], err = noopMethod.Start(ctx, bufs[i], nil)
		}
		return err
	}}, nil
}

// dialRepeatedly makes Dial itself the call. The connections close after the
// turn, so that closing them is not timed.
func dialRepeatedly(address string) (client, error) {
	var conns []*rpcool.Conn
	return client{
		call: func() error {
			conn, err := dialChannel(address)
			if err == nil {
				conns = append(conns, conn)
			}
			return err
		},
		close: func() (err error) {
			for _, conn := range conns {
				err = errors.Join(err, conn.Close())
			}
			return err
		},
	}, nil
}
