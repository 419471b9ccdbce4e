package main

// #include "rpcool.h"
import "C"

import (
	"context"
	"errors"
	"math"
	"sync"
	"sync/atomic"
	"unsafe"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/member"
	"example.com/rpcool/internal/untyped"
	"example.com/rpcool/rpcool"
)

type conn struct {
	*rpcool.Conn
	pool uintptr // the handle of its pool, or 0
}

type method struct {
	untyped.Method
	methodKey
}

type methodKey struct {
	name    string
	in, out *layout.Type
}

var (
	methods sync.Map                    // of *method, by methodKey
	recent  [256]atomic.Pointer[method] // by the address of a description, which C may reuse
)

// is reports, cheaply, whether c is the schema of t.
func is(c *C.rpcool_type, t *layout.Type) bool {
	return c != nil && c.kind == C.RPCOOL_SCHEMA && uint64(c.fingerprint) == t.Fingerprint()
}

// spells compares a C string, without reading past its end.
func spells(c *C.char, s string) bool {
	for i := range len(s) {
		if *(*byte)(unsafe.Add(unsafe.Pointer(c), i)) != s[i] {
			return false
		}
	}
	return *(*byte)(unsafe.Add(unsafe.Pointer(c), len(s))) == 0
}

func methodOf(c *C.rpcool_method) (*method, error) {
	slot := &recent[mem.Addr(c)/8%uintptr(len(recent))]
	if m := slot.Load(); m != nil && c.name != nil && is(c.in, m.in) && is(c.out, m.out) && spells(c.name, m.name) {
		return m, nil
	}
	in, inErr := typeOf(c.in)
	out, outErr := typeOf(c.out)
	if err := errors.Join(inErr, outErr); err != nil {
		return nil, err
	}
	key := methodKey{C.GoString(c.name), in, out}
	m, ok := methods.Load(key)
	if !ok {
		m, _ = methods.LoadOrStore(key, &method{untyped.NewMethod(key.name, in, out), key})
	}
	slot.Store(m.(*method))
	return m.(*method), nil
}

//export goDial
func goDial(api, socket, name uintptr, flags uint32, timeout int64, out, report uintptr) C.int {
	return bounded(report, timeout, flags, C.RPCOOL_WAIT_FOR_SERVER, func(ctx context.Context) error {
		var opts []rpcool.DialOption
		if socket != 0 {
			opts = append(opts, rpcool.WithSocket(text(socket)))
		}
		if flags&C.RPCOOL_WAIT_FOR_SERVER != 0 {
			opts = append(opts, rpcool.WaitForServer())
		}
		c, err := rpcool.Dial(ctx, text(name), opts...)
		if err != nil {
			return err
		}
		header := mem.At[C.rpcool_api](api)
		if err = checkMethods(ctx, c, header); err == nil {
			err = checkRoots(ctx, c.Pool(), header)
		}
		if err != nil {
			return errors.Join(err, c.Close())
		}
		dialled := &conn{Conn: c}
		if p := c.Pool(); p != nil {
			dialled.pool = newHandle(&pool{p, true})
		}
		give(out, newHandle(dialled))
		return nil
	})
}

// checkMethods refuses a header that is stale. The server need not have every method.
func checkMethods(ctx context.Context, c *rpcool.Conn, api *C.rpcool_api) error {
	if api == nil || api.method_count == 0 {
		return nil
	}
	buf, err := c.NewBuffer(mem.PageBytes)
	if err != nil {
		return err
	}
	err = agree(api.methods, api.method_count, func(described C.rpcool_method_ref) (string, error) {
		m, err := methodOf(described)
		if err == nil {
			err = buf.Reset()
		}
		if err == nil {
			err = m.Compare(ctx, buf)
		}
		if errors.Is(err, errs.UnknownMethod) {
			err = nil
		}
		return C.GoString(described.name), err
	})
	return errors.Join(err, buf.Close())
}

//export goConnPool
func goConnPool(id, out, report uintptr) C.int {
	return guard(report, func() error {
		c, err := lookUp[*conn](id, "connection")
		if err != nil {
			return err
		}
		if c.pool == 0 {
			return errs.NotFound.Errorf("the channel has no pool; its server gives one with rpcool.WithPool")
		}
		give(out, c.pool)
		return nil
	})
}

//export goBuffer
func goBuffer(id, size, out, report uintptr) C.int {
	return guard(report, func() error {
		c, err := lookUp[*conn](id, "connection")
		if err != nil {
			return err
		}
		buf, err := c.NewBuffer(int(min(size, math.MaxInt)))
		if err != nil {
			return err
		}
		b := &buffer{Buffer: buf}
		if p := c.Pool(); p != nil {
			b.pooled = member.Of(p).Range
		}
		give(out, newHandle(b))
		return nil
	})
}

//export goReset
func goReset(id, report uintptr) C.int {
	return guard(report, func() error {
		buf, err := lookUp[*buffer](id, "buffer")
		if err != nil {
			return err
		}
		return buf.Reset()
	})
}

//export goCall
func goCall(id, described, arg uintptr, flags uint32, timeout int64, out, report uintptr) C.int {
	return bounded(report, timeout, flags, C.RPCOOL_RESET, func(ctx context.Context) error {
		buf, err := lookUp[*buffer](id, "buffer")
		if err != nil {
			return err
		}
		m, err := methodOf(mem.At[C.rpcool_method](described))
		switch {
		case err != nil:
		case flags&C.RPCOOL_RESET != 0:
			arg, err = buf.resetAndPlace(arg, m.in)
		default:
			arg, err = buf.place(arg, m.in)
		}
		if err != nil {
			return err
		}
		reply, err := m.Call(ctx, buf.Buffer, arg)
		if err == nil {
			give(out, reply)
		}
		return err
	})
}
