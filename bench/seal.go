package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"unsafe"

	"golang.org/x/sys/unix"

	"example.com/rpcool/bench/internal/localdaemon"
	"example.com/rpcool/heap"
	"example.com/rpcool/rpcool"
	"example.com/rpcool/sandbox"
	"example.com/rpcool/seal"
)

// blob is an argument with no pointer but that to its bytes.
type blob struct{ Bytes []byte }

var (
	sealedEnds   = rpcool.NewMethod[blob, struct{}]("SealedEnds")
	isolatedEnds = rpcool.NewMethod[blob, struct{}]("IsolatedEnds")
)

const (
	pageBytes = 4096
	// onePage is the most bytes that fit in a page with their blob.
	onePage      = pageBytes - int(unsafe.Sizeof(blob{}))
	batchBuffers = 64
)

// crossingSizes are the arguments by which a copy is set against a seal.
var crossingSizes = []int{64, 1 << 10, 16 << 10, 64 << 10, 256 << 10, 1 << 20, 4 << 20, 16 << 20, 64 << 20}

func sizeName(bytes int) string {
	switch {
	case bytes >= 1<<20:
		return fmt.Sprint(bytes>>20, "MiB")
	case bytes >= 1<<10:
		return fmt.Sprint(bytes>>10, "KiB")
	}
	return fmt.Sprint(bytes, "B")
}

func crossingName(bytes int, level rpcool.Isolation) string {
	return fmt.Sprintf("blob%s/%v", sizeName(bytes), level)
}

func sealContenders() []contender {
	local := func(string) error { return nil }
	all := []contender{
		{name: "page/sealed", serve: serveSealed, dial: sealing{method: sealedEnds, bytes: onePage}.dial},
		{name: "page/mprotect", serve: local, dial: dialMprotect},
		{name: "page/batched", serve: serveSealed, dial: sealing{method: sealedEnds, bytes: onePage, batched: true}.dial},
		{name: "page/confined", serve: serveSealed, dial: sealing{method: sealedEnds, bytes: onePage, confined: true}.dial},
		{name: "page/kept", serve: serveSealed, dial: sealing{method: sealedEnds, bytes: onePage, kept: true}.dial},
		{name: "check4MiB/sandbox", serve: serveSealed, dial: dialCheck(checkBlob)},
		{name: "checktree/sandbox", serve: serveSealed, dial: dialCheck(checkTree)},
	}
	for _, bytes := range crossingSizes {
		all = append(all,
			contender{name: crossingName(bytes, rpcool.Isolated), serve: serveSealed, dial: sealing{method: isolatedEnds, bytes: bytes}.dial},
			contender{name: crossingName(bytes, rpcool.Sealed), serve: serveSealed, dial: sealing{method: sealedEnds, bytes: bytes}.dial})
	}
	return all
}

func serveSealed(address string) error {
	name, socket := channel(address)
	srv, err := rpcool.Listen(context.Background(), name, socket)
	if err != nil {
		return err
	}
	ends := func(_ *rpcool.Call, in *blob) (*struct{}, error) {
		if in.Bytes[0] != in.Bytes[len(in.Bytes)-1] {
			return nil, errors.New("the argument is wrong")
		}
		return nil, nil
	}
	sealedEnds.Handle(srv, ends, rpcool.Sealed)
	isolatedEnds.Handle(srv, ends)
	go func() { must(srv.Serve(context.Background())) }()
	return nil
}

// sealing is a way to send a blob.
type sealing struct {
	method                  *rpcool.Method[blob, struct{}]
	bytes                   int
	batched, confined, kept bool
}

func newBlob(conn *rpcool.Conn, bytes int) (buf *rpcool.Buffer, in *blob, err error) {
	if buf, err = conn.NewBuffer(bytes + int(unsafe.Sizeof(blob{}))); err != nil {
		return nil, nil, err
	}
	if in, err = heap.New[blob](buf); err == nil {
		in.Bytes, err = heap.Slice[byte](buf, bytes)
	}
	return buf, in, err
}

func (s sealing) dial(address string) (client, error) {
	ctx, batch := context.Background(), 1
	if s.batched {
		batch = batchBuffers
	}
	if s.confined {
		if err := seal.Confine(ctx, seal.WithSocket(localdaemon.Socket(filepath.Dir(address)))); err != nil {
			return client{}, err
		}
	}
	name, socket := channel(address)
	conn, err := rpcool.Dial(ctx, name, socket, rpcool.WithBatchedRelease(batch))
	if err != nil {
		return client{}, err
	}
	bufs, ins := make([]*rpcool.Buffer, batch), make([]*blob, batch)
	for i := 0; i < batch && err == nil; i++ {
		if bufs[i], ins[i], err = newBlob(conn, s.bytes); err == nil && s.kept {
			err = bufs[i].Seal()
		}
	}
	if err == nil && conn.Confined() != s.confined {
		err = errors.New("the connection is not confined as it should be")
	}
	next := 0
	return client{close: conn.Close, call: func() error {
		buf, in := bufs[next], ins[next]
		if next++; next == batch {
			next = 0
		}
		if !s.kept {
			in.Bytes[0]++
			in.Bytes[s.bytes-1]++
		}
		_, err := s.method.Call(ctx, buf, in)
		return err
	}}, err
}

// dialMprotect writes one page of a larger shared mapping, protects it and unprotects it.
func dialMprotect(string) (client, error) {
	b, err := unix.Mmap(-1, 0, 3*pageBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_ANON|unix.MAP_POPULATE)
	if err != nil {
		return client{}, err
	}
	page := b[pageBytes : 2*pageBytes]
	return client{close: func() error { return unix.Munmap(b) }, call: func() error {
		page[0]++
		return errors.Join(unix.Mprotect(page, unix.PROT_READ), unix.Mprotect(page, unix.PROT_READ|unix.PROT_WRITE))
	}}, nil
}

// dialCheck makes the sandbox's check of a value in a buffer the call.
func dialCheck(prepare func(*rpcool.Conn) (func() error, error)) func(string) (client, error) {
	return func(address string) (client, error) {
		conn, err := dialChannel(address)
		if err != nil {
			return client{}, err
		}
		call, err := prepare(conn)
		return client{close: conn.Close, call: call}, err
	}
}

func checkBlob(conn *rpcool.Conn) (func() error, error) {
	const bytes = 4 << 20
	_, in, err := newBlob(conn, bytes)
	if err != nil {
		return nil, err
	}
	within := unsafe.Slice((*byte)(unsafe.Pointer(in)), bytes+unsafe.Sizeof(*in))
	return func() error { return sandbox.Check(in, within) }, nil
}

func checkTree(conn *rpcool.Conn) (func() error, error) {
	buf, err := conn.NewBuffer(treeBufferBytes)
	if err != nil {
		return nil, err
	}
	root, err := buildTree(buf, 1, treeNodes)
	if err != nil {
		return nil, err
	}
	return func() error { return sandbox.Check(root, unsafe.Slice(root, treeNodes)) }, nil
}
