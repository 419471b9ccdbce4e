package main

/*
#include "rpcool.h"
int run_body(uintptr_t body, rpcool_handle tx, uintptr_t arg);
*/
import "C"

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"unsafe"

	"example.com/rpcool/internal/errs"
	"example.com/rpcool/internal/layout"
	"example.com/rpcool/internal/mem"
	"example.com/rpcool/internal/member"
	"example.com/rpcool/internal/txn"
	"example.com/rpcool/pm"
)

type pool struct {
	*pm.Pool
	lent bool // by a connection, which closes it
}

func memberOf(id uintptr) (*member.Member, error) {
	p, err := lookUp[*pool](id, "pool")
	if err != nil {
		return nil, err
	}
	return member.Of(p.Pool), nil
}

//export goOpen
func goOpen(api, socket, name uintptr, flags uint32, maxBytes, timeout int64, out, report uintptr) C.int {
	return bounded(report, timeout, flags, C.RPCOOL_CREATE|C.RPCOOL_READ_ONLY|C.RPCOOL_IN_POD, func(ctx context.Context) error {
		var opts []pm.Option
		add := func(wanted bool, o pm.Option) {
			if wanted {
				opts = append(opts, o)
			}
		}
		add(flags&C.RPCOOL_CREATE != 0, pm.Create())
		add(flags&C.RPCOOL_READ_ONLY != 0, pm.ReadOnly())
		add(flags&C.RPCOOL_IN_POD != 0, pm.InPod())
		add(socket != 0, pm.WithSocket(text(socket)))
		add(maxBytes != 0, pm.WithMaxSize(maxBytes))
		p, err := pm.Open(ctx, text(name), opts...)
		if err != nil {
			return err
		}
		if err := checkRoots(ctx, p, mem.At[C.rpcool_api](api)); err != nil {
			return errors.Join(err, p.Close())
		}
		give(out, newHandle(&pool{Pool: p}))
		return nil
	})
}

// checkRoots refuses a header that is stale. Either may be nil.
func checkRoots(ctx context.Context, p *pm.Pool, api *C.rpcool_api) error {
	if p == nil || api == nil || api.root_count == 0 {
		return nil
	}
	m := member.Of(p)
	return m.ViewRoots(ctx, func() error {
		return agree(api.roots, api.root_count, func(root C.rpcool_root_ref) (string, error) {
			name, t, err := rootOf(root)
			if err == nil {
				_, err = m.FindRoot(name, t)
			}
			if errors.Is(err, errs.BadPointer) { // it was freed, which matters only to its users
				err = nil
			}
			return name, err
		})
	})
}

func rootOf(root *C.rpcool_root) (name string, t *layout.Type, err error) {
	name = C.GoString(root.name)
	if t, err = typeOf(root._type); err == nil {
		err = txn.CheckRoot(name, t)
	}
	return name, t, err
}

//export goRoot
func goRoot(id, root uintptr, timeout int64, out, report uintptr) C.int {
	return bounded(report, timeout, 0, 0, func(ctx context.Context) error {
		m, poolErr := memberOf(id)
		name, t, err := rootOf(mem.At[C.rpcool_root](root))
		if err := errors.Join(poolErr, err); err != nil {
			return err
		}
		addr, err := m.Root(ctx, name, t)
		if err == nil {
			give(out, addr)
		}
		return err
	})
}

func runBody(body, tx, arg uintptr) error {
	if C.run_body(C.uintptr_t(body), C.rpcool_handle(tx), C.uintptr_t(arg)) != 0 {
		return errAborted
	}
	return nil
}

//export goView
func goView(id uintptr, timeout int64, body, arg, report uintptr) C.int {
	return bounded(report, timeout, 0, 0, func(ctx context.Context) error {
		m, err := memberOf(id)
		if err != nil {
			return err
		}
		return m.View(ctx, func() error { return runBody(body, 0, arg) })
	})
}

type transaction struct {
	*txn.Handle
	goroutine uintptr
}

//export goUpdate
func goUpdate(id uintptr, flags uint32, timeout int64, body, arg, report uintptr) C.int {
	return bounded(report, timeout, flags, C.RPCOOL_PARALLEL, func(ctx context.Context) error {
		m, err := memberOf(id)
		if err != nil {
			return err
		}
		return m.Update(ctx, flags&C.RPCOOL_PARALLEL != 0, func(h *txn.Handle) error {
			tx := newHandle(&transaction{h, mem.Goroutine()})
			defer handles.all.Delete(tx)
			return runBody(body, tx, arg)
		})
	})
}

func (tx *transaction) own() error {
	if tx.goroutine != mem.Goroutine() {
		return fmt.Errorf("%w: the transaction is another thread's; start one on this thread", errInvalid)
	}
	return nil
}

func inTransaction(id, report uintptr, fn func(*txn.Handle) error) C.int {
	return guard(report, func() error {
		tx, err := lookUp[*transaction](id, "transaction")
		if err == nil {
			err = tx.own()
		}
		if err != nil {
			return err
		}
		return fn(tx.Handle)
	})
}

//export goLog
func goLog(id, addr, size, out, report uintptr) C.int {
	return inTransaction(id, report, func(h *txn.Handle) error {
		return txn.Try(h, func() error {
			txn.Log(h, addr, size)
			give(out, addr)
			return nil
		})
	})
}

//export goLock
func goLock(id, mutexes, n, report uintptr) C.int {
	return inTransaction(id, report, func(h *txn.Handle) error {
		if n > txn.MaxMutexes {
			return errs.Limit.Errorf("%d mutexes, and a transaction may hold %d", n, txn.MaxMutexes)
		}
		return txn.Lock(h, slices.Clone(unsafe.Slice(mem.At[uintptr](mutexes), n)))
	})
}
